"""One iteration of GMMV-AMP as a differentiable layer."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from unfolded_amp.amp.denoiser import Posterior, denoise
from unfolded_amp.amp.em import update_noise, update_slab
from unfolded_amp.amp.state import Prior, Problem, State
from unfolded_amp.amp.structure import Domain, refine
from unfolded_amp.core.amp_constants import MIN_VARIANCE, Constants, shifted
from unfolded_amp.numerics.signals import power


class AmpLayer(nn.Module):
    """Lines 3 to 8 of Algorithm 1.

    `start` gives every constant. Those named in `learn` move with the parameter `shift`,
    which starts at zero. With `em=False`, the slab and the noise stay as they are given.
    """

    def __init__(
        self, domain: Domain, start: Mapping[str, float], learn: Sequence[str] = (), em: bool = True
    ) -> None:
        super().__init__()
        self.domain, self.em = domain, em
        # Python floats, so that a complex128 run gets them unrounded.
        self.start = [start[name] for name in Constants._fields]
        self.learned = [Constants._fields.index(name) for name in learn]
        self.shift = nn.Parameter(torch.zeros(len(learn))) if learn else None

    def constants(
        self, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
    ) -> Tensor:
        """The present values, in the order of `Constants`."""
        start = torch.tensor(self.start, dtype=dtype, device=device)
        if self.shift is None:
            return start
        shift = torch.zeros_like(start)
        shift[self.learned] = self.shift.to(device).to(dtype)
        return shifted(start, shift)

    def forward(self, problem: Problem, state: State) -> State:
        constants = Constants(*self.constants(state.variance.dtype, state.variance.device))
        prior = state.prior
        factor_mean, factor_variance = update_factors(problem, state, constants)

        residual = problem.received - factor_mean
        weight = (prior.noise_variance + factor_variance).reciprocal()
        precision = problem.pilot_power.mT @ weight  # 1/D, (19)
        field = state.mean * precision + problem.pilots.mH @ (residual * weight)  # C/D, (20)
        posterior = denoise(field, precision, prior, constants)

        prior = self.update_prior(prior, posterior, power(residual), factor_variance, constants)
        return State(posterior.mean, posterior.variance, factor_mean, factor_variance, prior)

    def update_prior(
        self,
        prior: Prior,
        posterior: Posterior,
        residual_power: Tensor,
        factor_variance: Tensor,
        constants: Constants,
    ) -> Prior:
        """Lines 7 and 8: EM, then the refinement."""
        sparsity = refine(posterior.belief, self.domain)
        if not self.em:
            return prior._replace(sparsity=sparsity)
        noise = update_noise(residual_power, factor_variance, prior.noise_variance)
        noise = (constants.noise_scale * noise).clamp_min(MIN_VARIANCE)
        return Prior(sparsity, *update_slab(posterior), noise)


def update_factors(problem: Problem, state: State, constants: Constants) -> tuple[Tensor, Tensor]:
    """Z and V of (21) and (22), damped. The Onsager term takes V after its damping."""
    variance = torch.lerp(
        problem.pilot_power @ state.variance, state.factor_variance, constants.variance_damping
    )
    onsager = constants.onsager_scale * variance
    onsager = onsager / (state.prior.noise_variance + state.factor_variance)
    mean = problem.pilots @ state.mean - onsager * (problem.received - state.factor_mean)
    return mean + constants.mean_damping * (state.factor_mean - mean), variance
