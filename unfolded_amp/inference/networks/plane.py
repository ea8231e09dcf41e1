"""A linear layer over the occupied bins' atoms [C, D, width], and pooling over those bins."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from unfolded_amp.inference.networks.mixing import NARROWEST, fits_kernels
from unfolded_amp.inference.occupied import Occupied
from unfolded_amp.numerics.fusing import blank

WIDEST = 16  # values of an atom that fill whole vectors on any processor


class OverPlane(nn.Linear):
    """A convolution over the next occupied bin on each side and `reach` delays. Both wrap."""

    def __init__(self, inputs: int, outputs: int, reach: int) -> None:
        super().__init__(3 * (2 * reach + 1) * inputs, outputs)
        self.reach = reach

    def forward(self, atoms: Tensor, occupied: Occupied) -> Tensor:  # type: ignore[override]
        own = torch.cat([atoms[:, -self.reach :], atoms, atoms[:, : self.reach]], 1)
        before, after = (own.index_select(0, each) for each in occupied.neighbours())
        plane = torch.cat([before, own, after], -1)[None].movedim(-1, 1)
        kernel = self.weight.view(self.out_features, 3, 2 * self.reach + 1, -1).mT.flatten(1, 2)
        return conv2d(plane, kernel[:, :, None], self.bias)[0].movedim(0, -1)

    def rectified(
        self,
        atoms: Tensor,
        occupied: Occupied,
        by_bin: Tensor,
        by_delay: Tensor,
        head: nn.Linear | None = None,
    ) -> Tensor:
        """`head` of the ReLU of the output plus [C, outputs] and [K, S, D, outputs]."""
        by_delay, outputs = by_delay.flatten(0, 1), self.out_features
        if not (fits_kernels(atoms) and self._fits_kernel(atoms, head)):
            added = by_bin[:, None] + by_delay.index_select(0, occupied.links())
            plane: Tensor = (self(atoms, occupied) + added).relu()
            return head(plane) if head else plane
        from unfolded_amp.kernels.plane import TO_POINTS, convolve  # Numba is slow to import

        by_column = self.weight.view(outputs, 3, -1).transpose(0, 1).flatten(1)
        given = (
            atoms,
            occupied.starts,
            (torch.from_numpy(TO_POINTS) @ by_column).view(len(TO_POINTS), outputs, -1),
            by_bin + self.bias,
            by_delay,
            *((head.weight, head.bias) if head else (self.weight[:0], self.bias[:0])),
        )
        shape = atoms.shape[:-1]
        out = blank(head.out_features, *shape) if head else blank(*shape, outputs)
        convolve(*(each.detach().contiguous().numpy() for each in given), out.view(-1).numpy())
        return out.movedim(0, -1) if head else out

    def _fits_kernel(self, atoms: Tensor, head: nn.Linear | None) -> bool:
        delays, width = atoms.shape[1:]
        whole = self.out_features % WIDEST == 0 and self.reach * width >= WIDEST
        return whole and delays >= self.reach and (not head or head.out_features <= NARROWEST)


def over_bins(atoms: Tensor, occupied: Occupied) -> Tensor:
    """[K, S, D, 2 width]: the sum over each link's occupied bins, over N; and the maximum."""
    users, sites, bins = occupied.empty.shape
    if fits_kernels(atoms):
        from unfolded_amp.kernels.plane import pool_runs

        starts = occupied.starts[:: (len(occupied.starts) - 1) // (users * sites)].contiguous()
        found = torch.from_numpy(pool_runs(atoms.contiguous().numpy(), starts.numpy(), 1 / bins))
    else:
        links, zeros = occupied.links(), atoms.new_zeros(users * sites, *atoms.shape[1:])
        places = links[:, None, None].expand_as(atoms)
        most = zeros.scatter_reduce(0, places, atoms, "amax", include_self=False)
        found = torch.cat([zeros.index_add(0, links, atoms) / bins, most], -1)
    return found.unflatten(0, (users, sites))
