"""A grid of delays as the basis of the Gaussian step, over bands of neighbouring subcarriers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

OVERSAMPLING = 3  # delays for each step of a band's span
WIDEST = 128  # steps that a band may span


class Band(NamedTuple):
    positions: Tensor  # [B] among the P subcarriers
    offsets: Tensor  # [B] in steps from its first, rising


class Delays(NamedTuple):
    """Atom d turns by exp(-2πi t d/D) at the subcarrier that lies t steps along.

    The bands share the atoms' variances, but are solved apart.
    """

    indices: Tensor  # [P] of the subcarriers, in any order
    step: int  # the greatest that divides all their distances
    bands: tuple[Band, ...]
    size: int  # D

    @classmethod
    def over(cls, indices: Tensor, most: int, oversampling: int = OVERSAMPLING) -> "Delays":
        """With about equal bands of at most that many subcarriers."""
        rising, order = indices.cpu().sort()
        step = math.gcd(*rising.diff().tolist()) or 1
        places = (rising - rising[0]) // step
        runs = places.tensor_split((places.diff() >= WIDEST // 2).nonzero()[:, 0] + 1)
        own_places = [part for run in runs for part in _equal_parts(run, max(most, 1))]
        parts = order.split([len(part) for part in own_places]), own_places
        bands = tuple(Band(own, t - t[0]) for own, t in zip(*parts, strict=True))
        span = max(int(band.offsets[-1]) + 1 for band in bands)
        return cls(indices.cpu(), step, bands, oversampling * span)

    def width(self) -> float:
        """The subcarriers of a band, on average."""
        return len(self.indices) / len(self.bands)

    def span(self) -> int:
        """The steps that the widest band covers."""
        return max(int(band.offsets[-1]) for band in self.bands) + 1

    def analyse(self, values: Tensor, band: Band) -> Tensor:
        """Each atom's correlation [..., D] with the band's values [..., B]."""
        spectrum: Tensor = torch.fft.ifft(placed(values, band.offsets, self.size), norm="forward")
        return spectrum

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        """The values [P, ...] of each band's atoms [bands, ..., D]."""
        spectra = zip(amplitudes, self.bands, strict=True)
        values = torch.cat([torch.fft.fft(own)[..., band.offsets] for own, band in spectra], -1)
        return values.movedim(-1, 0)[torch.cat([band.positions for band in self.bands]).argsort()]


def placed(values: Tensor, places: Tensor, size: int) -> Tensor:
    """At those places along a last axis of zeros."""
    zeros = values.new_zeros(*values.shape[:-1], size)
    return zeros.index_copy_(-1, places.to(values.device), values)


def _equal_parts(places: Tensor, most: int) -> tuple[Tensor, ...]:
    """The fewest that are small enough, and narrow enough."""
    counts = range(math.ceil(len(places) / most), len(places) + 1)
    splits = (places.tensor_split(count) for count in counts)
    return next(parts for parts in splits if all(own[-1] - own[0] < WIDEST for own in parts))
