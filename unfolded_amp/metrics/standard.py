"""Our metrics. They are written as a user's are, and `metrics=` takes any of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame
from unfolded_amp.numerics.signals import power


class Truth(NamedTuple):
    """The fields of a frame that these need."""

    channel: Tensor
    active: Tensor


def p_miss(estimate: Estimate, frame: Frame | Truth) -> tuple[Tensor, Tensor]:
    return (frame.active & ~estimate.active).sum(-1), frame.active.sum(-1)


def p_false_alarm(estimate: Estimate, frame: Frame | Truth) -> tuple[Tensor, Tensor]:
    return (estimate.active & ~frame.active).sum(-1), (~frame.active).sum(-1)


def nmse(
    estimate: Estimate, frame: Frame | Truth, links: Tensor | int = 1
) -> tuple[Tensor, Tensor]:
    """The mean error and power of an entry. Only the `links` [K, M] that are marked count."""
    both = estimate.channel - frame.channel, frame.channel
    error, energy = ((_power(each).mean(1) * links).mean((1, 2)) for each in both)
    return error, energy


def user_nmse(estimate: Estimate, frame: Frame | Truth) -> tuple[Tensor, Tensor]:
    """Each active user's own, [B, K]."""
    ours, true = (each.channel.transpose(1, 2)[frame.active] for each in (estimate, frame))
    error, energy = (_power(each).sum((1, 2)) for each in (ours - true, true))
    own = torch.zeros(frame.active.shape, dtype=torch.float64)
    own[frame.active] = (error / energy).where(energy > 0, 0)
    return own, frame.active


def _power(values: Tensor) -> Tensor:
    return power(values.to(torch.complex128))
