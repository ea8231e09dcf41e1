"""A grid of delays as the basis of the Gaussian step, over bands of neighbouring subcarriers."""

import copy
import math
from collections.abc import Iterator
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

    def analyse(self, values: Tensor, band: Band) -> Tensor:
        """Each atom's correlation [..., D] with the band's values [..., B]."""
        spectrum: Tensor = torch.fft.ifft(_placed(values, band.offsets, self.size), norm="forward")
        return spectrum

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        """The values [P, ...] of each band's atoms [bands, ..., D]."""
        spectra = zip(amplitudes, self.bands, strict=True)
        values = torch.cat([torch.fft.fft(own)[..., band.offsets] for own, band in spectra], -1)
        return values.movedim(-1, 0)[torch.cat([band.positions for band in self.bands]).argsort()]


def _placed(values: Tensor, places: Tensor, size: int) -> Tensor:
    """At those places along a last axis of zeros."""
    zeros = values.new_zeros(*values.shape[:-1], size)
    return zeros.index_copy_(-1, places.to(values.device), values)


def _equal_parts(places: Tensor, most: int) -> tuple[Tensor, ...]:
    """The fewest that are small enough, and narrow enough."""
    counts = range(math.ceil(len(places) / most), len(places) + 1)
    splits = (places.tensor_split(count) for count in counts)
    return next(parts for parts in splits if all(own[-1] - own[0] < WIDEST for own in parts))


class Lagged:
    """The products of the Gaussian step for one band, whose B G values form one vector.

    Two subcarriers' covariance depends on their lag alone, through the DFT of the variances. So a
    lag costs one matrix product, for all cells at once.
    """

    def __init__(self, pilots: Tensor, delays: Delays, band: Band) -> None:
        self.pilots, self.delays, self.band = pilots[band.positions], delays, band
        places, size = band.offsets, len(self.pilots)
        later, earlier = torch.tril_indices(size, size)
        lags, order = (places[later] - places[earlier]).sort(stable=True)
        self.later, self.earlier = later[order], earlier[order]
        self.lags, counts = lags.unique_consecutive(return_counts=True)
        self.counts = counts.tolist()
        # Where each block of Σ stands among these pairs, followed by their mirror images.
        self.blocks = torch.empty(size, size, dtype=torch.int64)
        self.blocks[self.earlier, self.later] = torch.arange(len(lags)) + len(lags)
        self.blocks[self.later, self.earlier] = torch.arange(len(lags))

    def of(self, users: Tensor | slice) -> "Lagged":
        fewer = copy.copy(self)
        fewer.pilots = self.pilots[..., users]
        return fewer

    def stack(self, columns: Tensor) -> Tensor:
        return columns.movedim(0, 1).flatten(1, 2)[None]

    def covariance(self, variance: Tensor) -> Tensor:
        slots = self.pilots.shape[1]
        spectrum = torch.fft.rfft(variance.unflatten(1, (-1, self.delays.size)))
        by_lag = spectrum.permute(2, 1, 0)[self.lags].contiguous()
        terms = [own @ outer.T for own, outer in zip(by_lag, self._outer_products(), strict=True)]
        pairs = torch.cat(terms, 1).unflatten(1, (-1, slots, slots))
        blocks = torch.cat([pairs, pairs.mH], 1)[:, self.blocks]
        return blocks.transpose(2, 3).flatten(3).flatten(1, 2)[None]

    def correlations(self, whitened: Tensor) -> Tensor:
        cells = whitened.shape[1]
        by_subcarrier = whitened[0].unflatten(1, self.pilots.shape[:2]).permute(1, 2, 0, 3)
        matched = (self.pilots.mH @ by_subcarrier.flatten(2)).movedim(0, -1)
        return self.delays.analyse(matched, self.band).unflatten(1, (cells, -1)).mT.flatten(1)[None]

    def quadratic(self, matrices: Tensor) -> Tensor:
        blocks = matrices[0].view(-1, *self.pilots.shape[:2] * 2).transpose(2, 3)
        pairs = blocks[:, self.later, self.earlier].conj_physical().split(self.counts, 1)
        terms = zip(pairs, self._outer_products(), strict=True)
        sums = torch.stack([outer.T @ own.flatten(1).T for own, outer in terms], -1)
        size = self.delays.size  # a lag and its mirror image add up to twice the real part
        forms: Tensor = torch.fft.hfft(_placed(sums, self.lags, size // 2 + 1), size)
        return forms.flatten(1)[None]

    def _outer_products(self) -> Iterator[Tensor]:
        """For each lag, the users' s sᴴ between its pairs of subcarriers, [pairs G², K]."""
        conjugate = self.pilots.conj_physical()
        pairs = zip(self.later.split(self.counts), self.earlier.split(self.counts), strict=True)
        for later, earlier in pairs:
            yield (self.pilots[later, :, None] * conjugate[earlier, None]).flatten(0, 2)
