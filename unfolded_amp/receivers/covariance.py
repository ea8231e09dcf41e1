"""Activity detection from sample covariances (Haghighatshoar, Jung and Caire, arXiv:1803.02288)."""

from functools import partial

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.cavity import Likelihood, leave_out
from unfolded_amp.inference.covariance import (
    PowerFit,
    load_kernel,
    maximum_likelihood,
)
from unfolded_amp.inference.gaussian import MIN_NOISE, posterior
from unfolded_amp.numerics.linear import lmmse
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import even_noise, normalise
from unfolded_amp.numerics.threshold import fitted_threshold
from unfolded_amp.receivers.base import each_trial
from unfolded_amp.receivers.screened import Screened, ScreenSettings


class CovarianceSettings(ScreenSettings):
    iterations: PositiveInt = 30  # sweeps over the users
    tolerance: NonNegativeFloat = 5e-3  # on the relative change of the covariance
    # A user is active if its power is this far above zero; by default, fitted to each frame.
    standard_errors: PositiveFloat | None = None
    dynamic_range_db: PositiveFloat | None = None  # if set, also this near the typical user's


class Covariance(Screened):
    """Maximum likelihood for each user's power, jointly over subcarriers, then LMMSE.

    Model: each user's entries are independent CN(0, its power), and a silent user's power is 0.
    Assumes: many antennas or subcarriers. Any gains and any array serve, but several sites count
        as one. It estimates the `noise_variance` unless that is known.
    Settings: `CovarianceSettings`; chiefly `standard_errors` and `dynamic_range_db`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = CovarianceSettings
    settings: CovarianceSettings
    overrules_noise = True

    def estimate(
        self, received: Received, pilots: Pilots, noise_variance: Tensor | None = None
    ) -> Estimate:
        told = {} if noise_variance is None else {"noise_variance": noise_variance}
        return self.wrap(partial(self.solve, **told), received, pilots)

    def solve(self, received: Received, pilots: Pilots, **told: Tensor) -> Estimate:
        return each_trial(self._estimate_trial, received, pilots, **told)

    def load_kernels(self) -> None:
        load_kernel()

    @torch.no_grad()
    def _estimate_trial(
        self, received: Tensor, pilots: Tensor, noise_variance: Tensor | None = None
    ) -> Estimate:
        y, s = (each.cpu().to(torch.complex128) for each in (received, pilots))
        if noise_variance is not None:
            y, s, noise_variance = even_noise(y, s, noise_variance.cpu().double())
        (y, signal_unit), (s, pilot_unit) = normalise(y[0]), normalise(s[0])
        noise = None if noise_variance is None else noise_variance[0] / signal_unit.squeeze() ** 2
        found = self._fit_powers(y, s, noise)
        score = self._scores(y, s, found, noise)
        # All the powers, not the detected users' alone: LMMSE then hedges on the doubtful ones.
        channel = lmmse(s, y, found.powers, found.noise_variance) * (signal_unit / pilot_unit)
        return Estimate(
            active=score[None] > 1,
            score=score[None].to(received.real.dtype),
            channel=like(channel[None], received),
            slots=torch.tensor([received.shape[-2]]),
            status=torch.tensor([Status.CONVERGED if found.converged else Status.MAX_ITERATIONS]),
            iterations=found.sweeps[None],
            detections={},
        ).map(lambda tensor: tensor.to(received.device))

    def _fit_powers(self, received: Tensor, pilots: Tensor, noise: Tensor | None) -> PowerFit:
        settings = self.settings
        return maximum_likelihood(received, pilots, settings.iterations, settings.tolerance, noise)

    def _scores(
        self, received: Tensor, pilots: Tensor, found: PowerFit, noise: Tensor | None
    ) -> Tensor:
        """Above 1 for a user that passes every test."""
        alone, powers = _each_alone(received, pilots, found), found.powers
        score = powers / alone.standard_error()
        threshold = self.settings.standard_errors or fitted_threshold(
            score.numpy(), float(alone.samples().median())
        )
        score = score / threshold
        # Many small powers soak up the noise and so shrink every standard error. A user must
        # stand out also once they are gone.
        while self.settings.standard_errors is None and (kept := score > 1).any():
            again = self._fit_powers(received, pilots[..., kept], noise)
            error = _each_alone(received, pilots[..., kept], again).standard_error()
            retest = again.powers / error / threshold
            score[kept] = score[kept].where(retest > 1, retest)
            if (retest > 1).all():
                break
        if (range_db := self.settings.dynamic_range_db) is not None:
            typical = powers.square().sum() / powers.sum().clamp_min(MIN_NOISE)
            score = score.minimum(powers / (typical * 10 ** (-range_db / 10)).clamp_min(MIN_NOISE))
        return score


def _each_alone(received: Tensor, pilots: Tensor, found: PowerFit) -> Likelihood:
    """Of each user's power [K], with the others' as they were found."""
    variance = found.powers[:, None, None]
    solved = posterior(received, pilots, variance, found.noise_variance[None])
    return Likelihood(*map(Tensor.flatten, leave_out(solved, variance, variance.dtype).likelihood))
