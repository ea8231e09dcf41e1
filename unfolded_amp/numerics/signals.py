"""Small operations on complex tensors that every part shares."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_amp.core.array import LINE, AntennaArray


def power(values: Tensor) -> Tensor:
    """|z|², without `abs`, whose gradient is NaN near zero."""
    return values.real.square() + values.imag.square()


def correlations(pilots: Tensor, signal: Tensor) -> Tensor:
    """‖sᴴY‖² for each user, [..., K], from pilots [..., G, K] and a signal [..., G, M]."""
    return power(pilots.mH @ signal).sum(-1)


def energy_along(pilots: Tensor, signal: Tensor) -> Tensor:
    """The same for pilots of unit length: the signal's energy in each one's direction."""
    return correlations(pilots, signal) / power(pilots).sum(-2).clamp_min(1e-12)


def to_angular(values: Tensor, array: AntennaArray | None = None) -> Tensor:
    """From antennas to angular bins along the last axis, (12): a DFT over each panel."""
    return _over_panels(torch.fft.ifftn, values, array or LINE)


def to_antennas(values: Tensor, array: AntennaArray | None = None) -> Tensor:
    """The inverse of `to_angular`."""
    return _over_panels(torch.fft.fftn, values, array or LINE)


def _over_panels(transform: Callable[..., Tensor], values: Tensor, array: AntennaArray) -> Tensor:
    panels = values.unflatten(-1, array.shape(values.shape[-1]))
    if not array.calibrated:
        return values
    return transform(panels, dim=(-2, -1) if array.rows > 1 else -1, norm="ortho").flatten(-4)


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


def even_noise(received: Tensor, pilots: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same channel behind noise of one variance [B], from noise that differs along [B, P]."""
    mean = noise.mean(-1, keepdim=True)
    weight = (mean / noise).where((noise > 0).all(-1, keepdim=True), 1).sqrt()[..., None, None]
    return received * weight, pilots * weight, mean[..., 0]
