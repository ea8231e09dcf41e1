"""One iteration over angle and delay as a differentiable layer."""

from typing import NamedTuple

from torch import Tensor, nn

from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.evidence import TINY
from unfolded_amp.inference.ep.layer import next_noise
from unfolded_amp.inference.ep.state import State, Step
from unfolded_amp.inference.ep.wide.cavity import GridCavity
from unfolded_amp.inference.ep.wide.evidence import gather_evidence
from unfolded_amp.inference.ep.wide.judge import Judge, bin_features
from unfolded_amp.inference.ep.wide.prior import GridPrior
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.networks.features import factor

LEAST_ODDS = -6.0  # in the surrogate of a candidate, so that evidence for it can still grow


class GridBelief(NamedTuple):
    """Of the candidates."""

    log_odds: Tensor  # [K] of being active
    power: Tensor  # [K, S, N D] that is expected, if so
    weight: Tensor  # [K, S, N D] a factor on an atom's mean under the surrogate
    error: Tensor  # [B S, N] the squared error to expect of a bin's entries, over all users
    noise_variance: Tensor  # [B S]

    def variance(self) -> Tensor:
        """[K, S, N D] of the surrogate prior that it calls for."""
        return _chance(self.log_odds.detach()) * self.power

    def among(self, rows: Tensor, sites: Tensor) -> "GridBelief":
        return GridBelief(*(x[rows] for x in self[:3]), *(x[sites] for x in self[3:]))

    def amplitudes(self, cavity: GridCavity, delays: Delays) -> Tensor:
        """The atoms' means in each band, [bands, K, M, D]."""
        gain = (cavity.variance * self.weight).unflatten(2, (-1, delays.size))
        return (cavity.found.correlation(delays.size) * gain[..., None]).mT.flatten(2, 4)


GridStep = Step[GridBelief, GridCavity]


class GridLayer(nn.Module):
    def __init__(self, empty: bool) -> None:
        super().__init__()
        self.prior, self.judge = GridPrior(empty), Judge()

    def forward(self, problem: Problem, state: State, cavity: GridCavity, index: int) -> GridBelief:
        assert problem.delays
        evidence = gather_evidence(problem, problem.delays, state, cavity, index)
        opinion = self.prior(evidence, problem.array)
        owners, occupied, bins = evidence.owners, evidence.occupied, evidence.bins
        before, after = (_chance(x)[..., None] for x in (evidence.odds[:, 0], opinion.log_odds))
        before, after = (each.expand_as(opinion.even.variance) for each in (before, after))
        even = opinion.even.variance / before + TINY**1.5
        own = opinion.atoms.variance / occupied.picked(before) + TINY**1.5
        noise = next_noise(state, cavity, opinion.log_noise)

        # Each dimension that a user takes up lets in one of noise.
        error = bins.taken * problem.delays.size / bins.precision
        error = owners.sum(error * factor(opinion.log_error) + TINY).flatten(0, 1)
        features = bin_features(
            evidence,
            proposed=(even * after, own * occupied.picked(after)),
            chance=opinion.log_odds.sigmoid(),
            error=error,
            fit=cavity.posterior.fit.to(error),
            noise=noise.to(error),
            dimensions=problem.pilots.shape[-2] * problem.delays.width(),
        )
        return GridBelief(
            log_odds=opinion.log_odds,
            power=occupied.merged(even, own).flatten(2),
            weight=occupied.merged(opinion.even.weight, opinion.atoms.weight).flatten(2),
            error=self.judge(features, error, owners.sum(bins.power.detach()).flatten(0, 1)),
            noise_variance=noise,
        )


def _chance(log_odds: Tensor) -> Tensor:
    return log_odds.clamp_min(LEAST_ODDS).sigmoid()[:, None, None]
