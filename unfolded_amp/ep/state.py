"""One frame as EP sees it, and what is believed of it between two layers."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.ep.cavity import Cavity, leave_out
from unfolded_amp.ep.delays import Delays
from unfolded_amp.ep.gaussian import Posterior, posterior
from unfolded_amp.ep.structure import Structure
from unfolded_amp.numerics.signals import power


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

    def solve(
        self, variance: Tensor, noise: Tensor, users: Tensor | slice = slice(None)
    ) -> Posterior:
        """As if there were only these users."""
        return posterior(
            self.received, self.pilots[..., users], variance[users], noise, self.delays
        )

    def cavity(
        self, variance: Tensor, noise: Tensor, users: Tensor | slice = slice(None)
    ) -> Cavity:
        return leave_out(self.solve(variance, noise, users), variance[users], self.dtype)


class State(NamedTuple):
    variance: Tensor  # v [K, S, N] of the stand-in prior; zero for a user that is ruled out
    noise_variance: Tensor  # σ [S]
    log_odds: Tensor  # [K] of being active
    level: Tensor  # [K, S, 1] each link's mean power, if its user is active
    candidates: Tensor  # the indices of the users that are not ruled out
    structure: Structure
