"""Scores each estimate against its truth: the row that a store keeps of a trial."""

import json
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.metrics.own import Values, by_detector, ratios
from unfolded_amp.metrics.standard import Truth, nmse, p_false_alarm, p_miss, user_nmse

LARGEST = 1e30  # stands for an infinite score in a summary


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
    signature: Sequence[float]  # of the received signal
    user_nmse: Sequence[bytes]  # each active user's
    score_size: Sequence[int]  # the bytes of each of the next
    active_scores: Sequence[bytes]  # each user's, as it is
    silent_scores: Sequence[bytes]
    own: Sequence[Values] = ()  # the user's metrics, if there are any
    steps: Sequence[tuple[int, str]] = ()  # with convergence: the last, and those before as JSON

    @property
    def size(self) -> int:
        return len(self.misses)

    def first(self, count: int) -> "Trials":
        return Trials._make(column[:count] for column in self)

    def after(self, count: int) -> "Trials":
        return Trials._make(column[count:] for column in self)

    def users(self) -> np.ndarray:
        """How many are active and silent, [2, trials]."""
        sizes = [list(map(len, each)) for each in (self.active_scores, self.silent_scores)]
        return np.asarray(sizes) // np.asarray(self.score_size)

    def scores(self) -> list[np.ndarray]:
        """Those of the active users, trial after trial, and those of the silent ones."""

        def joined(column: Sequence[bytes]) -> np.ndarray:
            runs = groupby(zip(self.score_size, column, strict=True), itemgetter(0))
            parts = [np.frombuffer(b"".join(x for _, x in run), f"<f{size}") for size, run in runs]
            return np.concatenate(parts, dtype=float)

        return [joined(self.active_scores), joined(self.silent_scores)]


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


def scored(
    estimate: Estimate, truth: Frame | Truth, seconds: float = 0.0, home: np.ndarray | None = None
) -> Trials:
    """For a batch with one batch axis. `home` [K, M] marks the links to users' own sites."""
    require_same_shapes(estimate, truth)
    broken = ~estimate.channel.isfinite().flatten(1).all(1)  # scored as a diverged trial's zeros
    estimate = estimate._replace(
        channel=estimate.channel.masked_fill(broken[:, None, None, None], 0)
    )
    status = estimate.status.masked_fill(broken | estimate.score.isnan().any(1), Status.DIVERGED)
    named = {
        name: torch.stack([p_miss(each, truth)[0], p_false_alarm(each, truth)[0]], -1).tolist()
        for name, each in by_detector(estimate).items()
    }
    frames, accepted, active = range(len(broken)), estimate.active.bool(), truth.active.numpy()
    missed, false = zip(*named.pop(""), strict=True)
    error, energy = at_home = nmse(estimate, truth)
    if home is not None and not home.all():
        at_home = nmse(estimate, truth, torch.from_numpy(home))
    user_errors, _, each_user = zip(*ratios(*user_nmse(estimate, truth)), strict=True)
    score = estimate.score.double()
    size = 4 if ((score.float() == score) | score.isnan()).all() else 8  # which loses nothing
    exact = score.numpy(force=True).astype(f"<f{size}")
    score = score.nan_to_num(posinf=LARGEST, neginf=-LARGEST)
    return Trials(
        missed,
        false,
        [json.dumps({name: counts[i] for name, counts in named.items()}) for i in frames],
        error.tolist(),
        energy.tolist(),
        user_errors,
        (at_home[0] / at_home[1]).where(at_home[1] > 0, 0).tolist(),
        estimate.iterations.tolist(),
        estimate.slots.tolist(),
        status.tolist(),
        [seconds / len(frames) for _ in frames],
        score.where(accepted, torch.inf).amin(1).tolist(),
        score.where(~accepted, -torch.inf).amax(1).tolist(),
        signature(truth) if isinstance(truth, Frame) else [0.0 for _ in frames],
        each_user,
        [size for _ in frames],
        [exact[i, active[i]].tobytes() for i in frames],
        [exact[i, ~active[i]].tobytes() for i in frames],
    )


def signature(frame: Frame) -> list[float]:
    """A number by which to know each frame again. Unlike its power, it shows a turn of phase."""
    parts = torch.view_as_real(frame.received.to(torch.complex128)).flatten(1)
    return (parts.abs() @ torch.linspace(0, 1, parts.shape[1], dtype=parts.dtype)).tolist()
