"""What a threshold on the users' scores gives: the ROC, and the places on it that papers quote.

One threshold serves all of a point's trials. A score of NaN counts as the lowest there is.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from unfolded_amp.metrics.intervals import LONG_RUN, TAIL, Interval
from unfolded_amp.metrics.ranks import locate
from unfolded_amp.metrics.resampling import Statistic, grouped
from unfolded_amp.metrics.trials import Trials

Stored = Callable[[], Iterable[Trials]]  # goes through a point's trials anew
ROC_STEPS = 64  # along each axis, once evenly and once by decades
ROUNDING = 1 + 1e-12  # or 0.29 of 100 users would be 28
# The ranks, counted from the wanted one, of the thresholds that an interval tries.
OFFSETS = np.unique(np.append(0, 1.1 ** np.arange(300)).astype(int))


def trials_needed(false_alarm: float, silent: float) -> float:
    """With fewer, of so many `silent` users each, not even a clean run would show that rate."""
    return math.ceil(math.log(TAIL) / math.log1p(-false_alarm) / silent) if silent else math.inf


def roc(stored: Stored) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some of the scores, and the false-alarm and miss rates of `score >= threshold` at each."""

    def pick(at_most: np.ndarray) -> np.ndarray:
        active, silent = at_most
        totals[:] = at_most[:, -1]
        missed, accepted = map(_steps, totals)
        found = active.searchsorted(missed), silent.searchsorted(silent[-1] + 1 - accepted)
        return np.concatenate(found)

    totals = np.zeros(2, int)
    thresholds, _ = locate(partial(_scores, stored), pick)
    below = sum(
        np.array([np.sort(each).searchsorted(thresholds) for each in block])
        for block in _scores(stored)
    )
    missed, rejected = np.asarray(below)
    with np.errstate(invalid="ignore"):
        return thresholds, (totals[1] - rejected) / totals[1], missed / totals[0]


def _steps(count: int) -> np.ndarray:
    spread = (each(1, max(count, 1), ROC_STEPS) for each in (np.linspace, np.geomspace))
    return np.concatenate(list(spread)).round()[: None if count else 0]


class OperatingPoint:
    """The miss rate at a false-alarm rate or, without one, the equal-error rate.

    The first is the least miss rate of the thresholds whose false-alarm rate is at most that. The
    second is where the ROC crosses the diagonal; it runs straight through a tie. The ROC turns only
    at silent users' scores, so those are the thresholds that are tried.
    """

    def __init__(self, stored: Stored, false_alarm: float | None = None) -> None:
        self.false_alarm, scores = false_alarm, partial(_scores, stored)
        # The wanted threshold has this many silent users above it.
        self._above = 0 if false_alarm else _above_crossing(stored)
        thresholds, _ = locate(scores, self._near)
        if not false_alarm:  # and with those users accepted
            thresholds = np.union1d(thresholds, np.nextafter(thresholds, -np.inf))
        self._worst = np.zeros(2 * len(thresholds) + 2)
        sums, trials = grouped(self._counts(stored, thresholds))
        step, failure = np.zeros_like(self._worst), sums.sum(0) / trials
        _halves(step)[0, :-1], _halves(failure)[0] = 1, _halves(failure)[0, -1]
        self.statistic = Statistic(self._rate, sums, trials, step, failure)

    def interval(self) -> Interval:
        """Each draw of the weights finds its own threshold.

        The upper end takes one more trial with as many errors as the worst, and at least one. As
        for Pe, it loses all its users if the run is short, or has shown no miss.
        """
        statistic, wholes = self.statistic, _halves(self.statistic.typical)[:, -1]
        best, worst = np.zeros_like(self._worst), np.maximum(self._worst, 1)
        _halves(best)[:, -1] = wholes
        _halves(worst)[:, -1] = np.maximum(wholes, _halves(worst)[:, :-1].max(1))
        if statistic.trials < LONG_RUN or statistic.value == 0:
            _halves(worst)[0] = _halves(worst)[0, -1]
        return statistic.bounds(best, worst)

    def _near(self, at_most: np.ndarray) -> np.ndarray:
        silent = at_most[1]
        above = int(self.false_alarm * silent[-1] * ROUNDING) if self.false_alarm else self._above
        ranks = silent[-1] - above + np.concatenate([OFFSETS, -OFFSETS])
        below = silent[silent < ranks[0]][-1:]  # the next score down, however many are tied
        return np.asarray(silent.searchsorted(np.append(ranks, below).clip(1, silent[-1])))

    def _counts(self, stored: Stored, thresholds: np.ndarray) -> Iterator[np.ndarray]:
        """Each trial's misses by threshold and its active users, then false alarms likewise."""
        size = len(thresholds) + 1
        for trials in stored():
            at_most = []
            for scores, sizes in zip(_ordered(trials), trials.users(), strict=True):
                cells = np.arange(trials.size).repeat(sizes) * size + thresholds.searchsorted(
                    scores
                )
                at_most.append(np.bincount(cells, minlength=trials.size * size).reshape(-1, size))
            missed, rejected = np.cumsum(at_most, 2)
            counts = np.hstack([missed, rejected[:, -1:] - rejected[:, :-1], rejected[:, -1:]])
            self._worst = np.maximum(self._worst, counts.max(0))
            yield counts

    def _rate(self, sums: np.ndarray) -> np.ndarray:
        rates = _halves(sums)[..., :-1] / _halves(sums)[..., -1:]
        missed, false = rates[..., 0, :], rates[..., 1, :]
        if self.false_alarm:  # or else it accepts nobody
            return np.asarray(np.where(false <= self.false_alarm * ROUNDING, missed, 1).min(-1))
        ends = [(0, 0)] * (missed.ndim - 1) + [(1, 1)]  # that accept everybody, and nobody
        gap = np.pad(missed - false, ends, constant_values=(-1, 1))
        missed = np.pad(missed, ends, constant_values=(0, 1))
        around = np.argmax(gap >= 0, -1)[..., None] + [-1, 0]
        (before, after), (low, high) = (np.take_along_axis(x, around, -1).T for x in (gap, missed))
        return np.asarray(low + (high - low) * before / (before - after))


def _above_crossing(stored: Stored) -> int:
    """The false alarms of the lowest threshold at which the miss rate has caught up with theirs."""

    def pick(at_most: np.ndarray) -> np.ndarray:
        silent[:] = at_most[1, -1]
        missed, rejected = at_most / at_most[:, -1:]
        return np.atleast_1d(np.argmax(missed >= 1 - rejected))

    silent = np.zeros(1, int)
    _, at_most = locate(partial(_scores, stored), pick)
    return int(silent[0] - at_most[1, 0])


def _halves(counts: np.ndarray) -> np.ndarray:
    """A view as [..., 2, thresholds + 1]."""
    return counts.reshape(*counts.shape[:-1], 2, -1)


def _scores(stored: Stored) -> Iterator[list[np.ndarray]]:
    return map(_ordered, stored())


def _ordered(trials: Trials) -> list[np.ndarray]:
    return [np.where(np.isnan(each), -np.inf, each) for each in trials.scores()]
