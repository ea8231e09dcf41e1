"""The spike-and-slab posterior of one entry, (23) to (28), and the slab that it calls for."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.amp_constants import (
    MAX_LOG_ODDS,
    MAX_SPARSITY,
    MIN_SPARSITY,
    MIN_VARIANCE,
    Constants,
)
from unfolded_amp.inference.amp.parts import Denoised, Denoiser, Observation
from unfolded_amp.inference.amp.state import Prior, of_present
from unfolded_amp.numerics.signals import power


class Posterior(NamedTuple):
    belief: Tensor  # π
    slab_mean: Tensor  # A
    slab_variance: Tensor  # B
    mean: Tensor  # (27)
    variance: Tensor  # (28)


class SpikeAndSlab(Denoiser):
    takes_padding = True

    def forward(self, seen: Observation) -> Denoised:
        found = denoise(seen.field, seen.precision, seen.prior, seen.constants)
        return Denoised(found.mean, found.variance, found.belief, update_slab(found, seen.present))


def log_odds(probability: Tensor) -> Tensor:
    return probability.clamp(MIN_SPARSITY, MAX_SPARSITY).logit()


def denoise(field: Tensor, precision: Tensor, prior: Prior, constants: Constants) -> Posterior:
    """The posterior of x [..., P, K, M] from the observation C = x + CN(0, D).

    It takes `field` = C/D and `precision` = 1/D, which stay finite for a user with no pilot.
    """
    field, precision = field * constants.precision_scale, precision * constants.precision_scale
    slab = prior.variance * constants.slab_scale
    shrinkage = (1 + slab * precision).reciprocal()
    slab_mean = (slab * field + prior.mean) * shrinkage  # (24)
    slab_variance = slab * shrinkage

    # (26) over one denominator, where no two large terms cancel.
    agreement = 2 * (field * prior.mean.conj()).real - precision * power(prior.mean)
    llr = shrinkage.log() + (slab * power(field) + agreement) * shrinkage
    user_odds = constants.belief_offset + constants.pooled_llr * llr.mean((-3, -1), keepdim=True)
    odds = constants.belief_slope * log_odds(prior.sparsity) + user_odds + constants.llr_scale * llr
    belief = torch.sigmoid(odds.clamp(-MAX_LOG_ODDS, MAX_LOG_ODDS))  # (25)

    variance = belief * (slab_variance + (1 - belief) * power(slab_mean))
    return Posterior(belief, slab_mean, slab_variance, belief * slab_mean, variance)


def update_slab(posterior: Posterior, present: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The slab's mean (31), and its variance (33) about that new mean."""
    belief = of_present(posterior.belief, present)
    weight = belief / (belief.sum(-2, keepdim=True) + MIN_VARIANCE)
    mean = (weight * posterior.slab_mean).sum(-2, keepdim=True)
    spread = power(posterior.slab_mean - mean) + posterior.slab_variance
    return mean, (weight * spread).sum(-2, keepdim=True).clamp_min(MIN_VARIANCE)
