"""Scores estimates against the truth, in sums whose size does not grow with the trials."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.evaluation.statistics import (
    Sample,
    binomial_interval,
    decibels,
    ratio_interval_db,
)
from unfolded_amp.numerics.signals import power

SCORE_BINS_PER_UNIT = 32  # of asinh(score): fine near zero, and few bins for any range


class Detection(BaseModel):
    errors: Sample = Sample()  # wrong decisions in a frame
    misses: int = 0

    @classmethod
    def joined(cls, parts: "Sequence[Detection]") -> "Detection":
        errors = Sample.joined([part.errors for part in parts])
        return cls(errors=errors, misses=sum(part.misses for part in parts))


class Truth(NamedTuple):
    """The fields of a frame that a score needs."""

    channel: Tensor
    active: Tensor


class Tally(BaseModel):
    """Everything that is kept of some trials. Tallies add up."""

    detection: dict[str, Detection] = {}  # by detector; "" for the decisions in `active`
    squared_error: Sample = Sample()  # a frame's mean over its entries
    channel_power: Sample = Sample()
    iterations: Sample = Sample()
    slots: Counter[int] = Counter()  # trials by the slots they used
    statuses: Counter[int] = Counter()
    active_scores: Counter[int] = Counter()  # users by the bin of their score
    silent_scores: Counter[int] = Counter()
    seconds: float = 0.0  # in the receiver, on one thread
    user_errors: Sample = Sample()  # a frame's sum of its senders' errors, each over its power
    home_error: Sample = Sample()  # a frame's error over its power, on the links to home sites

    @property
    def trials(self) -> int:
        return self.squared_error.count

    @property
    def detectors(self) -> list[str]:
        """Those that get a row. `active` gets none if it repeats a named one."""
        named = [name for name in self.detection if name]
        own = self.detection.get("", Detection())
        complete = 0 < own.errors.count == self.trials  # format 1 kept the named ones alone
        return named + [""] * (complete and own not in map(self.detection.get, named))

    @classmethod
    def joined(cls, parts: "Sequence[Tally]") -> "Tally":
        def join(values: list[Any]) -> Any:
            if isinstance(values[0], Sample):
                return Sample.joined(values)
            return sum(values[1:], values[0])

        fields = [dict(part) for part in parts]
        sums = {
            name: join([own[name] for own in fields])
            for name in cls.model_fields
            if name != "detection"
        }
        detection = {
            name: Detection.joined([part.detection.get(name, Detection()) for part in parts])
            for name in parts[-1].detection
        }
        return cls(detection=detection, **sums)

    def summary(self, detector: str, fixed_noise: bool = False) -> dict[str, Any]:
        """The measured columns of `results.csv`."""
        active, silent = self.active_scores.total(), self.silent_scores.total()
        users = (active + silent) // self.trials
        errors, misses = self.detection[detector].errors, self.detection[detector].misses
        # A frame that fails outright, as by diverging, loses all its active users.
        pe_low, pe_high = errors.interval(1, burst=max(active / self.trials, 1), ceiling=users)
        success_low, success_high = binomial_interval(self.trials - errors.nonzero, self.trials)
        mse = self.squared_error.mean
        mse_low, mse_high = self.squared_error.interval()
        nmse_low, nmse_high = self._nmse_interval_db(fixed_noise)
        return {
            "trials": self.trials,
            "errors": int(errors.total),
            "erroneous_frames": errors.nonzero,
            "pe": errors.mean / users,
            "pe_low": pe_low / users,
            "pe_high": pe_high / users,
            "p_miss": _ratio(misses, active),
            "p_false_alarm": _ratio(errors.total - misses, silent),
            "success_rate": 1 - errors.nonzero / self.trials,
            "success_rate_low": success_low,
            "success_rate_high": success_high,
            "mse": mse,
            "mse_low": mse_low,
            "mse_high": mse_high,
            "nmse_db": decibels(_ratio(mse, self.channel_power.mean)),
            "nmse_db_low": nmse_low,
            "nmse_db_high": nmse_high,
            "mean_slots": sum(used * count for used, count in self.slots.items()) / self.trials,
            "diverged": self.statuses[Status.DIVERGED],
            "capped": self.statuses[Status.MAX_SLOTS],
            "mean_iterations": self.iterations.mean,
            "unexplained": self.statuses[Status.UNEXPLAINED],
            **self._mean_ratio("user_nmse_db", self.user_errors, active),
            **self._mean_ratio("home_nmse_db", self.home_error, self.channel_power.nonzero),
        }

    def _nmse_interval_db(self, fixed_noise: bool) -> tuple[float, float]:
        """Noise that follows a frame's energy makes the error follow it too.

        Over a fixed noise, the energy is a second source of doubt.
        """
        error, energy = self.squared_error, self.channel_power
        if fixed_noise and error.total and energy.total:
            return ratio_interval_db(error, energy)
        low, high = (decibels(_ratio(end, energy.mean)) for end in error.interval())
        return low, high

    def _mean_ratio(self, name: str, sums: Sample, ratios: int) -> dict[str, float]:
        """In dB, with its interval. It is unknown if an earlier release stored some trials."""
        ends = (sums.mean, *sums.interval()) if sums.count == self.trials else (math.nan,) * 3
        values = (decibels(_ratio(each * self.trials, ratios)) for each in ends)
        return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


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


def tally(
    estimate: Estimate, truth: Frame | Truth, seconds: float = 0.0, home: np.ndarray | None = None
) -> Tally:
    """Score a batch with one batch axis. `home` [K, M] marks the links to users' own sites."""
    require_same_shapes(estimate, truth)
    broken = ~estimate.channel.isfinite().flatten(1).all(1)  # scored as a diverged trial's zeros
    estimate = estimate._replace(
        channel=estimate.channel.masked_fill(broken[:, None, None, None], 0),
        status=estimate.status.masked_fill(broken | estimate.score.isnan().any(1), Status.DIVERGED),
    )
    detection = {
        name: Detection(
            errors=Sample.of((found.bool() != truth.active).sum(-1).tolist()),
            misses=int((truth.active & ~found.bool()).sum()),
        )
        for name, found in (estimate.detections | {"": estimate.active}).items()
    }
    score = estimate.score.double().nan_to_num(posinf=1e30, neginf=-1e30)
    bins = (score.asinh() * SCORE_BINS_PER_UNIT).floor().long()
    both = estimate.channel - truth.channel, truth.channel
    error, energy = (power(each.to(torch.complex128)) for each in both)
    at_home = 1 if home is None else torch.from_numpy(home)
    return Tally(
        detection=detection,
        squared_error=Sample.of(error.mean((1, 2, 3)).tolist()),
        channel_power=Sample.of(energy.mean((1, 2, 3)).tolist()),
        iterations=Sample.of(estimate.iterations.tolist()),
        slots=Counter(estimate.slots.tolist()),
        statuses=Counter(estimate.status.tolist()),
        active_scores=Counter(bins[truth.active].tolist()),
        silent_scores=Counter(bins[~truth.active].tolist()),
        seconds=seconds,
        user_errors=Sample.of(_shares(error.sum((1, 3)), energy.sum((1, 3))).sum(1).tolist()),
        home_error=Sample.of(
            _shares(*((each.sum(1) * at_home).sum((1, 2)) for each in (error, energy))).tolist()
        ),
    )


def _shares(error: Tensor, energy: Tensor) -> Tensor:
    return (error / energy).where(energy > 0, 0)


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
