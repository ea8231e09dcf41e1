"""Maximum likelihood for the users' powers, if every antenna hears a user equally well."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.gaussian import MIN_NOISE
from unfolded_amp.numerics.linear import fewest_columns
from unfolded_amp.numerics.signals import power

# With few samples of each slot, every fitted power soaks up about this many entries' worth of
# noise, and plain maximum likelihood would end with none. Both numbers are from simulations.
SOAKED_ENTRIES, FEW_SAMPLES = 4.5, 32


class PowerFit(NamedTuple):
    powers: Tensor  # [..., K]
    noise_variance: Tensor  # [...], as are the rest
    sweeps: Tensor
    converged: Tensor


@torch.no_grad()
def maximum_likelihood(
    received: Tensor,
    pilots: Tensor,
    sweeps: int,
    tolerance: float,
    noise_variance: Tensor | None = None,
) -> PowerFit:
    """By coordinate descent on frames [..., P, G, M], in double precision, with unit pilots."""
    from unfolded_amp.kernels.coordinate_descent import sweep  # Numba is slow to import

    device, (*batch, subcarriers, slots, antennas) = received.device, received.shape
    received, pilots = (each.cpu()[None].flatten(0, -4) for each in (received, pilots))
    samples = _planes(fewest_columns(received / antennas**0.5), -3)
    columns, random = _planes(pilots.movedim(-1, 1), -2), np.random.default_rng(0)
    level = power(received).mean((1, 2, 3)).numpy()
    level, told = np.where(level == 0, 1, level), noise_variance is not None
    known = 0 if noise_variance is None else noise_variance.cpu().numpy()
    least = np.maximum(known, MIN_NOISE * level)
    soaked = SOAKED_ENTRIES / (1 + subcarriers * antennas / FEW_SAMPLES) / received[0].numel()
    powers, noise = np.zeros(columns.shape[:2]), np.maximum(level / 2, least)
    done, converged = np.zeros(len(noise), int), np.zeros(len(noise), bool)
    while len(left := np.flatnonzero(~converged & (done < sweeps))):
        before, order = noise[left], random.permutation(pilots.shape[-1])
        planes = _planes(_inverse(pilots, powers[left], before), -3)
        each = zip(left, planes, strict=True)
        moved = np.array([sweep(columns[b], samples[b], own, powers[b], order) for b, own in each])
        # The noise is one more coordinate, moved by the fixed point of its gradient.
        inverse = torch.complex(*torch.from_numpy(planes).unbind(2))[..., :slots]
        trace = planes[:, :, 0].diagonal(0, 2, 3).mean((1, 2))
        ratio = power(inverse @ received).mean((1, 2, 3)).numpy() / trace
        ratio *= 1 + soaked * np.count_nonzero(powers[left], 1)
        # A known one is approached from above too, so that the strong users are found first.
        now = np.maximum(before * (ratio.clip(max=0.5) if told else ratio), least[left])
        ended = (moved + abs(now - before) * trace <= tolerance) & (now > 0.9 * before)
        noise[left], done[left], converged[left] = now, done[left] + 1, ended
        if ended.any():
            received, pilots = received[~ended], pilots[~ended]
    found = map(torch.from_numpy, (powers, least if told else noise, done, converged))
    return PowerFit(*(each.view((*batch, *each.shape[1:])).to(device) for each in found))


def load_kernel() -> None:
    ones = torch.ones(1, 2, 2, dtype=torch.complex128)
    maximum_likelihood(ones, ones, sweeps=1, tolerance=0.0)


def _inverse(pilots: Tensor, powers: np.ndarray, noise: np.ndarray) -> Tensor:
    users = np.flatnonzero(powers.any(0))
    some = pilots.index_select(-1, torch.from_numpy(users))
    covariance = (some * torch.from_numpy(powers[:, None, None, users])) @ some.mH
    covariance.diagonal(0, 2, 3).add_(torch.from_numpy(noise[:, None, None]))
    inverse = torch.linalg.inv(covariance)
    return (inverse + inverse.mH) / 2


def _planes(values: Tensor, axis: int) -> np.ndarray:
    from unfolded_amp.kernels.coordinate_descent import PAD

    planes = torch.stack([values.real, values.imag], axis)
    return pad(planes, (0, -planes.shape[-1] % PAD)).contiguous().numpy()
