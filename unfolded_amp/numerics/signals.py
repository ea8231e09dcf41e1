"""Small operations on complex tensors that every part shares."""

import torch
from torch import Tensor


def power(values: Tensor) -> Tensor:
    """|z|², without `abs`, whose gradient is NaN near zero."""
    return values.real.square() + values.imag.square()


def correlations(pilots: Tensor, signal: Tensor) -> Tensor:
    """‖sᴴY‖² for each user, [..., K], from pilots [..., G, K] and a signal [..., G, M]."""
    return power(pilots.mH @ signal).sum(-1)


def energy_along(pilots: Tensor, signal: Tensor) -> Tensor:
    """The same for pilots of unit length: the signal's energy in each one's direction."""
    return correlations(pilots, signal) / power(pilots).sum(-2).clamp_min(1e-12)


def to_angular(values: Tensor) -> Tensor:
    """From antennas to angular bins along the last axis, (12)."""
    return torch.fft.ifft(values, norm="ortho")


def to_antennas(values: Tensor) -> Tensor:
    """The inverse of `to_angular`."""
    return torch.fft.fft(values, norm="ortho")


def normalise(values: Tensor) -> tuple[Tensor, Tensor]:
    """Scale each trial to unit mean power; return it and its former RMS, [..., 1, 1, 1].

    Receivers work in these units, so that their floors and thresholds suit any caller's.
    An all-zero trial stays as it is, with an RMS of 1.
    """
    axes = (-3, -2, -1)
    values = values.contiguous()  # or the rounding of the sums would depend on the layout
    # Divide by the peak first: squares of physical units can leave the range of float32.
    peak = values.detach().abs().amax(axes, keepdim=True)
    silent = peak == 0
    peak = peak.masked_fill(silent, 1)
    rms = peak * power(values / peak).mean(axes, keepdim=True).masked_fill(silent, 1).sqrt()
    return values / rms, rms
