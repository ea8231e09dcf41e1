"""Frequency offsets: one that all users share, and one of each user's own."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.radio.fault import PRIORS, Signal, turned
from unfolded_amp.inference.radio.residual import Residual
from unfolded_amp.inference.radio.search import search

ENOUGH = 7.0  # nats: false users hide much of an offset, and a false one does next to no harm
STEP = 0.8  # of Newton's, since all users are moved at once
REACH = 0.3  # turns over the whole pilot, within which that step holds


class Offsets(NamedTuple):
    """In turns a slot. They are undone by turning the pilots as the radios did."""

    common: float
    own: Tensor  # [K]

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        if residual.problem.pilots.shape[1] < 2:
            return None
        now = before or cls(0.0, torch.zeros_like(residual.problem.pilots.real[0, 0]))
        moved = now._moved(residual)
        if not residual.has_bins():
            common, own = search(residual)
            if common or own.any():
                return cls((now.common + common + 0.5) % 1 - 0.5, now.own + own)
        return moved if moved.common or moved.own.any() else None

    def _moved(self, residual: Residual) -> Self:
        if not len(users := residual.users[residual.found]):
            return self
        (step, information), reach = _newton(residual), REACH / residual.problem.pilots.shape[1]
        estimates = self.common + self.own[users] + step.clamp(-reach, reach)
        mean, deviations = _pooled(estimates, information)
        own = torch.zeros_like(self.own)
        if deviations.any():
            # A candidate that is in doubt keeps its offset, which may yet confirm it.
            kept = (self.own + self.common - mean) * (self.own != 0)
            own[residual.users] = kept[residual.users]
            own[users] = own[users].lerp(deviations, STEP)
        return type(self)(mean, own)

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(pilots=turned(signal.pilots, self.common + self.own))

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        return {"common_offset": self.own.new_tensor(self.common), "frequency_offsets": self.own}


def _pooled(estimates: Tensor, information: Tensor) -> tuple[float, Tensor]:
    """Their mean and their deviations from it, under a normal prior. Each must pay for itself."""
    variances = pad(PRIORS, (1, 0)).to(information)[:, None]
    weights = 1 / (1 / information + variances)
    means = weights @ estimates / weights.sum(1)
    means = means * (means.square() * weights.sum(1) / 2 > ENOUGH)
    misfit = weights * (estimates - means[:, None]).square() - weights.log()
    costs = ENOUGH * ((means != 0).int() + (variances[:, 0] > 0).int())
    best = (misfit.sum(1) / 2 + costs).argmin()
    return float(means[best]), (estimates - means[best]) * weights[best] * variances[best]


def _newton(residual: Residual) -> tuple[Tensor, Tensor]:
    """For each user that was found, Fisher's step in its offset, and the information on it."""
    (gradient, information), slots = residual.ramp_score(), residual.problem.pilots.shape[1]
    information = information.clamp_min(1e-9)
    # A ramp in amplitude is no radio's fault, so it shows how far chance moves such a gradient.
    # That is further than Σ expects, if a channel is alike across antennas or subcarriers.
    dispersion = (gradient.real.square() / information).mean().clamp_min(1)
    return gradient.imag / information / slots, information * slots**2 / dispersion
