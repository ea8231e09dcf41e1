"""One iteration of unfolded expectation propagation as a differentiable layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_amp.inference.cavity import Cavity, Likelihood
from unfolded_amp.inference.ep.evidence import TINY, gather_evidence
from unfolded_amp.inference.ep.prior import LearnedPrior
from unfolded_amp.inference.ep.state import Solved, State
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.networks.features import factor


class Belief(NamedTuple):
    """Of the candidates. All but the first and the last field hold if the user is active."""

    log_odds: Tensor  # [K] of being active
    slab: Tensor  # [K, S, N] the variance of a group that is filled
    filled: Tensor  # [K, S, N] the chance that it is
    power: Tensor  # [K, S, N] that is expected
    error: Tensor  # [K, S] the mean squared error that is expected of `channel`
    noise_variance: Tensor  # [B S]

    def variance(self) -> Tensor:
        """[K, S, N] of the surrogate prior that it calls for."""
        return self.log_odds.clamp_min(-30).sigmoid()[:, None, None] * self.power

    def among(self, rows: Tensor, sites: Tensor) -> "Belief":
        return Belief._make(
            [*(x.index_select(0, rows) for x in self[:-1]), self.noise_variance[sites]]
        )

    def channel(self, cavity: Cavity, users: Tensor | slice = slice(None)) -> Tensor:
        """[P, K, M] by angular bin."""
        shrunk = cavity.shrunk(self.slab[users], users)
        return (shrunk * self.filled[users][..., None]).flatten(2)


class EpLayer(nn.Module):
    """Weighs the evidence, with one network for whole sites and one for their bins."""

    def __init__(self) -> None:
        super().__init__()
        self.coarse, self.fine = LearnedPrior(32, by_bin=False), LearnedPrior(24, by_bin=True)

    def forward(self, problem: Problem, state: State, cavity: Cavity, index: int) -> Belief:
        prior = self.coarse if state.variance.shape[-1] == 1 else self.fine
        owners = state.owners()
        opinion = prior(
            gather_evidence(problem, state, cavity, owners, index), problem.array, owners
        )
        slab, filled, power, error = _by_bayes(
            cavity.observed, cavity.resolution, cavity.likelihood, opinion[1:4]
        )
        error = error.mean(-1) * factor(opinion.log_error) + TINY
        noise = next_noise(state, cavity, opinion.log_noise)
        return Belief(opinion.log_odds, slab, filled, power, error, noise)


@elementwise
def _by_bayes(
    observed: Tensor, resolution: Tensor, group: Likelihood, prior: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """Bayes' rule makes a strong user's estimate exact, however rough the network's prior."""
    log_slab, odds, log_power = prior
    slab, filled = log_slab.clamp(-40, 10).exp(), (odds + 2 * group.snr().log1p()).sigmoid()
    gain = slab / (slab + resolution)
    found, doubt = gain.square() * observed, gain * resolution
    power = filled * (found + doubt) * factor(log_power) + TINY
    return slab, filled, power, filled * (doubt + (1 - filled) * found)


def next_noise(state: State, cavity: Solved, log_factors: Tensor) -> Tensor:
    """Fitted powers soak up noise, so maximum likelihood alone finds too little of it."""
    solved = cavity.posterior
    guesses = state.noise_variance * solved.noise_ratio.clamp(0.1, 10), 0.02 * solved.floor
    return (torch.stack(guesses, -1) * factor(log_factors)).sum(-1)
