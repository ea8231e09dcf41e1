"""Linear layers over a user's bins and their neighbours, and pooling over them.

Cells are [K, S, N, width] by user, site and bin.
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
        if not fits_kernels(cells) or len(bias) < NARROWEST:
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


def pooled(values: Tensor, axis: int) -> Tensor:
    """The mean and the maximum over that axis, side by side on the last."""
    if not fits_kernels(values):
        return torch.cat([values.mean(axis), values.amax(axis)], -1)
    from unfolded_amp.kernels.cells import pool

    before, (count, *after, width) = values.shape[:axis], values.shape[axis:]
    given = values.contiguous().view(before.numel(), count, -1, width).numpy()
    return torch.from_numpy(pool(given)).view(*before, *after, 2 * width)


def fits_kernels(values: Tensor) -> bool:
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
