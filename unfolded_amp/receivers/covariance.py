"""Activity detection from sample covariances (Haghighatshoar, Jung and Caire, arXiv:1803.02288)."""

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.linear import lmmse
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.base import each_trial
from unfolded_amp.receivers.screened import Screened, ScreenSettings

MIN_NOISE = 1e-7  # of the signal's power


class CovarianceSettings(ScreenSettings):
    iterations: PositiveInt = 30  # sweeps over the users
    tolerance: NonNegativeFloat = 5e-3  # on the relative change of the powers and the noise
    # A user is active if its power is this far above zero, and this near the typical user's.
    standard_errors: PositiveFloat = 2.5
    dynamic_range_db: PositiveFloat = 17.0


class Covariance(Screened):
    """Maximum likelihood for each user's power, jointly over subcarriers, then LMMSE.

    Model: each user's entries are independent CN(0, its power), and a silent user's power is 0.
    Assumes: many antennas or subcarriers, and powers within `dynamic_range_db`. Any array
        serves. It is told nothing: the noise is estimated too.
    Settings: `CovarianceSettings`; chiefly `standard_errors` and `dynamic_range_db`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = CovarianceSettings
    settings: CovarianceSettings

    def solve(self, received: Received, pilots: Pilots) -> Estimate:
        return each_trial(self._estimate_trial, received, pilots)

    def load_kernels(self) -> None:
        ones = torch.ones(1, 2, 2, dtype=torch.complex128)
        maximum_likelihood(ones, ones, iterations=1, tolerance=0.0)

    @torch.no_grad()
    def _estimate_trial(self, received: Tensor, pilots: Tensor) -> Estimate:
        (y, signal_unit), (s, pilot_unit) = normalise(received), normalise(pilots)
        y, s = (each[0].cpu().to(torch.complex128) for each in (y, s))
        powers, noise, sweeps, status = maximum_likelihood(
            y, s, self.settings.iterations, self.settings.tolerance
        )
        # Above 1 when both tests are passed.
        significance = _standard_scores(y, s, powers, noise) / self.settings.standard_errors
        typical = powers.square().sum() / powers.sum().clamp_min(MIN_NOISE)
        floor = (typical * 10 ** (-self.settings.dynamic_range_db / 10)).clamp_min(MIN_NOISE)
        score = torch.minimum(significance, powers / floor)
        active = score > 1
        # All the powers, not the detected users' alone: LMMSE then hedges on the doubtful ones.
        channel = like(lmmse(s, y, powers, noise), received) * (signal_unit / pilot_unit)
        return Estimate(
            active=active[None],
            score=score[None].to(received.real.dtype),
            channel=channel,
            slots=torch.tensor([received.shape[-2]]),
            status=torch.tensor([status]),
            iterations=torch.tensor([sweeps]),
            detections={},
        ).map(lambda tensor: tensor.to(received.device))


def maximum_likelihood(
    received: Tensor, pilots: Tensor, iterations: int, tolerance: float
) -> tuple[Tensor, Tensor, int, Status]:
    """The users' powers and the noise of one frame, the sweeps taken, and how they ended."""
    from unfolded_amp.kernels.coordinate_descent import sweep  # Numba is slow to import

    sample = received @ received.mH / received.shape[-1]
    by_user = pilots.mT.contiguous().numpy()
    powers = torch.zeros(pilots.shape[-1], dtype=torch.float64)
    noise, random = torch.tensor(0.5, dtype=torch.float64), np.random.default_rng(0)
    for done in range(1, iterations + 1):
        before, inverse = powers.clone(), _inverse(pilots, powers, noise)
        sweep(
            by_user,
            sample.numpy(),
            inverse.numpy(),
            powers.numpy(),
            random.permutation(len(powers)),
        )
        # The noise is one more coordinate, moved by the fixed point of its gradient.
        ratio = power(inverse @ received).mean(-1).sum() / inverse.diagonal(0, 1, 2).real.sum()
        old_noise, noise = noise, (noise * ratio).clamp_min(MIN_NOISE)
        change = (powers - before).abs().sum() + (noise - old_noise).abs()
        if change <= tolerance * (powers.sum() + noise) and noise > 0.9 * old_noise:
            return powers, noise, done, Status.CONVERGED
    return powers, noise, done, Status.MAX_ITERATIONS


def _inverse(pilots: Tensor, powers: Tensor, noise: Tensor) -> Tensor:
    covariance = (pilots * powers) @ pilots.mH + noise * torch.eye(pilots.shape[-2])
    return torch.linalg.inv(covariance).contiguous()


def _standard_scores(received: Tensor, pilots: Tensor, powers: Tensor, noise: Tensor) -> Tensor:
    """Each power over the standard error that it would have if the user were silent."""
    inverse = _inverse(pilots, powers, noise)
    whitened = inverse @ pilots
    expected = (pilots.conj() * whitened).real.sum(-2)  # [P, K]
    alone = expected / (1 - expected * powers).clamp_min(1e-9)  # with the user's own power left out
    return powers * (received.shape[-1] * alone.square().sum(0)).sqrt()
