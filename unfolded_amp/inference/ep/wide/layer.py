"""One iteration over angle and delay as a differentiable layer."""

from typing import NamedTuple

from torch import Tensor, nn

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.evidence import TINY
from unfolded_amp.inference.ep.layer import next_noise
from unfolded_amp.inference.ep.state import State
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
    error: Tensor  # [S, N] the squared error to expect of a bin's entries, summed over all users
    noise_variance: Tensor  # [S]

    def variance(self) -> Tensor:
        """[K, S, N D] of the surrogate prior that it calls for."""
        return _chance(self.log_odds.detach()) * self.power

    def amplitudes(self, cavity: Cavity, delays: Delays) -> Tensor:
        """The atoms' means in each band, [bands, K, M, D]."""
        means = cavity.posterior.correlation * (cavity.variance * self.weight)[..., None]
        return means.unflatten(3, (-1, delays.size)).mT.flatten(2, 4)


class GridLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.prior, self.judge = GridPrior(), Judge()

    def forward(
        self, problem: Problem, state: State, cavity: Cavity, opening: Tensor, index: int
    ) -> GridBelief:
        assert problem.delays
        evidence = gather_evidence(problem, problem.delays, state, cavity, opening, index)
        opinion = self.prior(evidence, problem.array)
        v, q, *_ = evidence.atoms
        power = opinion.variance / _chance(evidence.odds[:, 0])[..., None] + TINY**1.5
        noise = next_noise(state, cavity, opinion.log_noise)

        # Each dimension that a user takes up lets in one of noise.
        error = ((v * q).sum(-1) / q.mean(-1) * factor(opinion.log_error) + TINY).sum(0)
        features = bin_features(
            evidence.atoms,
            proposed=power * _chance(opinion.log_odds)[..., None],
            chance=opinion.log_odds.sigmoid(),
            error=error,
            fit=cavity.posterior.fit.to(v),
            noise=noise.to(v),
            dimensions=problem.pilots.shape[:2].numel() / len(problem.delays.bands),
        )
        return GridBelief(
            log_odds=opinion.log_odds,
            power=power.flatten(2),
            weight=opinion.weight.flatten(2),
            error=self.judge(features, error, v.detach().sum((0, 3))),
            noise_variance=noise,
        )


def _chance(log_odds: Tensor) -> Tensor:
    return log_odds.clamp_min(LEAST_ODDS).sigmoid()[:, None, None]
