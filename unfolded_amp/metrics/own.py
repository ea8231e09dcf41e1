"""A user's own metrics: functions of an estimate and its frame that give a number a trial."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame

Values = dict[tuple[str, str], float]  # of one trial, by the metric's key and the detector


class Metric(NamedTuple):
    name: str
    key: str  # in a store: its name and a digest of its code
    function: Callable[[Estimate, Frame], Any]

    def of(self, estimate: Estimate, frame: Frame) -> list[float]:
        """It gets copies, since it may write to them."""
        given = self.function(estimate.map(torch.clone), Frame(*map(torch.clone, frame)))
        values = np.asarray(given.numpy(force=True) if torch.is_tensor(given) else given)
        if values.shape != (count := len(frame.active),) or values.dtype.kind not in "biuf":
            raise InputError(
                f"the metric {self.name} must return a real number for each frame, [{count}], "
                f"not {values.dtype} {list(values.shape)}"
            )
        return list(map(float, values))


def by_detector(estimate: Estimate) -> dict[str, Estimate]:
    """With each one's decisions as `active`; "" for the estimate as it is."""
    decisions = estimate.detections | {"": estimate.active}
    return {name: estimate._replace(active=each.bool()) for name, each in decisions.items()}


def measured(metrics: Sequence[Metric], estimate: Estimate, frame: Frame) -> list[Values]:
    columns = {
        (metric.key, detector): metric.of(each, frame)
        for metric in metrics
        for detector, each in by_detector(estimate).items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
