"""Maximum likelihood for the users' powers, if every antenna hears a user equally well."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.gaussian import MIN_NOISE
from unfolded_amp.numerics.signals import power

# With few samples of each slot, every fitted power soaks up about this many entries' worth of
# noise, and plain maximum likelihood would end with none. Both numbers are from simulations.
SOAKED_ENTRIES, FEW_SAMPLES = 4.5, 32


class PowerFit(NamedTuple):
    powers: Tensor  # [K]
    noise_variance: Tensor
    sweeps: int
    converged: bool


@torch.no_grad()
def maximum_likelihood(
    received: Tensor,
    pilots: Tensor,
    sweeps: int,
    tolerance: float,
    noise_variance: Tensor | None = None,
) -> PowerFit:
    """By coordinate descent on one frame, in double precision, with pilots of unit power."""
    from unfolded_amp.kernels.coordinate_descent import sweep  # Numba is slow to import

    slots = pilots.shape[-2]
    device, received, pilots = received.device, received.cpu(), pilots.cpu()
    # No more vectors than slots are needed for the same sample covariance.
    samples = torch.linalg.qr(received.mH / received.shape[-1] ** 0.5).R.mH
    arrays = _planes(pilots.permute(2, 0, 1), -2), _planes(samples, -3)
    powers, random = pilots.real.new_zeros(pilots.shape[-1]), np.random.default_rng(0)
    level = float(power(received).mean()) or 1.0
    known = 0.0 if noise_variance is None else max(float(noise_variance), MIN_NOISE * level)
    noise, done, converged = max(level / 2, known), 0, False
    soaked = SOAKED_ENTRIES / (1 + received[:, 0].numel() / FEW_SAMPLES) / received.numel()
    while done < sweeps and not converged:
        planes = _planes(_inverse(pilots, powers, noise), -3)
        moved = sweep(*arrays, planes, powers.numpy(), random.permutation(len(powers)))
        # The noise is one more coordinate, moved by the fixed point of its gradient.
        inverse = torch.complex(*torch.from_numpy(planes).unbind(1))[..., :slots]
        trace = float(inverse.diagonal(0, 1, 2).real.mean())
        ratio = float(power(inverse @ received).mean()) / trace
        ratio *= 1 + soaked * int(powers.count_nonzero())
        # A known one is approached from above too, so that the strong users are found first.
        before, ratio = noise, min(ratio, 0.5) if known else ratio
        noise = max(noise * ratio, known, MIN_NOISE * level)
        moved += abs(noise - before) * trace
        done, converged = done + 1, moved <= tolerance and noise > 0.9 * before
    return PowerFit(
        powers.to(device), powers.new_tensor(known or noise).to(device), done, converged
    )


def load_kernel() -> None:
    ones = torch.ones(1, 2, 2, dtype=torch.complex128)
    maximum_likelihood(ones, ones, sweeps=1, tolerance=0.0)


def _inverse(pilots: Tensor, powers: Tensor, noise: float) -> Tensor:
    users = powers.nonzero()[:, 0]
    some = pilots.index_select(-1, users)
    identity = torch.eye(pilots.shape[-2], dtype=powers.dtype)
    inverse = torch.linalg.inv((some * powers[users]) @ some.mH + noise * identity)
    return (inverse + inverse.mH) / 2


def _planes(values: Tensor, axis: int) -> np.ndarray:
    from unfolded_amp.kernels.coordinate_descent import PAD

    planes = torch.stack([values.real, values.imag], axis)
    return pad(planes, (0, -planes.shape[-1] % PAD)).contiguous().numpy()
