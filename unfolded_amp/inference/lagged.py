"""The products of the Gaussian step over a band's delays, and their compiled twin."""

import copy
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.delays import Band, Delays, placed
from unfolded_amp.inference.products import MIN_SENSITIVITY, as_columns, inverted, whitened_sums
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


class Lagged:
    """The products of the Gaussian step for one band, whose B G values form one vector.

    Two subcarriers' covariance depends on their lag alone, through the DFT of the variances. So a
    lag costs one matrix product, for all groups at once.
    """

    def __init__(self, pilots: Tensor, delays: Delays, band: Band) -> None:
        self.pilots, self.delays, self.band = pilots[band.positions], delays, band
        self.later, self.earlier, lags = _pairs(band.offsets)
        size = len(self.pilots)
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

    def matched(self, whitened: Tensor, span: int) -> Tensor:
        groups = whitened.shape[1]
        by_subcarrier = whitened[0].unflatten(1, self.pilots.shape[:2]).permute(1, 2, 0, 3)
        matched = (self.pilots.mH @ by_subcarrier.flatten(2)).movedim(0, -1)
        return placed(matched, self.band.offsets, span).unflatten(1, (groups, -1))[None]

    def by_lag(self, matrices: Tensor, lags: int) -> Tensor:
        blocks = matrices[0].view(-1, *self.pilots.shape[:2] * 2).transpose(2, 3)
        wanted = self.lags[self.lags < lags]
        counts = self.counts[: len(wanted)]
        pairs = blocks[:, self.later[: sum(counts)], self.earlier[: sum(counts)]].split(counts, 1)
        terms = zip(pairs, self._outer_products(), strict=False)
        sums = torch.stack([outer.mH @ own.flatten(1).T for own, outer in terms], -1)
        return placed(sums, wanted, lags)[None]

    def _outer_products(self) -> Iterator[Tensor]:
        """For each lag, the users' s sᴴ between its pairs of subcarriers, [pairs G², K]."""
        conjugate = self.pilots.conj_physical()
        pairs = zip(self.later.split(self.counts), self.earlier.split(self.counts), strict=True)
        for later, earlier in pairs:
            yield (self.pilots[later, :, None] * conjugate[earlier, None]).flatten(0, 2)


def _pairs(offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The later and the earlier of two subcarriers, and their lag, by which they are sorted."""
    later, earlier = torch.tril_indices(len(offsets), len(offsets))
    lags, order = (offsets[later] - offsets[earlier]).sort(stable=True)
    return later[order], earlier[order], lags


class PlainBand:
    """One band's Σ⁻¹."""

    def __init__(
        self,
        received: Tensor,
        pilots: Tensor,
        active: Tensor | slice,
        atoms: Tensor,
        diagonal: Tensor,
        delays: Delays,
        band: Band,
    ) -> None:
        self.products = Lagged(pilots, delays, band)
        signal = self.products.stack(as_columns(received[band.positions], len(diagonal)))
        self.inverse = inverted(self.products.of(active).covariance(atoms), diagonal)
        self.whitened = self.inverse @ signal
        self.sums = len(band.positions) * whitened_sums(signal, self.whitened, self.inverse).sum(1)

    def look(self, users: Tensor | slice, span: int, lags: int) -> Correlations:
        """At the offsets below `span`, and at the first `lags`."""
        products = self.products.of(users)
        return Correlations(
            products.matched(self.whitened, span), products.by_lag(self.inverse, lags)
        )


class FusedBand:
    """The same on the kernels, if each group is one column."""

    def __init__(
        self,
        received: Tensor,
        pilots: Tensor,
        active: Tensor | slice,
        atoms: Tensor,
        diagonal: Tensor,
        delays: Delays,
        band: Band,
    ) -> None:
        from unfolded_amp.kernels.lagged import MATRICES, covariance, whiten  # Numba is slow

        slots, self.groups = pilots.shape[1], len(diagonal)
        signal, own = (each[band.positions].flatten(0, 1) for each in (received, pilots))
        self.pilots, self.lanes = pad(own, (0, 0, 0, 1), value=1), MATRICES
        self.inverse, self.whitened, on_diagonal = _entries(tuple(band.offsets.tolist()), slots)
        tiles, count = -(-self.groups // MATRICES), len(self.whitened.rows)
        values = blank(tiles, count, 2, MATRICES, dtype=torch.float64)
        self.values = values.numpy()
        spectrum = torch.fft.rfft(atoms.unflatten(1, (self.groups, -1))).numpy()
        covariance(self._parts(self.pilots[:, active]), self.inverse, spectrum, self.values)

        floors = pad(diagonal.flatten(), (0, -self.groups % MATRICES), value=1).view(tiles, -1)
        r = torch.from_numpy(self._parts(signal)).unflatten(-1, (tiles, -1)).movedim(2, 0)
        whiten(self.whitened, r.contiguous().numpy(), floors.numpy(), self.values)
        w = values[:, -len(signal) :]
        sums = (r * w).sum((1, 2)), w.square().sum((1, 2)), values[:, on_diagonal, 0].sum(1)
        self.sums = torch.stack(sums).flatten(1)[:, : self.groups] / slots

    def look(self, users: Tensor | slice, span: int, lags: int) -> Correlations:
        from unfolded_amp.kernels.lagged import correlate

        pilots = self.pilots[:, users]
        parts, shape = self._parts(pilots), (pilots.shape[1], self.groups)
        matched, by_lag = (blank(*shape, size, dtype=pilots.dtype).zero_() for size in (span, lags))
        wanted = self.inverse._replace(pieces=self.inverse.pieces[self.inverse.pieces[:, 0] < lags])
        correlate(parts, self.whitened, self.values, matched.numpy())
        correlate(parts, wanted, self.values, by_lag.numpy())
        return Correlations(matched[None, :, :, None], by_lag[None])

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
