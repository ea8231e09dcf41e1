"""Adds trials up, in sums whose size does not grow with their number."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from unfolded_amp.core.estimate import Status
from unfolded_amp.metrics.intervals import (
    UNKNOWN,
    Sample,
    Share,
    binomial_interval,
    decibels,
    with_ends,
)
from unfolded_amp.metrics.trials import LARGEST, Trials

SCORE_BINS_PER_UNIT = 32  # of asinh(score): fine near zero, and few bins for any range
SAMPLES = ("squared_error", "channel_power", "user_errors", "home_error", "iterations")
IN_DECIBELS = ("nmse_db", "user_nmse_db", "home_nmse_db")  # of `fractions`
# Every status but the two good ones, and the column that counts it.
FLAGS = {each: each.name.lower() for each in Status if each > Status.MAX_ITERATIONS}
FLAGS[Status.MAX_SLOTS] = "capped"


class Detection(BaseModel):
    errors: Sample = Sample()  # wrong decisions in a frame
    misses: int = 0
    p_miss: Share = Share()  # formats 1 and 2 lack these two
    p_false_alarm: Share = Share()

    @classmethod
    def of(cls, counts: np.ndarray, users: np.ndarray) -> "Detection":
        """From `mistakes`, and the active and silent users [2, trials]."""
        missed, false = map(Share.of, counts.T, users)
        errors, misses = Sample.of(counts.sum(1)), int(missed.hits.total)
        return cls(errors=errors, misses=misses, p_miss=missed, p_false_alarm=false)

    @classmethod
    def joined(cls, parts: "Sequence[Detection]") -> "Detection":
        return cls(
            errors=Sample.joined([part.errors for part in parts]),
            misses=sum(part.misses for part in parts),
            p_miss=Share.joined([part.p_miss for part in parts]),
            p_false_alarm=Share.joined([part.p_false_alarm for part in parts]),
        )


def mistakes(trials: Trials) -> dict[str, np.ndarray]:
    """Each trial's misses and false alarms, [trials, 2], by detector; "" for those of `active`."""
    texts = dict[str, int]()  # few differ, so each is parsed once
    kinds = [texts.setdefault(text, len(texts)) for text in trials.detections]
    named = list(map(json.loads, texts))
    counts = {name: np.array([each[name] for each in named])[kinds] for name in named[0]}
    return counts | {"": np.array([trials.misses, trials.false_alarms]).T}


def fractions(trials: Trials, detector: str) -> dict[str, np.ndarray]:
    """By column: each trial's part and whole [trials, 2], whose sums give it as their ratio."""
    (missed, false), (active, silent) = mistakes(trials)[detector].T, trials.users()
    pairs: dict[str, Any] = {
        "pe": (missed + false, active + silent),
        "p_miss": (missed, active),
        "p_false_alarm": (false, silent),
        "success_rate": (missed + false == 0, 1),
        "mse": (trials.squared_error, 1),
        "nmse_db": (trials.squared_error, trials.channel_power),
        "user_nmse_db": (trials.user_errors, active),
        "home_nmse_db": (trials.home_error, np.greater(trials.channel_power, 0)),
        "mean_slots": (trials.slots, 1),
        "mean_iterations": (trials.iterations, 1),
    }
    return {name: np.array(np.broadcast_arrays(*each), float).T for name, each in pairs.items()}


def pe_interval(errors: Sample, active: float, users: int) -> tuple[float, float]:
    """A frame that fails outright, as by diverging, loses all its `active` users."""
    low, high = errors.interval(max(active, 1), step=1, ceiling=users)
    return low / users, high / users


class Tally(BaseModel):
    """The sums of some trials, whose fields `Trials` explains. Tallies add up."""

    detection: dict[str, Detection] = {}  # by detector; "" for the decisions in `active`
    squared_error: Sample = Sample()
    channel_power: Sample = Sample()
    iterations: Sample = Sample()
    slots: Counter[int] = Counter()  # trials by the slots they used
    statuses: Counter[int] = Counter()
    active_scores: Counter[int] = Counter()  # users by the bin of their score
    silent_scores: Counter[int] = Counter()
    seconds: float = 0.0
    user_errors: Sample = Sample()
    home_error: Sample = Sample()

    @classmethod
    def of(cls, trials: Trials) -> "Tally":
        users, (active, silent) = trials.users(), map(_histogram, trials.scores())
        return cls(
            detection={name: Detection.of(each, users) for name, each in mistakes(trials).items()},
            **{name: Sample.of(getattr(trials, name)) for name in SAMPLES},
            slots=Counter(trials.slots),
            statuses=Counter(trials.status),
            active_scores=active,
            silent_scores=silent,
            seconds=math.fsum(trials.seconds),
        )

    @property
    def trials(self) -> int:
        return self.squared_error.count

    @property
    def detectors(self) -> list[str]:
        """Those that all the trials have. Format 1 kept the named ones alone."""
        return [name for name, each in self.detection.items() if each.errors.count == self.trials]

    @property
    def repeats_a_detector(self) -> bool:
        """Whether the decisions in `active` are those of a named one."""
        return any(name and each == self.detection.get("") for name, each in self.detection.items())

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
        return cls.model_construct(detection=detection, **sums)

    def summary(self, detector: str, true_power: float | None = None) -> dict[str, Any]:
        """The measured columns of `results.csv`.

        Noise that follows a frame's energy makes the error follow it too. Over a fixed noise it
        does not, so the NMSE's interval must also hold with the channel's `true_power`.
        """
        active, silent = self.active_scores.total(), self.silent_scores.total()
        users = (active + silent) // self.trials
        errors, misses = (own := self.detection[detector]).errors, own.misses
        pe_low, pe_high = pe_interval(errors, active / self.trials, users)
        success_low, success_high = binomial_interval(self.trials - errors.nonzero, self.trials)
        mse = self.squared_error.mean
        # A frame that fails outright is as far off as an estimate of zero.
        mse_low, mse_high = self.squared_error.interval(self.channel_power.mean)
        powers = self.channel_power.mean, true_power or self.channel_power.mean
        nmse_low, nmse_high = _ratio(mse_low, max(powers)), _ratio(mse_high, min(powers))
        return {
            "trials": self.trials,
            "errors": int(errors.total),
            "erroneous_frames": errors.nonzero,
            "pe": errors.mean / users,
            "pe_low": pe_low,
            "pe_high": pe_high,
            **self._share("p_miss", own.p_miss, _ratio(misses, active)),
            **self._share(
                "p_false_alarm", own.p_false_alarm, _ratio(errors.total - misses, silent)
            ),
            "success_rate": 1 - errors.nonzero / self.trials,
            "success_rate_low": success_low,
            "success_rate_high": success_high,
            "mse": mse,
            "mse_low": mse_low,
            "mse_high": mse_high,
            "nmse_db": decibels(_ratio(mse, self.channel_power.mean)),
            "nmse_db_low": decibels(nmse_low),
            "nmse_db_high": decibels(nmse_high),
            "mean_slots": sum(used * count for used, count in self.slots.items()) / self.trials,
            **{name: self.statuses[status] for status, name in FLAGS.items()},
            "mean_iterations": self.iterations.mean,
            **self._mean_ratio("user_nmse_db", self.user_errors, active),
            **self._mean_ratio("home_nmse_db", self.home_error, self.channel_power.nonzero),
        }

    def _share(self, name: str, share: Share, value: float) -> dict[str, float]:
        _, *ends = share.interval() if share.hits.count == self.trials else UNKNOWN
        return with_ends(name, (value, *ends))

    def _mean_ratio(self, name: str, sums: Sample, ratios: int) -> dict[str, float]:
        """In dB, with its interval. It is unknown if an earlier release stored some trials."""
        ends = UNKNOWN
        if sums.count == self.trials:
            ends = (sums.mean, *sums.interval(ratios / self.trials))
        return with_ends(name, (decibels(_ratio(each * self.trials, ratios)) for each in ends))


def _histogram(scores: np.ndarray) -> Counter[int]:
    finite = np.nan_to_num(scores, posinf=LARGEST, neginf=-LARGEST)
    bins = np.floor(np.arcsinh(finite) * SCORE_BINS_PER_UNIT).astype(int)
    counts = np.bincount(bins - (lowest := bins.min(initial=0)))
    (used,) = counts.nonzero()
    return Counter(dict(zip((used + lowest).tolist(), counts[used].tolist(), strict=True)))


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
