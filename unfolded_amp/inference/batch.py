"""The Gaussian step for many frames at once, whose candidates stand as `Owners` describes."""

from collections.abc import Callable
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.inference.gaussian import (
    EVERYONE,
    JITTER,
    Posterior,
    Problem,
    Users,
    solve_plain,
)
from unfolded_amp.inference.owners import Owners
from unfolded_amp.inference.products import FEW_MATRICES, MIN_SENSITIVITY
from unfolded_amp.numerics.fusing import blank, is_fusing


class Batch(Problem):
    """Its signal, pilots and noise variance have a first axis B, and its gains are [B K, S, 1]."""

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
        return kind(received, pilots, self.array, gains, known, self.dtype)

    def solve(self, variance: Tensor, noise: Tensor, users: Users = EVERYONE) -> Posterior:
        (frames, subcarriers, _, count), shape = self.pilots.shape, variance.shape[1:]
        if isinstance(users, slice):
            users = torch.arange(frames * count, device=variance.device)[users]
        owners, atoms = Owners.of(users, frames, count), variance.flatten(1).to(noise.dtype)
        totals = owners.sum(atoms).view(-1, shape[1])
        diagonal = (noise[:, None] + JITTER * totals).view(frames, -1)
        by_bin = FEW_MATRICES <= shape.numel() == self.received.shape[-1]
        u, q, sums = (_fused if is_fusing() and by_bin else _padded)(self, owners, atoms, diagonal)
        return Posterior.from_sums(u, q, sums.reshape(3, *totals.shape) / subcarriers, shape)

    def solver(self, variance: Tensor, noise: Tensor, users: Users) -> Callable[[Users], Posterior]:
        everyone = variance.new_zeros(self.frames() * self.pilots.shape[-1], *variance.shape[1:])
        everyone[users] = variance
        return self.solve(everyone, noise).of


def _padded(batch: Batch, owners: Owners, atoms: Tensor, diagonal: Tensor) -> tuple[Tensor, ...]:
    """As one frame with B P subcarriers, each with variances of its own."""
    (frames, subcarriers, *_), counts = batch.pilots.shape, owners.counts()
    first, width = counts.cumsum(0) - counts, int(counts.max())
    places = owners.frame, torch.arange(len(atoms), device=atoms.device) - first[owners.frame]
    users = counts.new_zeros(frames, width).index_put(places, owners.candidates % owners.users)
    pilots = batch.pilots.gather(-1, users[:, None, None].expand(*batch.pilots.shape[:-1], -1))
    atoms = atoms.new_zeros(frames, width, atoms.shape[1]).index_put(places, atoms)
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
