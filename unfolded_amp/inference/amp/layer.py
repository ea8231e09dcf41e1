"""One iteration of GMMV-AMP as a differentiable layer."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from unfolded_amp.core.amp_constants import MIN_VARIANCE, Constants, shifted
from unfolded_amp.inference.amp.denoiser import SpikeAndSlab
from unfolded_amp.inference.amp.em import update_noise
from unfolded_amp.inference.amp.parts import (
    Denoised,
    Denoiser,
    Observation,
    Refinement,
    by_entry,
    completed,
)
from unfolded_amp.inference.amp.state import Prior, Problem, State, of_present
from unfolded_amp.inference.amp.structure import Domain, SharedBeliefs
from unfolded_amp.numerics.signals import power


class AmpLayer(nn.Module):
    """Lines 3 to 8 of Algorithm 1.

    `start` gives every constant. Those named in `learn` move with the parameter `shift`,
    which starts at zero. With `em=False`, the slab and the noise stay as they are given.
    The `denoiser` and the `refinement` are the paper's by default.
    """

    def __init__(
        self,
        domain: Domain,
        start: Mapping[str, float],
        learn: Sequence[str] = (),
        em: bool = True,
        denoiser: Denoiser | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        super().__init__()
        self.domain, self.em = domain, em
        self.denoiser = SpikeAndSlab() if denoiser is None else denoiser
        self.refinement = SharedBeliefs(domain) if refinement is None else refinement
        # Python floats, so that a complex128 run gets them unrounded.
        self.start = [start[name] for name in Constants._fields]
        self.learned = [Constants._fields.index(name) for name in learn]
        self.shift = nn.Parameter(torch.zeros(len(learn))) if learn else None

    @property
    def takes_padding(self) -> bool:
        return self.denoiser.takes_padding and type(self.refinement) is SharedBeliefs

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

    def forward(self, problem: Problem, state: State, index: int = 0) -> State:
        constants = Constants(*self.constants(state.variance.dtype, state.variance.device))
        prior, own = state.prior, partial(of_present, present=problem.present)
        state = state._replace(mean=own(state.mean), variance=own(state.variance))
        factor_mean, factor_variance = update_factors(problem, state, constants)

        residual = problem.received - factor_mean
        weight = (prior.noise_variance + factor_variance).reciprocal()
        precision = problem.pilot_power.mT @ weight  # 1/D, (19)
        field = state.mean * precision + problem.pilots.mH @ (residual * weight)  # C/D, (20)
        by_slot = power(problem.received), power(residual), factor_variance
        seen = Observation(
            field,
            precision,
            prior,
            *by_slot,
            constants,
            problem.array,
            index,
            state.memory,
            problem.left_out,
            problem.present,
        )
        found, prior = self.infer(seen)
        assert found.variance is not None
        moments = own(found.mean), own(found.variance)
        return State(*moments, factor_mean, factor_variance, prior, found.memory)

    def infer(self, seen: Observation) -> tuple[Denoised, Prior]:
        """The denoiser, then lines 7 and 8: EM and the refinement. State evolution runs it too."""
        found = completed(self.denoiser, seen)
        sparsity = by_entry(self.refinement(found.belief), "what the refinement returns", seen)
        prior = seen.prior._replace(sparsity=sparsity)
        if not self.em:
            return found, prior
        if (noise := found.noise_variance) is None:
            noise = update_noise(seen.residual_power, seen.factor_variance, prior.noise_variance)
        noise = (seen.constants.noise_scale * noise).clamp_min(MIN_VARIANCE)
        return found, Prior(prior.sparsity, *(found.slab or (prior.mean, prior.variance)), noise)


def update_factors(problem: Problem, state: State, constants: Constants) -> tuple[Tensor, Tensor]:
    """Z and V of (21) and (22), damped. The Onsager term takes V after its damping."""
    variance = (problem.pilot_power @ state.variance).clamp_min(0)  # a slope can be negative
    variance = variance.lerp(state.factor_variance, constants.variance_damping)
    onsager = constants.onsager_scale * variance
    onsager = onsager / (state.prior.noise_variance + state.factor_variance)
    mean = problem.pilots @ state.mean - onsager * (problem.received - state.factor_mean)
    return mean + constants.mean_damping * (state.factor_mean - mean), variance
