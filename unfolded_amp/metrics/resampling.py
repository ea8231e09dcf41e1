"""Intervals for any function of sums over trials, by Rubin's Bayesian bootstrap (1981).

As in Gaffke's bounds, each end allows for one more trial, of a kind that none may have shown.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from unfolded_amp.metrics.intervals import TAIL, Interval, Share

GROUPS = 256  # of trials, each of which is weighted as one, so that a long run costs no more
DRAWS, AT_ONCE = 2000, 200
FARTHER = 2  # the weight of one more group like the most extreme that was seen


class Statistic(NamedTuple):
    """A number that C sums over the trials decide."""

    function: Callable[[np.ndarray], np.ndarray]  # [..., C] -> [...]
    sums: np.ndarray  # [groups, C]
    trials: int
    step: np.ndarray | None = None  # [C] what one more error adds, if it counts errors
    failure: np.ndarray | None = None  # [C] a frame that fails outright, if that is known

    @property
    def value(self) -> float:
        return float(self.at(self.sums.sum(0)))

    @property
    def typical(self) -> np.ndarray:
        """The mean trial."""
        return np.asarray(self.sums.sum(0) / self.trials)

    def at(self, sums: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.function(sums)

    def moved(self, extra: np.ndarray) -> np.ndarray:
        """How far each of these trials [..., C] would move it."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.at(self.sums.sum(0) + extra) - self.value)

    def bounds(self, best: np.ndarray, worst: np.ndarray) -> Interval:
        """With one more trial [C] for the lower end, and another for the upper one."""
        drawn = []
        for weights in np.split(_weights(), DRAWS // AT_ONCE):
            weighted = weights[:, 1 : len(self.sums) + 1] @ self.sums
            drawn.append([self.at(weighted + weights[:, :1] * each) for each in (best, worst)])
        low, high = np.sort(np.hstack(drawn))
        rank, value = int(TAIL * DRAWS), self.value
        return value, min(float(low[rank]), value), max(float(high[-1 - rank]), value)

    def interval(self, unseen: Iterable[np.ndarray]) -> Interval:
        """Each end takes the most extreme of these trials [C] and of those that were seen."""
        value = self.value
        if self.trials == 1 or not math.isfinite(value):
            return value, -math.inf, math.inf
        extra = np.vstack([FARTHER * self.sums, *unseen])
        moved = self.moved(extra)
        _, low, high = self.bounds(extra[moved.argmin()], extra[moved.argmax()])
        # The spread is itself an estimate, and random weights understate it.
        count = len(self.sums)
        wider = stdtrit(count - 1, TAIL) / ndtri(TAIL) * math.sqrt((count + 1) / (count - 1))
        return value, value + float(wider * (low - value)), value + float(wider * (high - value))


@cache
def _weights() -> np.ndarray:
    """Always the same, so that an interval is. Each column has one from every quantile."""
    quantiles = -np.log1p(-(np.arange(DRAWS) + 0.5) / DRAWS)
    return np.random.default_rng(0).permuted(np.tile(quantiles[:, None], GROUPS + 1), axis=0)


def grouped(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, int]:
    """The sums [groups, C] of blocks [trials, C], dealt out in turn, and the number of trials."""
    sums, trials = np.empty(0), 0
    for block in blocks:
        sums = sums if trials else np.zeros((GROUPS, block.shape[1]))
        for start in range(0, len(block), GROUPS):
            rows = block[start : start + GROUPS]
            with np.errstate(invalid="ignore"):  # of inf and -inf
                sums[np.arange(trials, trials + len(rows)) % GROUPS] += rows
            trials += len(rows)
    return sums[:trials], trials


def ratio(sums: np.ndarray) -> np.ndarray:
    return np.asarray(sums[..., 0] / sums[..., 1])


def are_counts(*values: np.ndarray) -> bool:
    return all((np.isfinite(each) & (each >= 0) & (each == each.round())).all() for each in values)


def ratio_interval(part: np.ndarray, whole: np.ndarray) -> Interval:
    """The sum of each trial's part over that of its whole."""
    if not whole.any():
        return math.nan, math.nan, math.nan
    if are_counts(part, whole) and (part <= whole).all():
        return Share.of(part, whole).interval()
    statistic = Statistic(ratio, *grouped([np.stack([part, whole], 1)]))
    if not (part >= 0).all():
        return statistic.interval([])
    nothing, more = [0, whole.mean()], [part.max() + are_counts(part), whole.mean()]
    value, low, high = statistic.interval(np.array([nothing, more]))
    return value, max(low, 0), high
