"""What the models of all faults share."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.covariance import PowerFit, maximum_likelihood

# The nats that a fault must gain before it is believed. A clean frame is tested for several.
EVIDENCE = 12.0
PRIORS = torch.logspace(-12, 1, 53, device="cpu")  # the variances tried for a fault's parameters
SWEEPS, TOLERANCE = 10, 0.05


class Signal(NamedTuple):
    """A frame on its way from what was heard to what an ideal radio would have heard."""

    received: Tensor  # [P, G, M] by antenna
    pilots: Tensor  # [P, G, K]
    noise_variance: Tensor | None  # if known
    gains: Tensor  # [M] or [1], a factor on `received`
    weights: Tensor  # [P, G, 1] or [1], a factor on both
    bin_noise: Tensor | None = None  # [M] that is left in each angular bin

    def factor(self) -> Tensor:
        return self.gains * self.weights


def ramp(pilots: Tensor) -> Tensor:
    """[G, 1] the phase of each slot for one turn a slot. It is zero in the middle of the pilot."""
    slots = torch.arange(pilots.shape[-2]).to(pilots.real)
    return 2 * torch.pi * (slots - slots.mean())[:, None]


def turned(pilots: Tensor, turns: Tensor | float) -> Tensor:
    return pilots * (1j * ramp(pilots) * turns).exp()


def rough_fit(received: Tensor, pilots: Tensor, noise_variance: Tensor | None = None) -> PowerFit:
    return maximum_likelihood(received, pilots, SWEEPS, TOLERANCE, noise_variance)


def log_likelihood(received: Tensor, pilots: Tensor, found: PowerFit | None = None) -> float:
    """At the users' maximum-likelihood powers."""
    found = found or rough_fit(received, pilots)
    covariance = (pilots * found.powers) @ pilots.mH
    covariance.diagonal(0, 1, 2).add_(found.noise_variance)
    misfit = (received.conj() * torch.linalg.solve_ex(covariance, received).result).real.sum()
    return -float(misfit + received.shape[-1] * covariance.slogdet().logabsdet.sum())
