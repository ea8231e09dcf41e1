"""The start of expectation maximisation, and its update of the noise, (34) to (37)."""

from functools import cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from unfolded_amp.core.amp_constants import MIN_VARIANCE
from unfolded_amp.inference.amp.state import Prior, Problem, of_present
from unfolded_amp.numerics.signals import power

MAX_INITIAL_SPARSITY = 0.9


@cache
def initial_sparsity(slots: int, users: int) -> float:
    """(37), capped: it stops being a probability as G nears K."""
    ratio = slots / users
    c = np.linspace(1e-3, 10, 10_000)
    tail = (1 + c**2) * ndtr(-c) - c * np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi)
    sparsity = ((ratio - 2 * tail) / (1 + c**2 - 2 * tail)).max()
    return min(float(sparsity), MAX_INITIAL_SPARSITY)


def initial_prior(problem: Problem, snr_db: float, sparsity: float | None = None) -> Prior:
    """(35) to (37), for each subcarrier and antenna."""
    batch, _, slots, users = problem.pilots.shape
    signal_power = power(problem.received).mean(-2, keepdim=True)
    noise_variance = signal_power / (10 ** (snr_db / 10) + 1)
    counts = [users] * batch if problem.present is None else problem.present.sum(1).tolist()
    pilot_energy = of_present(problem.pilot_power, problem.present, 3).sum((-2, -1), keepdim=True)
    pilot_energy = pilot_energy.clamp_min(MIN_VARIANCE)
    first = [sparsity or initial_sparsity(slots, each) for each in counts]
    variance = slots * (signal_power - noise_variance) / pilot_energy
    return Prior(
        sparsity=variance.new_tensor(first).view(batch, 1, 1, 1),
        mean=torch.zeros_like(variance, dtype=problem.received.dtype),
        variance=variance.clamp_min(MIN_VARIANCE),
        noise_variance=noise_variance.clamp_min(MIN_VARIANCE),
    )


def update_noise(residual_power: Tensor, factor_variance: Tensor, noise_variance: Tensor) -> Tensor:
    """(34), from |y - Z|² and V, as a mean over the slots."""
    noise_share = noise_variance / (noise_variance + factor_variance)
    return (noise_share * (noise_share * residual_power + factor_variance)).mean(-2, keepdim=True)
