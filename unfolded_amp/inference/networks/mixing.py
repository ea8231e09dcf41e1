"""Linear layers over a user's bins and their neighbours, and pooling over them.

Cells are [K, S, N, width] by user, site and bin, or [K, S, N, D, width] with delays.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.numerics.fusing import blank, is_fusing

# The bins that one block of the weights multiplies, as their sum. Each is given by how far it
# lies along the polarisations, rows and columns, all of which wrap around.
Tap = tuple[tuple[int, int, int], ...]
CENTRE: Tap = ((0, 0, 0),)
NARROWEST = 8  # values of a bin, in or out, that fill a vector of the kernel
WIDEST = 16  # and that fill whole vectors on any processor


class Mixing(nn.Module):
    """A subclass's `forward` is the plain layer, and `terms` describes it to the kernel."""

    def terms(self, array: AntennaArray) -> tuple[tuple[Tap, ...], Tensor, Tensor]:
        """The taps, the weights [outputs, taps x width] and the bias."""
        raise NotImplementedError

    def rectified(
        self, cells: Tensor, *added: Tensor, array: AntennaArray = LINE, residual: bool = False
    ) -> Tensor:
        """The ReLU of the layer's output plus the `added`; if `residual`, on top of the bins."""
        array = array if cells.shape[2] > 1 else LINE
        taps, weights, bias = self.terms(array)
        if not _fused(cells) or len(bias) < NARROWEST:
            mixed = sum(added, self(cells, array)).relu()
            return cells + mixed if residual else mixed
        from unfolded_amp.kernels.cells import mix  # Numba takes a while to import

        out = blank(*cells.shape[:-1], len(bias))
        terms = [each.expand(out.shape) for each in added]
        terms = [each if each.stride(-1) == 1 else each.contiguous() for each in terms]
        mix(
            cells.contiguous().numpy(),
            stencil(taps, array.polarisations, array.rows, cells.shape[2]),
            weights.detach().numpy(),
            bias.detach().numpy(),
            np.array([(x.data_ptr(), *x.stride()[:3]) for x in terms], np.int64).reshape(-1, 4),
            residual,
            out.numpy(),
        )
        return out


class Alone(nn.Linear, Mixing):
    """Takes no neighbours."""

    def forward(self, cells: Tensor, array: AntennaArray = LINE) -> Tensor:
        return super().forward(cells)

    def terms(self, array: AntennaArray) -> tuple[tuple[Tap, ...], Tensor, Tensor]:
        return (CENTRE,), self.weight, self.bias


class AlongBins(Mixing):
    """A mirror-symmetric convolution over each panel's bins, which wrap around."""

    def __init__(self, width: int, reach: int, spacing: int) -> None:
        super().__init__()
        self.reach, self.spacing = reach, spacing
        self.taps = nn.Linear((reach + 1) * width, width)  # the centre's, then each neighbour's
        self.rows, self.polarisations = (nn.Linear(width, width, bias=False) for _ in range(2))

    def forward(self, cells: Tensor, array: AntennaArray = LINE) -> Tensor:
        panels = cells.unflatten(2, (array.polarisations, array.rows, -1))
        lines, margin = panels.flatten(0, 3), self.reach * self.spacing
        ring = lines.repeat(1, margin, 1) if lines.shape[1] < margin else lines
        padded = torch.cat([ring[:, -margin:], lines, ring[:, :margin]], 1)[None].movedim(-1, 1)
        taps = self.taps.weight.chunk(self.reach + 1, 1)
        kernel = torch.stack([*taps[:0:-1], *taps], -1)[:, :, None]
        mixed = conv2d(padded, kernel, self.taps.bias, dilation=(1, self.spacing))
        mixed = mixed.movedim(1, -1).reshape(panels.shape)
        if array.rows > 1:
            mixed = mixed + self.rows(panels.roll(1, 3) + panels.roll(-1, 3))
        if array.polarisations > 1:
            mixed = mixed + self.polarisations(panels.mean(2, keepdim=True))
        return mixed.flatten(2, 4)

    def terms(self, array: AntennaArray) -> tuple[tuple[Tap, ...], Tensor, Tensor]:
        distances = range(self.spacing, self.reach * self.spacing + 1, self.spacing)
        taps = [CENTRE, *(((0, 0, each), (0, 0, -each)) for each in distances)]
        weights: list[Tensor] = [self.taps.weight]
        if array.rows > 1:
            taps.append(((0, 1, 0), (0, -1, 0)))
            weights.append(self.rows.weight)
        if (count := array.polarisations) > 1:
            taps.append(tuple((each, 0, 0) for each in range(count)))
            weights.append(self.polarisations.weight / count)
        return tuple(taps), torch.cat(weights, 1) if weights[1:] else weights[0], self.taps.bias


class OverPlane(nn.Linear):
    """A convolution over the next bin on each side, and `reach` delays. Both axes wrap around."""

    def __init__(self, inputs: int, outputs: int, reach: int) -> None:
        super().__init__(3 * (2 * reach + 1) * inputs, outputs)
        self.reach = reach

    def forward(self, atoms: Tensor, array: AntennaArray = LINE) -> Tensor:
        lines, reach = array.polarisations * array.rows, self.reach
        plane = atoms.unflatten(2, (lines, -1)).flatten(0, 2)
        plane = torch.cat([plane[:, :, -reach:], plane, plane[:, :, :reach]], 2)
        plane = torch.cat([plane[:, -1:], plane, plane[:, :1]], 1)
        kernel = self.weight.view(self.out_features, 3, 2 * reach + 1, -1).movedim(-1, 1)
        mixed = conv2d(plane.movedim(-1, 1), kernel, self.bias)
        return mixed.movedim(1, -1).reshape(*atoms.shape[:-1], -1)

    def rectified(
        self,
        atoms: Tensor,
        by_bin: Tensor,
        by_delay: Tensor,
        array: AntennaArray = LINE,
        head: nn.Linear | None = None,
    ) -> Tensor:
        """`head` of the ReLU of the output plus [K, S, N, 1, width] and [K, S, 1, D, width]."""
        array = array if atoms.shape[2] > 1 else LINE
        if not (_fused(atoms) and self._fits_kernel(atoms, head)):
            plane: Tensor = (self(atoms, array) + by_bin + by_delay).relu()
            return head(plane) if head else plane
        from unfolded_amp.kernels.plane import TO_POINTS, convolve

        links, lines = atoms.shape[:2].numel(), array.polarisations * array.rows
        (delays, width), outputs = atoms.shape[3:], self.out_features
        by_column = self.weight.view(outputs, 3, -1).transpose(0, 1).flatten(1)
        given = (
            atoms.reshape(links, lines, -1, delays, width),
            (torch.from_numpy(TO_POINTS) @ by_column).view(len(TO_POINTS), outputs, -1),
            (by_bin + self.bias).reshape(links, lines, -1, outputs),
            by_delay.reshape(links, delays, outputs),
            *((head.weight, head.bias) if head else (self.weight[:0], self.bias[:0])),
        )
        shape = atoms.shape[:-1]
        out = blank(head.out_features, *shape) if head else blank(*shape, outputs)
        convolve(*(each.detach().contiguous().numpy() for each in given), out.view(-1).numpy())
        return out.movedim(0, -1) if head else out

    def _fits_kernel(self, atoms: Tensor, head: nn.Linear | None) -> bool:
        delays, width = atoms.shape[3:]
        whole = self.out_features % WIDEST == 0 and self.reach * width >= WIDEST
        return whole and delays >= self.reach and (not head or head.out_features <= NARROWEST)


def pooled(values: Tensor, axis: int) -> Tensor:
    """The mean and the maximum over that axis, side by side on the last."""
    if not _fused(values):
        return torch.cat([values.mean(axis), values.amax(axis)], -1)
    from unfolded_amp.kernels.cells import pool

    before, (count, *after, width) = values.shape[:axis], values.shape[axis:]
    given = values.contiguous().view(before.numel(), count, -1, width).numpy()
    return torch.from_numpy(pool(given)).view(*before, *after, 2 * width)


def _fused(values: Tensor) -> bool:
    return is_fusing() and values.dtype == torch.float32 and values.shape[-1] >= NARROWEST


@lru_cache(maxsize=64)
def stencil(taps: tuple[Tap, ...], polarisations: int, rows: int, bins: int) -> np.ndarray:
    """[a site's bins, taps, members]: the bins of each tap, filled up with -1."""
    cells = np.arange(bins).reshape(polarisations, rows, -1)
    found = np.full((cells.size, len(taps), max(map(len, taps))), -1)
    for index, tap in enumerate(taps):
        for member, distances in enumerate(tap):
            found[:, index, member] = np.roll(cells, np.negative(distances), (0, 1, 2)).ravel()
    return found
