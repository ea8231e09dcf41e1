"""The numbers that the AMP layers and their kernel share: limits, and each layer's scalars."""

from typing import NamedTuple

import torch
from torch import Tensor

# For a signal and pilots of unit mean power.
MIN_VARIANCE = 1e-12  # of the noise and of the slab: keeps silent or noiseless input finite
MIN_SPARSITY = 1e-20
MAX_SPARSITY = 1 - 2**-23  # a belief of exactly 0 or 1 could never change again
MAX_LOG_ODDS = 60.0
# A sound estimate has about the signal's energy. One this many times larger has diverged.
MAX_ENERGY = 1e3


class Constants(NamedTuple):
    """Fixed in the paper, learnable here: two shares in [0, 1), six scales, and two terms."""

    variance_damping: Tensor  # ρ of line 4
    mean_damping: Tensor  # ρ of line 5
    llr_scale: Tensor  # on the log-likelihood ratio (26)
    onsager_scale: Tensor  # on the second term of (22)
    precision_scale: Tensor  # on 1/D of (19), as the denoiser sees it
    slab_scale: Tensor  # on τ, as the denoiser sees it
    noise_scale: Tensor  # on the noise update (34)
    belief_slope: Tensor  # on the log-odds of the refined γ
    belief_offset: Tensor  # added to those log-odds
    pooled_llr: Tensor  # the weight of a user's mean log-likelihood ratio in each entry's


SHARES, SCALES, TERMS = slice(0, 2), slice(2, 8), slice(8, 10)


def paper_constants(damping: float, llr_scale: float) -> dict[str, float]:
    """The values at which a layer is an iteration of Algorithm 1."""
    values = (damping, damping, llr_scale, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0, 0.0)
    return dict(zip(Constants._fields, values, strict=True))


def shifted(start: Tensor, shift: Tensor) -> Tensor:
    """Move the constants by unbounded amounts, keeping each within its range."""
    shares = torch.sigmoid(start[SHARES].logit() + shift[SHARES])
    return torch.cat([shares, start[SCALES] * shift[SCALES].exp(), start[TERMS] + shift[TERMS]])
