"""One frame as EP sees it, and what is believed of it between two layers."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.ep.cavity import Cavity, leave_out
from unfolded_amp.inference.ep.delays import Delays
from unfolded_amp.inference.ep.gaussian import EVERYONE, Posterior, Users, posterior, solver
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.numerics.signals import power

AT_ONCE = 2**18  # entries of a posterior, which stay in the processor's cache


class Problem(NamedTuple):
    """In double precision, and in the units of a signal and pilots of unit power."""

    received: Tensor  # [P, G, M] by angular bin
    pilots: Tensor  # [P, G, K]
    array: AntennaArray
    gains: Tensor | None  # [K, S, 1], if told
    noise_variance: Tensor | None  # if told
    dtype: torch.dtype  # of the evidence
    delays: Delays | None = None  # if the subcarriers are tied together

    def heard(self, cells: tuple[int, ...]) -> Tensor:
        """The signal's mean power in each of the cells [S, N]."""
        return power(self.received).mean((0, 1)).view(*cells, -1).mean(-1).to(self.dtype)

    def solve(self, variance: Tensor, noise: Tensor, users: Users = EVERYONE) -> Posterior:
        """As if there were only these users, whose variances those are."""
        return posterior(self.received, self.pilots[..., users], variance, noise, self.delays)

    def cavity(self, variance: Tensor, noise: Tensor, users: Users = EVERYONE) -> Cavity:
        return leave_out(self.solve(variance, noise, users), variance, self.dtype)

    def solver(self, variance: Tensor, noise: Tensor, users: Users) -> Callable[[Users], Posterior]:
        """Like `solve`, but it can look at the other users too."""
        return solver(self.received, self.pilots, users, variance, noise, self.delays)

    def groups(self, users: Tensor) -> Iterator[Tensor]:
        """Those users, a few at a time."""
        subcarriers, _, antennas = self.received.shape
        rows = len(self.delays.bands) * self.delays.size if self.delays else subcarriers
        return filter(len, users.split(max(AT_ONCE // (rows * antennas), 1)))


class State(NamedTuple):
    variance: Tensor  # v [candidates, S, N] of the stand-in prior
    noise_variance: Tensor  # σ [S]
    log_odds: Tensor  # [K] of being active
    level: Tensor  # [K, S, 1] each link's mean power, if its user is active
    candidates: Tensor  # the rising indices of the users that are not ruled out
    structure: Structure

    def among(self, users: Tensor) -> "State":
        """With those candidates. One who returns has no variance."""
        if torch.equal(users, self.candidates):
            return self
        variance = variances_of(users, self.variance, self.candidates)
        return self._replace(variance=variance, candidates=users)


def variances_of(users: Tensor, variance: Tensor, owners: Tensor) -> Tensor:
    """From those of the `owners`, whose indices rise. Anyone else has none."""
    places = torch.searchsorted(owners, users).clamp_max(len(owners) - 1)
    others = (owners[places] != users).nonzero()[:, 0]
    return variance.index_select(0, places).index_fill_(0, others, 0)
