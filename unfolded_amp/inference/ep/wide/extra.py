"""The channel on subcarriers that carried no pilot."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.inference.delays import Delays
from unfolded_amp.numerics.signals import power

EARLIEST = 0.125  # of the range of delays that the pilots tell apart: how early a path may come
LULL = 0.02  # the greatest share of the power in a stretch that long, for the range to end there
AMBIGUOUS = (
    "extra_channel may be wrong between the pilots: the paths fill the range of delays that the "
    "pilots' spacing tells apart, or come early by more than an eighth of it"
)
UNKNOWN = (
    "extra_channel is zero on some subcarriers, since the pilots say nothing of them: they lie "
    "further from a band than it is wide, or the frame has too little structure in delay to use"
)


def on_other_subcarriers(
    indices: Sequence[int], delays: Delays, channel: Tensor, amplitudes: Tensor | None
) -> Tensor:
    """[E, K, M], from the nearest band's atoms [bands, K, M, D], if the `channel` has any."""
    wanted = torch.tensor(indices)
    distance, nearest = (wanted[:, None] - delays.indices).abs().min(1)
    values, known = channel[nearest] * (distance == 0).to(channel)[:, None, None], distance == 0
    if amplitudes is not None:
        turns, left = _turns(power(amplitudes).sum((0, 1, 2)).cpu())
        if left > LULL and ((wanted - delays.indices[0]) % delays.step).any():
            warnings.warn(AMBIGUOUS, InputWarning, stacklevel=2)
        for band, own in zip(delays.bands, amplitudes, strict=True):
            within = distance <= delays.step * band.offsets[-1]
            mine = torch.isin(nearest, band.positions) & within & ~known
            offsets = (wanted[mine] - delays.indices[band.positions[0]]).double() / delays.step
            atoms = torch.exp(-2j * torch.pi * turns[:, None] * offsets).to(own)
            values[mine], known = (own @ atoms).movedim(-1, 0).to(values), known | mine
    if not known.all():
        warnings.warn(UNKNOWN, InputWarning, stacklevel=2)
    return values


def _turns(profile: Tensor) -> tuple[Tensor, Tensor]:
    """Each atom's phase step in turns, and the share of the power just before the range's end.

    A whole turn more or less shows only between the pilots. Delays are positive but for a small
    error of timing, so the range ends at the last lull.
    """
    count, width = len(profile), max(int(EARLIEST * len(profile)), 1)
    shares = profile[-2 * width :].unfold(0, width, 1).sum(-1) / profile.sum().clamp_min(1e-300)
    last = (shares <= 2 * shares.min()).nonzero()[-1, 0]
    places = torch.arange(count, dtype=torch.float64)
    return places / count - (places >= count - width + last).double(), shares.min()
