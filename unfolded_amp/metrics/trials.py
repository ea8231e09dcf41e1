"""Scores each estimate against its truth: the row that a store keeps of a trial."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.metrics.own import Values, by_detector
from unfolded_amp.numerics.signals import power

SCORE_BINS_PER_UNIT = 32  # of asinh(score): fine near zero, and few bins for any range
SCORE_BIN = np.dtype("<i2")


class Truth(NamedTuple):
    """The fields of a frame that a score needs."""

    channel: Tensor
    active: Tensor


class Trials(NamedTuple):
    """A column for each thing that is kept of a trial."""

    misses: Sequence[int]  # of the decisions in `active`
    false_alarms: Sequence[int]
    detections: Sequence[str]  # JSON: those two for each named detector
    squared_error: Sequence[float]  # the mean over the channel's entries
    channel_power: Sequence[float]
    user_errors: Sequence[float]  # the sum of the active users' errors, each over its power
    home_error: Sequence[float]  # the error over the power, on the links to home sites
    iterations: Sequence[int]
    slots: Sequence[int]
    status: Sequence[int]
    seconds: Sequence[float]  # in the receiver, on one thread
    lowest_accepted: Sequence[float]  # score
    highest_rejected: Sequence[float]
    active_scores: Sequence[bytes]  # each user's bin
    silent_scores: Sequence[bytes]
    own: Sequence[Values] = ()  # the user's metrics, if there are any
    steps: Sequence[tuple[int, str]] = ()  # with convergence: the last, and those before as JSON

    @property
    def size(self) -> int:
        return len(self.misses)

    def first(self, count: int) -> "Trials":
        return Trials._make(column[:count] for column in self)


def require_same_shapes(estimate: Estimate, truth: Frame | Truth) -> None:
    """Tensors of other shapes might broadcast, and give a wrong score without a word."""
    decisions = {"active": estimate.active}
    decisions |= {f"detections[{name!r}]": each for name, each in estimate.detections.items()}
    shapes = {name: (each, truth.active.shape) for name, each in decisions.items()}
    shapes["score"] = estimate.score, truth.active.shape
    shapes["channel"] = estimate.channel, truth.channel.shape
    for name in ("slots", "status", "iterations"):
        shapes[name] = estimate._asdict()[name], truth.active.shape[:-1]
    for name, (tensor, shape) in shapes.items():
        if tensor.shape != shape:
            raise InputError(
                f"estimate.{name} is {list(tensor.shape)}, but the frame calls for {list(shape)}"
            )
        if name in decisions and (tensor != tensor.bool()).any():
            raise InputError(f"estimate.{name} must hold true or false for each user")


def misses(estimate: Estimate, truth: Frame | Truth) -> Tensor:
    return (truth.active & ~estimate.active).sum(-1)


def false_alarms(estimate: Estimate, truth: Frame | Truth) -> Tensor:
    return (estimate.active & ~truth.active).sum(-1)


def scored(
    estimate: Estimate, truth: Frame | Truth, seconds: float = 0.0, home: np.ndarray | None = None
) -> Trials:
    """For a batch with one batch axis. `home` [K, M] marks the links to users' own sites."""
    require_same_shapes(estimate, truth)
    broken = ~estimate.channel.isfinite().flatten(1).all(1)  # scored as a diverged trial's zeros
    channel = estimate.channel.masked_fill(broken[:, None, None, None], 0)
    status = estimate.status.masked_fill(broken | estimate.score.isnan().any(1), Status.DIVERGED)
    named = {
        name: torch.stack([misses(each, truth), false_alarms(each, truth)], -1).tolist()
        for name, each in by_detector(estimate).items()
    }
    frames, accepted, active = range(len(channel)), estimate.active.bool(), truth.active.numpy()
    score = estimate.score.double().nan_to_num(posinf=1e30, neginf=-1e30)
    bins = (score.asinh() * SCORE_BINS_PER_UNIT).floor().numpy(force=True).astype(SCORE_BIN)
    both = channel - truth.channel, truth.channel
    error, energy = (power(each.to(torch.complex128)) for each in both)
    at_home = 1 if home is None else torch.from_numpy(home)
    missed, false = zip(*named.pop(""), strict=True)
    return Trials(
        missed,
        false,
        [json.dumps({name: counts[i] for name, counts in named.items()}) for i in frames],
        error.mean((1, 2, 3)).tolist(),
        energy.mean((1, 2, 3)).tolist(),
        _shares(error.sum((1, 3)), energy.sum((1, 3))).sum(1).tolist(),
        _shares(*((each.sum(1) * at_home).sum((1, 2)) for each in (error, energy))).tolist(),
        estimate.iterations.tolist(),
        estimate.slots.tolist(),
        status.tolist(),
        [seconds / len(frames) for _ in frames],
        score.where(accepted, torch.inf).amin(1).tolist(),
        score.where(~accepted, -torch.inf).amax(1).tolist(),
        [bins[i, active[i]].tobytes() for i in frames],
        [bins[i, ~active[i]].tobytes() for i in frames],
    )


def _shares(error: Tensor, energy: Tensor) -> Tensor:
    return (error / energy).where(energy > 0, 0)
