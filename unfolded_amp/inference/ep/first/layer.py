"""One iteration of unfolded expectation propagation as a differentiable layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_amp.inference.ep.first.evidence import State, gather_evidence
from unfolded_amp.inference.ep.first.gaussian import GaussianModel
from unfolded_amp.inference.ep.first.prior import LearnedPrior, Proposal
from unfolded_amp.numerics.precision import without_autocast

# For a signal of unit power.
INITIAL_NOISE, MIN_NOISE, MIN_VARIANCE = 0.05, 1e-5, 1e-12
INITIAL_LOG_ODDS = -2.0


@without_autocast()
def initial_state(model: GaussianModel) -> State:
    """Each bin's power, shared evenly among the users."""
    batch, _, _, users = model.pilots.shape
    variance = (model.bin_power / users).clamp_min(MIN_VARIANCE).expand(-1, users, -1)
    noise = variance.new_full((batch, 1, 1), INITIAL_NOISE)
    log_odds = variance.new_full((batch, users), INITIAL_LOG_ODDS)
    return State(variance, noise, log_odds, model.posterior(variance, noise))


class Step(NamedTuple):
    """What a layer gives: the next state, and the prior's beliefs that led to it."""

    state: State
    proposal: Proposal
    log_noise: Tensor  # [B, 1, 1] as proposed, before its limits
    resolution: Tensor  # [B, K, M] of the evidence behind the proposal


class EpLayer(nn.Module):
    """Weigh the evidence, move the surrogate variances and the noise, and solve again."""

    def __init__(self) -> None:
        super().__init__()
        self.prior = LearnedPrior()

    def forward(
        self, model: GaussianModel, state: State, index: int, damping: float, isolated: bool
    ) -> Step:
        """If `isolated`, no gradient passes to the next layer."""
        evidence = gather_evidence(model, state, index)
        proposal, resolution = self.prior(evidence, state.log_odds), evidence.resolution
        del evidence  # its features are the size of the solve that follows
        # A fixed-point step towards the maximum-likelihood noise, with the learned correction.
        fitted = state.noise_variance * state.posterior.noise_ratio.clamp(0.25, 4)
        log_noise = fitted.log() + proposal.noise_correction

        passed = proposal.log_power, log_noise, proposal.log_odds
        following = self._advance(
            model, state, damping, *(map(Tensor.detach, passed) if isolated else passed)
        )
        return Step(following, proposal, log_noise, resolution)

    def _advance(
        self,
        model: GaussianModel,
        state: State,
        damping: float,
        log_power: Tensor,
        log_noise: Tensor,
        log_odds: Tensor,
    ) -> State:
        # Damping amplitudes, not powers, lets a silent user's variance fall twice as fast.
        amplitude = (log_power.clamp_min(-40) / 2).exp()
        variance = torch.lerp(amplitude, state.variance.sqrt(), damping).square()
        variance = variance.clamp_min(MIN_VARIANCE)
        noise = log_noise.clamp_max(0).exp().clamp_min(MIN_NOISE)
        return State(variance, noise, log_odds, model.posterior(variance, noise))
