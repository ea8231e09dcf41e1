"""A point's stored trials, one by one. They are read in blocks, so memory does not grow."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.metrics.intervals import UNKNOWN, Interval, mean_interval
from unfolded_amp.metrics.messages import MESSAGE_RATES, message_interval
from unfolded_amp.metrics.own import USER_VALUE
from unfolded_amp.metrics.packets import GOODPUT, goodput_interval
from unfolded_amp.metrics.resampling import ratio_interval
from unfolded_amp.metrics.tally import fractions
from unfolded_amp.metrics.thresholds import OperatingPoint, Stored
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.store.database import Store
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.points import Point


def require_scores(points: Iterable[Point]) -> None:
    if any(each.unsourced for each in points):
        raise InputError("unsourced access has no scores, and so no false_alarm: leave it out")


@dataclass(frozen=True)
class Record:
    outcome: Outcome
    store: Store
    keys: Mapping[str, str]  # of the user's metrics, by their names

    @property
    def size(self) -> int:
        return self.outcome.tally.trials

    @property
    def is_whole(self) -> bool:
        return self.store.one_by_one(self.outcome.id) >= self.size

    def detector(self, name: str) -> str:
        """That one if the scheme has it, or else its decisions in `active`."""
        return name if name in self.outcome.tally.detectors else ""

    def require_whole(self) -> None:
        if not self.is_whole:
            raise InputError(
                f"an earlier release stored only sums of {self.outcome.point.scheme}'s trials: "
                "sweep again with list_trials=true, which repeats them"
            )

    def trials(self, stop: int | None = None) -> Stored:
        self.require_whole()
        return partial(self.store.trials, self.outcome.id, range(stop or self.size))

    def fractions(
        self, detector: str = "", stop: int | None = None
    ) -> Iterator[tuple[Trials, dict[str, np.ndarray]]]:
        """Each block, and each metric's part and whole in it, [trials, 2]; NaN if it lacks one."""
        start = 0
        for trials in self.trials(stop)():
            block = range(start, start := start + trials.size)
            own = {name: self._own(key, detector, block) for name, key in self.keys.items()}
            for each in own.values():
                each[np.isnan(each[:, 1]), 1] = 1
            yield trials, fractions(trials, detector) | own

    def of_users(self, name: str, detector: str = "") -> Iterator[np.ndarray]:
        """Blocks of each user's own value of that metric."""
        start = 0
        for trials in self.trials()():
            block = range(start, start := start + trials.size)
            users: Sequence[bytes | None] = trials.user_nmse
            if name in self.keys:
                values = self.store.values(self.outcome.id, self.keys[name], detector, block)
                users = [each.users for each in values]
            if None in users or len(users) < len(block):
                raise InputError(f"{name} has no value for each user: return (part, whole) [B, K]")
            yield np.frombuffer(b"".join(filter(None, users)), USER_VALUE).astype(float)

    def summed_up(self, false_alarm: Sequence[float]) -> Outcome:
        """With the user's metrics, and its operating points. What some trials lack is unknown."""
        require_scores([self.outcome.point] * bool(false_alarm))
        outcome, rates = self.outcome, [*dict.fromkeys(false_alarm), *[None] * bool(false_alarm)]
        pairs = product(self.keys, outcome.tally.detectors)
        metrics = {(name, each): self._interval(name, each) for name, each in pairs}
        operating = {each: outcome.operating.get(each) or self._at(each) for each in rates}
        return replace(outcome, metrics=metrics, operating=operating)

    def _own(self, key: str, detector: str, trials: range) -> np.ndarray:
        """Parts and wholes [trials, 2]. A plain number's whole is NaN."""
        found = np.full((len(trials), 2), np.nan)
        for row, value in enumerate(self.store.values(self.outcome.id, key, detector, trials)):
            found[row] = value[:2]
        return found

    def _interval(self, name: str, detector: str) -> Interval:
        if self.store.measured(self.outcome.id, key := self.keys[name], self.size) < self.size:
            return UNKNOWN
        part, whole = self._own(key, detector, range(self.size)).T
        if name in MESSAGE_RATES:
            return message_interval(part, whole)
        if name == GOODPUT and (bits := self.outcome.point.settings.get("packets.bits")):
            lost, sent = self._own(self.keys["packets_lost"], detector, range(self.size)).T
            return goodput_interval(lost, sent, whole, bits)
        return mean_interval(part) if np.isnan(whole).all() else ratio_interval(part, whole)

    def _at(self, false_alarm: float | None) -> Interval:
        if not (self.is_whole and self.can_show(false_alarm, self.size)):
            return UNKNOWN
        return OperatingPoint(self.trials(), false_alarm).interval()

    def can_show(self, false_alarm: float | None, trials: int) -> bool:
        tally = self.outcome.tally
        needed = self.outcome.trials_needed(false_alarm) if false_alarm else 1
        return bool(tally.active_scores and tally.silent_scores and trials >= needed)
