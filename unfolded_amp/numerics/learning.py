"""What the learned networks share: their start, unit-free values, and a convolution in angle."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from unfolded_amp.core.array import AntennaArray


@contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """For first weights: the same each time, and none of the user's draws."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def ratio(over: Tensor, under: Tensor | float) -> Tensor:
    return 1.5 * score((over / under).log())


def score(values: Tensor) -> Tensor:
    """Linear near zero, and logarithmic far from it."""
    return values.sign() * values.abs().log1p() / 2


def factor(logarithm: Tensor) -> Tensor:
    """Within e to the ±6."""
    return (6 * (logarithm / 6).tanh()).exp()


class AlongBins(nn.Module):
    """A mirror-symmetric convolution over each panel's bins, which wrap around."""

    def __init__(self, width: int, reach: int, spacing: int) -> None:
        super().__init__()
        self.reach, self.spacing = reach, spacing
        self.taps = nn.Linear((reach + 1) * width, width)  # the centre's, then each neighbour's
        self.rows, self.polarisations = (nn.Linear(width, width, bias=False) for _ in range(2))

    def forward(self, cells: Tensor, array: AntennaArray) -> Tensor:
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
