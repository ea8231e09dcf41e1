"""The difference between two schemes that saw the same frames, with its interval."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from unfolded_amp.metrics.intervals import LONG_RUN, UNKNOWN, Interval
from unfolded_amp.metrics.resampling import Statistic, are_counts, ratio
from unfolded_amp.metrics.tally import IN_DECIBELS

FEWEST_DIFFERENCES = 6  # trials in which two schemes differ, to show how they go together
ROUNDING = 1e-3


def as_statistic(
    name: str, sums: np.ndarray, trials: int, active: float, power: float
) -> Statistic:
    """A metric from its parts and wholes [groups, 2], in frames of such mean users and power.

    As in a point's own intervals, a frame that fails outright loses its users and their channels.
    """
    part, whole = sums.sum(0) / trials
    is_count = are_counts(sums) and name not in (*IN_DECIBELS, "mse")
    is_share = name in IN_DECIBELS or (is_count and (sums[:, 0] <= sums[:, 1]).all())
    failed = {"pe": part + max(active, 1), "mse": part + power}.get(name)
    if name in IN_DECIBELS:
        failed = part + whole
    elif failed is None and is_share:
        failed = whole if part <= whole / 2 else 0
    return Statistic(
        (lambda each: 10 * np.log10(ratio(each))) if name in IN_DECIBELS else ratio,
        sums,
        trials,
        np.array([1.0, 0]) if is_count else None,
        None if failed is None else np.array([failed, whole]),
    )


def difference(first: Statistic, second: Statistic, twins: bool = False) -> Interval:
    """The first less the second. Each trial has one weight for both.

    `twins` have the same code and settings, so one cannot fail without the other.
    """
    size = first.sums.shape[1]

    def function(sums: np.ndarray) -> np.ndarray:
        return np.subtract(first.function(sums[..., :size]), second.function(sums[..., size:]))

    both = Statistic(function, np.hstack([first.sums, second.sums]), first.trials)
    if np.isnan(both.value):
        return UNKNOWN
    if not np.isfinite(both.sums).all():
        return both.value, -np.inf, np.inf
    if twins and np.array_equal(first.sums, second.sums):
        return (both.value,) * 3
    unseen = [np.append(each, second.typical) for each in _alone(first, second)]
    unseen += [np.append(first.typical, each) for each in _alone(second, first)]
    value, low, high = both.interval(unseen)
    shares = all(each.step is not None and each.failure is not None for each in (first, second))
    return (value, max(low, -1), min(high, 1)) if shares else (value, low, high)


def _alone(own: Statistic, other: Statistic) -> Iterator[np.ndarray]:
    """Trials that one scheme may yet have, in a frame that is a usual one for the other."""
    same, short = np.array_equal(own.sums, other.sums), own.trials < LONG_RUN
    if own.step is not None:
        yield own.typical + own.step
    if short:
        yield from own.sums
    if own.failure is not None and (same or (short and not _go_together(own, other))):
        yield own.failure


def _go_together(first: Statistic, second: Statistic) -> bool:
    """Whether they are seen to differ, and yet pairing surely takes away half of the variance."""
    apart = ~np.isclose(first.at(first.sums), second.at(second.sums), ROUNDING, 0, equal_nan=True)
    if apart.sum() < FEWEST_DIFFERENCES:
        return False
    ours, theirs = (each.moved(each.sums) for each in (first, second))
    # That share is their correlation if they vary alike, so Fisher's bound on one applies.
    least = np.tanh(np.arctanh(0.5) + ndtri(0.95) / np.sqrt(first.trials - 3))
    with np.errstate(all="ignore"):
        return bool(1 - (ours - theirs).var() / (ours.var() + theirs.var()) > least)
