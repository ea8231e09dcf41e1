"""A metric: a function of an estimate and its frame that gives a number, or a ratio, a trial."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame

USER_VALUE = np.dtype("<f4")


class Value(NamedTuple):
    """A metric in one trial."""

    part: float
    whole: float | None = None  # of a ratio
    users: bytes | None = None  # each one's own ratio, for those whose whole is not zero


Values = dict[tuple[str, str], Value]  # of one trial, by the metric's key and the detector


class Metric(NamedTuple):
    name: str
    key: str  # in a store: its name and a digest of its code
    function: Callable[[Estimate, Frame], Any] | None = None  # without one, its values are given

    def of(self, estimate: Estimate, frame: Frame) -> list[Value]:
        """It gets copies, since it may write to them."""
        assert self.function
        given = self.function(estimate.map(torch.clone), Frame(*map(torch.clone, frame)))
        count, users = frame.active.shape
        if isinstance(given, tuple) and len(given) == 2 and _array(given[0]).ndim:
            part = self._checked(given[0], (count,), (count, users))
            whole = self._checked(given[1], part.shape, ())
            if not (whole >= 0).all():
                raise InputError(
                    f"the metric {self.name} must not divide by less than zero, or NaN"
                )
            return ratios(part, whole)
        return [Value(each) for each in self._checked(given, (count,)).tolist()]

    def _checked(self, given: Any, *shapes: tuple[int, ...]) -> np.ndarray:
        values = _array(given)
        if values.shape not in shapes or values.dtype.kind not in "biuf":
            raise InputError(
                f"the metric {self.name} must return a real number for each frame, "
                f"{list(shapes[0])}, or a pair (part, whole) that are both [B] or both [B, K], "
                f"not {values.dtype} {list(values.shape)}"
            )
        return values.astype(float)


def _array(given: Any) -> np.ndarray:
    if torch.is_tensor(given):
        return np.asarray(
            (given.double() if given.is_floating_point() else given).numpy(force=True)
        )
    try:
        return np.asarray(given)
    except (ValueError, RuntimeError):  # of uneven lengths
        return np.array(None)


def ratios(part: Any, whole: Any) -> list[Value]:
    """From [B] or [B, K]. A user whose whole is zero does not count."""
    part, whole = np.broadcast_arrays(np.asarray(part, float), np.asarray(whole, float))
    if part.ndim == 1:
        return list(map(Value, part.tolist(), whole.tolist()))
    counted = (
        (ours[all_of > 0], all_of[all_of > 0]) for ours, all_of in zip(part, whole, strict=True)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return [
            Value(float(a.sum()), float(b.sum()), (a / b).astype(USER_VALUE).tobytes())
            for a, b in counted
        ]


def by_detector(estimate: Estimate) -> dict[str, Estimate]:
    """With each one's decisions as `active`; "" for the estimate as it is."""
    decisions = estimate.detections | {"": estimate.active}
    return {name: estimate._replace(active=each.bool()) for name, each in decisions.items()}


def measured(
    metrics: Sequence[Metric], estimate: Estimate, frame: Frame, given: Mapping[str, list[Value]]
) -> list[Values]:
    columns = {
        (metric.key, detector): metric.of(each, frame) if metric.function else given[metric.name]
        for metric in metrics
        for detector, each in by_detector(estimate).items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
