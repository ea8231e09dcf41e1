"""A known noise variance that the frame refutes."""

import math
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from unfolded_amp.inference.radio.fault import EVIDENCE, Signal, log_likelihood, rough_fit
from unfolded_amp.inference.radio.residual import Residual, independent_columns
from unfolded_amp.numerics.signals import power

FAR = 3.0  # a ratio of variances


@dataclass(frozen=True)
class WrongNoise:
    """It is undone by estimating the noise after all."""

    given: Tensor  # in the units of the frame as it was heard

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        if before or (given := residual.problem.noise_variance) is None:
            return before
        assert residual.signal.noise_variance is not None
        subcarriers, slots, users = residual.problem.pilots.shape
        if 4 * subcarriers * slots**2 < users:  # too few covariances to tell noise from a crowd
            return None
        if residual.has_bins():
            refuted = bool(residual.active.noise_ratio.min() > FAR)
        else:
            refuted = _another_fits_better(residual, given)
        return cls(residual.signal.noise_variance) if refuted else None

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(noise_variance=None)

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        excess = 10 * (noise / self.given.clamp_min(1e-30)).log10()
        return {"noise_excess_db": excess * (excess.abs() > 10 * math.log10(FAR))}


def _another_fits_better(residual: Residual, given: Tensor) -> bool:
    """False users take up any excess, so only a fit without the given variance can tell."""
    sites = residual.problem.received.unflatten(-1, (len(residual.noise_variance), -1))
    quietest = int(power(sites).mean((0, 1, 3)).argmin())
    users = residual.users[residual.variance[:, quietest, 0] > 0]
    received, pilots = sites[:, :, quietest], residual.problem.pilots[..., users]
    free = rough_fit(received, pilots)
    if given / FAR < free.noise_variance < given * FAR:
        return False
    known = rough_fit(received, pilots, given)
    gained = log_likelihood(received, pilots, free) - log_likelihood(received, pilots, known)
    gained *= independent_columns(received.flatten(0, 1)) / received.shape[-1]
    spared = int(known.powers.count_nonzero() - free.powers.count_nonzero())  # a nat each, by AIC
    return gained + spared > EVIDENCE
