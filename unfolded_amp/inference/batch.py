"""The Gaussian step for many frames at once, whose candidates stand as `Owners` describes."""

from collections.abc import Callable
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.inference.gaussian import (
    EVERYONE,
    Posterior,
    Problem,
    Users,
    diagonal_of,
    solve_plain,
)
from unfolded_amp.inference.lagged import Correlations, PlainBand, SolvedBands, mean_sums
from unfolded_amp.inference.owners import Owners
from unfolded_amp.inference.products import FEW_MATRICES, MIN_SENSITIVITY
from unfolded_amp.numerics.fusing import blank, is_fusing


class Batch(Problem):
    """Its signal, pilots and noise variance have a first axis B, and its gains are [B K, S, 1]."""

    @classmethod
    def of(cls, frames: list[Problem]) -> Problem:
        """One alone stays a plain `Problem`."""
        if not frames[1:]:
            return frames[0]
        received, pilots, (array, *_), gains, known, (dtype, *_), (delays, *_), _ = zip(
            *frames, strict=True
        )
        return cls(
            torch.stack(received),
            torch.stack(pilots),
            array,
            None if gains[0] is None else torch.cat(gains),
            None if known[0] is None else torch.stack(known),
            dtype,
            delays,
        )

    def frames(self) -> int:
        return len(self.pilots)

    def some(self, frames: list[int]) -> Problem:
        """One alone is a plain `Problem`."""
        kind, chosen = (Batch, frames) if frames[1:] else (Problem, frames[0])
        gains, known = self.gains, self.noise_variance
        if gains is not None:
            gains = gains.unflatten(0, (self.frames(), -1))[frames].flatten(0, 1)
        known = known if known is None else known[chosen]
        received, pilots = self.received[chosen], self.pilots[chosen]
        return kind(received, pilots, self.array, gains, known, self.dtype, self.delays)

    def solve(self, variance: Tensor, noise: Tensor, users: Users = EVERYONE) -> Posterior:
        (frames, subcarriers, _, count), shape = self.pilots.shape, variance.shape[1:]
        if isinstance(users, slice):
            users = torch.arange(frames * count, device=variance.device)[users]
        owners, atoms = self.owners(users), variance.flatten(1).to(noise.dtype)
        diagonal = diagonal_of(noise, owners.sum(atoms), len(noise), 1).view(frames, -1)
        by_bin = FEW_MATRICES <= shape.numel() == self.received.shape[-1]
        u, q, sums = (_fused if is_fusing() and by_bin else _padded)(self, owners, atoms, diagonal)
        return Posterior.from_sums(u, q, sums.reshape(3, len(noise), -1) / subcarriers, shape)

    def solver(self, variance: Tensor, noise: Tensor, users: Users) -> Callable[[Users], Posterior]:
        everyone = variance.new_zeros(self.frames() * self.pilots.shape[-1], *variance.shape[1:])
        everyone[users] = variance
        return self.solve(everyone, noise).of

    def bands(self, variance: Tensor, noise: Tensor, users: Tensor) -> SolvedBands:
        solve = _bands_of_each if is_fusing() else _padded_bands
        return solve(self, self.owners(users), variance, noise)

    def owners(self, users: Tensor) -> Owners:
        return Owners.of(users, self.frames(), self.pilots.shape[-1])

    def padded_pilots(self, owners: Owners) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """[B, P, G, the most candidates of any frame], and each candidate's frame and place."""
        counts = owners.counts()
        ranks = torch.arange(len(owners.frame), device=counts.device)
        places = owners.frame, ranks - (counts.cumsum(0) - counts)[owners.frame]
        users = counts.new_zeros(owners.frames, int(counts.max()))
        users = users.index_put(places, owners.candidates % owners.users)[:, None, None]
        return self.pilots.gather(-1, users.expand(*self.pilots.shape[:-1], -1)), places


def _padded(batch: Batch, owners: Owners, atoms: Tensor, diagonal: Tensor) -> tuple[Tensor, ...]:
    """As one frame with B P subcarriers, each with variances of its own."""
    (frames, subcarriers, *_), (pilots, places) = batch.pilots.shape, batch.padded_pilots(owners)
    atoms = atoms.new_zeros(frames, pilots.shape[-1], atoms.shape[1]).index_put(places, atoms)
    atoms, diagonal = (each.repeat_interleave(subcarriers, 0) for each in (atoms, diagonal))
    received = batch.received.flatten(0, 1)
    u, q = received.new_empty(*atoms.shape[:2], received.shape[-1]), torch.empty_like(atoms)
    sums = solve_plain(received, pilots.flatten(0, 1), atoms, diagonal[..., None, None], u, q)
    u, q = (x.unflatten(0, (frames, -1)).transpose(0, 1)[:, places[0], places[1]] for x in (u, q))
    return u, q, sums.unflatten(1, (frames, -1)).sum(2)


def _fused(batch: Batch, owners: Owners, atoms: Tensor, diagonal: Tensor) -> tuple[Tensor, ...]:
    from unfolded_amp.kernels.gaussian import solve  # Numba takes a while to import

    _, subcarriers, slots, _ = batch.pilots.shape
    u, q = (blank(subcarriers, *atoms.shape, dtype=each.dtype) for each in (batch.pilots, atoms))
    given = batch.received, batch.pilots, owners.candidates % owners.users, atoms, diagonal, u, q
    received, pilots, users, variance, floors, *out = (
        each.resolve_conj().contiguous().numpy() for each in given
    )
    sums = []
    for b, (i, j) in enumerate(pairwise([0, *accumulate(owners.counts().tolist())])):
        own = received[b], pilots[b], users[i:j], variance[i:j], floors[b]
        sums.append(solve(*own, MIN_SENSITIVITY, *out, i))
    return u, q, torch.from_numpy(np.stack(sums, 1)) / slots


def _padded_bands(batch: Batch, owners: Owners, variance: Tensor, noise: Tensor) -> SolvedBands:
    assert batch.delays
    delays, (pilots, places) = batch.delays, batch.padded_pilots(owners)
    own = variance.flatten(1).to(noise)
    atoms = own.new_zeros(len(pilots), pilots.shape[-1], own.shape[1]).index_put(places, own)
    diagonal = diagonal_of(noise, owners.sum(own), len(noise), delays.size)
    diagonal = diagonal.view(len(pilots), -1, 1, 1)
    bands = [PlainBand(batch.received, pilots, atoms, diagonal, each) for each in delays.bands]

    def look(users: Tensor, lags: int) -> Correlations:
        pilots, places = batch.padded_pilots(batch.owners(users))
        found = (band.look(pilots, delays.span(), lags) for band in bands)
        return Correlations.of_bands(
            [Correlations(*(x[places][None] for x in own)) for own in found]
        )

    return SolvedBands(look, mean_sums([each.sums for each in bands], len(noise), delays))


def _bands_of_each(batch: Batch, owners: Owners, variance: Tensor, noise: Tensor) -> SolvedBands:
    """The kernels take a frame at a time."""

    def by_frame(owners: Owners) -> tuple[Tensor, ...]:
        return (owners.candidates % owners.users).split(owners.counts().tolist())

    variances, noises = variance.split(owners.counts().tolist()), noise.chunk(batch.frames())
    each = zip(variances, noises, by_frame(owners), strict=True)
    solved = [batch.some([b]).bands(*own) for b, own in enumerate(each)]

    def look(users: Tensor, lags: int) -> Correlations:
        each = zip(solved, by_frame(batch.owners(users)), strict=True)
        found = [own.look(some, lags) for own, some in each if len(some)]
        return Correlations(*(torch.cat(x, 1) for x in zip(*found, strict=True)))

    return SolvedBands(look, torch.cat([own.sums for own in solved], 1))
