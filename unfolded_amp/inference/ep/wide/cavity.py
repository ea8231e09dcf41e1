"""The Gaussian step over angle and delay. Only the occupied bins are resolved into delays.

An empty bin's atoms are taken to be alike, so one mean atom stands for all D of them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity, Likelihood, leave_out, of_silent_users
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.ep.wide.occupancy import (
    Spectrum,
    is_crowded,
    is_occupied,
    pilots_repeat,
)
from unfolded_amp.inference.gaussian import AT_ONCE, Posterior, Problem
from unfolded_amp.inference.lagged import Correlations
from unfolded_amp.inference.occupied import Occupied
from unfolded_amp.inference.products import MIN_SENSITIVITY, parts
from unfolded_amp.inference.shortlist import activity_statistic
from unfolded_amp.numerics.signals import power


class GridCavity(NamedTuple):
    """What the signal says of the candidates' atoms, each with its own prior left out."""

    even: Cavity  # [K, S, N] of each bin's mean atom, which holds only if the bin is empty
    atoms: Cavity  # [C, 1, D] of the occupied bins
    occupied: Occupied
    loudest: Tensor  # [K, S, N] the greatest |u|²/q over the delays, for the mean q
    found: Correlations  # [bands, K, S, N, ...]
    variance: Tensor  # v [K, S, N D], under which all that was taken
    sensitivity: Tensor  # q [K, S, N D]

    @property
    def posterior(self) -> Posterior:
        return self.even.posterior

    def among(self, rows: Tensor, sites: Tensor) -> "GridCavity":
        (bins, occupied), found = self.occupied.among(rows), (each[:, rows] for each in self.found)
        both = self.even.among(rows, sites), self.atoms.among(bins, sites)
        by_atom = self.variance[rows], self.sensitivity[rows]
        return GridCavity(*both, occupied, self.loudest[rows], Correlations(*found), *by_atom)

    def left(self) -> Tensor:
        """[bands] the posterior variance of all users together."""
        size = self.atoms.variance.shape[-1]
        return self.atoms.left() + size * self.even.left()


class SolvedGrid:
    """Σ⁻¹ under the state's variances, with which any user can be looked at."""

    def __init__(self, problem: Problem, state: State) -> None:
        assert problem.delays
        self.problem, self.delays = problem, problem.delays
        self.size, self.span = self.delays.size, self.delays.span()
        self.look, self.sums = problem.bands(state.variance, state.noise_variance, state.candidates)
        self.groups = state.variance.shape[1], self.sums.shape[2]

    def cavity(self, state: State, everywhere: bool) -> GridCavity:
        """Of the candidates, with all bins occupied if `everywhere`."""
        dtype, found = self.problem.dtype, self._look(state.candidates, self.span)
        mean, variance = self._mean_atoms(found), state.variance.unflatten(-1, (-1, self.size))
        mask, loudest = self._choose(state, found, mean, everywhere)
        occupied = Occupied.of(mask, self.problem.array)
        own = Correlations(*(x.flatten(1, 3).index_select(1, occupied.places) for x in found))
        u, q = (each[:, :, None] for each in own.by_atom(self.size))
        solved = mean._replace(correlation=u, sensitivity=q)
        atoms = leave_out(solved, occupied.picked(variance)[:, None], dtype)
        even = leave_out(mean, variance.mean(-1) * occupied.empty, dtype)
        q = occupied.merged(even.sensitivity[..., None], atoms.sensitivity[:, 0]).flatten(2)
        return GridCavity(even, atoms, occupied, loudest, found, state.variance, q)

    def review(self, dropped: Tensor) -> Tensor:
        """The `activity_statistic` of the users in that mask, who have no variance."""
        statistics = torch.zeros_like(dropped, dtype=self.problem.dtype)
        for some in self.problem.chunks(dropped.nonzero()[:, 0]):
            u, q = (each.flatten(3, 4) for each in self._look(some, self.span).by_atom(self.size))
            atoms = of_silent_users(Posterior.of_groups(u, q, self.sums), self.problem.dtype)
            statistics[some] = activity_statistic(atoms)
        return statistics

    def standing_out(self, dropped: Tensor, most: int) -> Tensor:
        """Those of them whom the bins' mean q points to. That costs far less than each atom's.

        A missed user raises everyone's statistic, but its own the most. So only the highest count.
        """
        statistics = torch.zeros_like(dropped, dtype=self.problem.dtype)
        each = len(self.delays.bands) * self.span * self.problem.received.shape[-1]
        for some in filter(len, dropped.nonzero()[:, 0].split(max(AT_ONCE // each, 1))):
            statistics[some] = self._rough_statistic(some)
        highest = statistics.topk(min(most, len(statistics))).indices
        return torch.zeros_like(dropped).index_copy(0, highest, statistics[highest] > 0)

    def _choose(
        self, state: State, found: Correlations, mean: Posterior, everywhere: bool
    ) -> tuple[Tensor, Tensor]:
        """The mask of the occupied bins, and `loudest`."""
        variance = state.variance.unflatten(-1, (-1, self.size))
        level, profile = variance.mean(-1), variance.sum(2)
        owners, dimensions = state.owners(), self.problem.pilots.shape[-2] * self.delays.width()
        load = 1 - state.noise_variance[:, None] * self.sums[2]  # 1 - σ tr Σ⁻¹ / (B G)
        uneven = owners.sum((profile.amax(-1) - profile.amin(-1)).sum(1)) > 0
        # Even variances would fill any bin.
        load = load.unflatten(0, (owners.frames, -1)) * uneven[:, None, None]
        active = state.log_odds.sigmoid().view(owners.frames, -1).sum(1)[:, None, None]
        repeat = pilots_repeat(self.problem.pilots, self.delays)[:, None, None]
        crowded = owners.spread(is_crowded(load, active / dimensions) | repeat) | everywhere
        if crowded.all():
            return crowded.expand_as(level), torch.ones_like(level)
        spectrum = self._spectrum(found, mean, profile - profile.mean(-1, keepdim=True))
        mask = is_occupied(mean, spectrum, level, profile, owners, self.delays, self.problem.array)
        return mask | crowded, spectrum.loudest

    def _rough_statistic(self, users: Tensor) -> Tensor:
        found, shape = self._look(users, lags=1), (len(users), self.groups[0], 2 * self.span)
        mean, none = self._mean_atoms(found), self.sums.new_zeros(shape, dtype=self.problem.dtype)
        bins, loudest = of_silent_users(mean, none.dtype), self._spectrum(found, mean, none).loudest
        peaks = bins._replace(energy=loudest * bins.precision).statistic() - math.log(self.size)
        return activity_statistic(Likelihood(*(self.size * each for each in bins)), peaks)

    def _look(self, users: Tensor, lags: int) -> Correlations:
        return Correlations(*(each.unflatten(2, self.groups) for each in self.look(users, lags)))

    def _mean_atoms(self, found: Correlations) -> Posterior:
        """By Parseval, the mean |u|² needs no DFT. The mean q is that of lag 0."""
        u = torch.linalg.vector_norm(torch.view_as_real(found.matched), dim=(-2, -1))
        q = found.by_lag[..., 0].real.clamp_min(MIN_SENSITIVITY)
        return Posterior.of_groups(u.to(found.matched.dtype), q, self.sums)

    def _spectrum(self, found: Correlations, mean: Posterior, profile: Tensor) -> Spectrum:
        """At as many delays as the `profile` [K, S, delays] has."""
        size, read = profile.shape[-1], []
        for some in parts(len(profile), 32 * size * mean.correlation[:, 0].numel()):
            matched = found.matched[:, some].to(profile.dtype.to_complex())
            u = torch.fft.ifft(matched, size, norm="forward").movedim(-2, 1).flatten(0, 1)
            energy = power(u[0]) if len(u) == 1 else power(u).sum(0)  # over bands and columns
            read.append(torch.stack([energy.amax(-1), (energy @ profile[some, ..., None])[..., 0]]))
        scale = mean.correlation.shape[-1] * mean.sensitivity.sum(0).to(profile)
        return Spectrum(*torch.cat(read, 1) / scale)
