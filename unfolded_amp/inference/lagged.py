"""The products of the Gaussian step over a band's delays, and their compiled twin."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.delays import Band, Delays, placed
from unfolded_amp.inference.products import MIN_SENSITIVITY, inverted, whitened_sums
from unfolded_amp.numerics.fusing import blank


class Correlations(NamedTuple):
    """Some users' u and q before their DFTs over the delays, for each band and group."""

    matched: Tensor  # [bands, K, groups, columns, span] sᴴ Σ⁻¹ r by the subcarriers' offsets
    by_lag: Tensor  # [bands, K, groups, lags] sᴴ Σ⁻¹ s between the subcarriers that far apart

    @classmethod
    def of_bands(cls, bands: list[Self]) -> Self:
        return cls(*map(torch.cat, zip(*bands, strict=True))) if bands[1:] else bands[0]

    def correlation(self, size: int) -> Tensor:
        """u [..., D, columns]"""
        u: Tensor = torch.fft.ifft(self.matched, size, norm="forward")
        return u.mT

    def by_atom(self, size: int) -> tuple[Tensor, Tensor]:
        """u, and q [..., D]. A lag and its mirror image add up to twice the real part."""
        q = torch.fft.irfft(self.by_lag, size, norm="forward")
        return self.correlation(size), q.clamp_min(MIN_SENSITIVITY)


class SolvedBands(NamedTuple):
    """Σ⁻¹ of every band."""

    look: Callable[[Tensor, int], Correlations]  # at any users, with that many lags
    sums: Tensor  # [3, B S, groups] the subcarriers' mean `whitened_sums`


def mean_sums(by_band: list[Tensor], sites: int, delays: Delays) -> Tensor:
    """`SolvedBands.sums`, from each band's."""
    return torch.stack(by_band).sum(0).view(3, sites, -1) / len(delays.indices)


class PlainBand:
    """One band's Σ⁻¹, over its B G values, for one frame or for F with as many users each.

    Two subcarriers' covariance depends on their lag alone, through the DFT of the variances. So a
    lag costs one matrix product, for all groups at once.
    """

    def __init__(
        self, received: Tensor, pilots: Tensor, atoms: Tensor, diagonal: Tensor, band: Band
    ) -> None:
        self.band, (self.later, self.earlier, lags) = band, _pairs(band.offsets)
        self.lags, counts = lags.unique_consecutive(return_counts=True)
        self.counts, groups = counts.tolist(), diagonal.shape[-3]
        signal = self._own(received).flatten(1, 2).unflatten(-1, (groups, -1)).movedim(2, 1)
        variance = atoms[None].flatten(0, -3).unflatten(2, (groups, -1))
        self.inverse = inverted(self._covariance(self._own(pilots), variance), diagonal)
        self.whitened = self.inverse @ signal
        sums = whitened_sums(signal, self.whitened, self.inverse)
        self.sums = len(band.positions) * sums.flatten(1)

    def look(self, pilots: Tensor, span: int, lags: int) -> Correlations:
        """At the offsets below `span`, and at the first `lags`. The first axis is the frames'."""
        pilots, groups = self._own(pilots), self.inverse.shape[1]
        by_subcarrier = self.whitened.unflatten(2, pilots.shape[1:3]).permute(0, 2, 3, 1, 4)
        matched = (pilots.mH @ by_subcarrier.flatten(3)).movedim(1, -1)
        matched = placed(matched, self.band.offsets, span).unflatten(2, (groups, -1))

        blocks = self.inverse.view(len(pilots), groups, *pilots.shape[1:3] * 2).transpose(3, 4)
        counts = self.counts[: len(wanted := self.lags[self.lags < lags])]
        pairs = blocks[:, :, self.later[: sum(counts)], self.earlier[: sum(counts)]]
        terms = zip(pairs.split(counts, 2), self._outer_products(pilots), strict=False)
        sums = torch.stack([outer.mH @ own.flatten(2).mT for own, outer in terms], -1)
        return Correlations(matched, placed(sums, wanted, lags))

    def _own(self, values: Tensor) -> Tensor:
        """[F, B, G, ...]"""
        return values[None].flatten(0, -4)[:, self.band.positions]

    def _covariance(self, pilots: Tensor, variance: Tensor) -> Tensor:
        _, size, slots, _ = pilots.shape
        by_lag = torch.fft.rfft(variance).permute(3, 0, 2, 1)[self.lags].contiguous()
        terms = zip(by_lag, self._outer_products(pilots), strict=True)
        pairs = torch.cat([own @ outer.mT for own, outer in terms], 2)
        pairs = pairs.unflatten(2, (-1, slots, slots))
        # Where each block of Σ stands among these pairs, followed by their mirror images.
        places, each = self.later.new_empty(size, size), torch.arange(len(self.later))
        places[self.earlier, self.later] = each + len(each)
        places[self.later, self.earlier] = each
        blocks = torch.cat([pairs, pairs.mH], 2)[:, :, places]
        return blocks.transpose(3, 4).flatten(4).flatten(2, 3)

    def _outer_products(self, pilots: Tensor) -> Iterator[Tensor]:
        """For each lag, the users' s sᴴ between its pairs of subcarriers, [F, pairs G², K]."""
        conjugate = pilots.conj_physical()
        pairs = zip(self.later.split(self.counts), self.earlier.split(self.counts), strict=True)
        for later, earlier in pairs:
            yield (pilots[:, later, :, None] * conjugate[:, earlier, None]).flatten(1, 3)


def _pairs(offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The later and the earlier of two subcarriers, and their lag, by which they are sorted."""
    later, earlier = torch.tril_indices(len(offsets), len(offsets))
    lags, order = (offsets[later] - offsets[earlier]).sort(stable=True)
    return later[order], earlier[order], lags


class FusedBand:
    """The same on the kernels, for one frame, if each group is one column."""

    def __init__(
        self, received: Tensor, pilots: Tensor, atoms: Tensor, diagonal: Tensor, band: Band
    ) -> None:
        from unfolded_amp.kernels.lagged import MATRICES, covariance, whiten  # Numba is slow

        slots, self.groups, self.band, self.lanes = pilots.shape[1], len(diagonal), band, MATRICES
        signal = received[band.positions].flatten(0, 1)
        self.inverse, self.whitened, on_diagonal = _entries(tuple(band.offsets.tolist()), slots)
        tiles, count = -(-self.groups // MATRICES), len(self.whitened.rows)
        values = blank(tiles, count, 2, MATRICES, dtype=torch.float64)
        self.values = values.numpy()
        spectrum = torch.fft.rfft(atoms.unflatten(1, (self.groups, -1))).numpy()
        covariance(self._pilots(pilots), self.inverse, spectrum, self.values)

        floors = pad(diagonal.flatten(), (0, -self.groups % MATRICES), value=1).view(tiles, -1)
        r = torch.from_numpy(self._parts(signal)).unflatten(-1, (tiles, -1)).movedim(2, 0)
        whiten(self.whitened, r.contiguous().numpy(), floors.numpy(), self.values)
        w = values[:, -len(signal) :]
        sums = (r * w).sum((1, 2)), w.square().sum((1, 2)), values[:, on_diagonal, 0].sum(1)
        self.sums = torch.stack(sums).flatten(1)[:, : self.groups] / slots

    def look(self, pilots: Tensor, span: int, lags: int) -> Correlations:
        from unfolded_amp.kernels.lagged import correlate

        parts, shape = self._pilots(pilots), (pilots.shape[-1], self.groups)
        matched, by_lag = (blank(*shape, size, dtype=pilots.dtype).zero_() for size in (span, lags))
        wanted = self.inverse._replace(pieces=self.inverse.pieces[self.inverse.pieces[:, 0] < lags])
        correlate(parts, self.whitened, self.values, matched.numpy())
        correlate(parts, wanted, self.values, by_lag.numpy())
        return Correlations(matched[None, :, :, None], by_lag[None])

    def _pilots(self, pilots: Tensor) -> np.ndarray:
        return self._parts(pad(pilots[self.band.positions].flatten(0, 1), (0, 0, 0, 1), value=1))

    def _parts(self, values: Tensor) -> np.ndarray:
        """[rows, columns] as [rows, 2, columns in whole vectors]."""
        parts = torch.stack([values.real, values.imag], 1)
        return pad(parts, (0, -values.shape[1] % self.lanes)).numpy()


@lru_cache(maxsize=16)
def _entries(offsets: tuple[int, ...], slots: int) -> tuple[Any, Any, Tensor]:
    """The kernels' list in runs for Σ⁻¹ and for Σ⁻¹ r, and the places of Σ⁻¹'s diagonal."""
    from unfolded_amp.kernels.lagged import Entries, pieces

    later, earlier, lags = (each.numpy() for each in _pairs(torch.tensor(offsets)))
    within, size = np.indices((slots, slots)).reshape(2, -1), len(offsets) * slots
    rows = np.append(later[:, None] * slots + within[0], np.arange(size))
    columns = np.append(earlier[:, None] * slots + within[1], np.full(size, size))
    by_lag, by_place = lags.repeat(slots**2), np.repeat(offsets, slots)
    return (
        Entries(rows, columns, pieces(by_lag, 0)),
        Entries(rows, columns, pieces(by_place, len(by_lag))),
        torch.from_numpy(np.flatnonzero(rows == columns)),
    )
