"""Confidence intervals that treat the trial as the unit."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel
from scipy.special import bdtrik, betaincinv, gammaincinv, ndtri, stdtrit

TAIL = 0.025  # on each side: 95 % intervals
# These many trials show a failure that strikes one frame in 50, in 95 % of runs.
LONG_RUN = 150

Interval = tuple[float, float, float]  # a number, and its lower and upper ends
UNKNOWN = (math.nan,) * 3
ENDS = ("", "_low", "_high")


class Sample(BaseModel):
    """A summary, which can be added up, of one non-negative value per trial."""

    count: int = 0
    nonzero: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(cls, values: ArrayLike) -> "Sample":
        listed = np.asarray(values, float)
        return next(cls().growing(listed, [len(listed)]))

    def growing(self, values: np.ndarray, ends: Iterable[int]) -> "Iterator[Sample]":
        """This sample with the first of these values added, up to each of the ends."""
        nonzero, total, squares = np.cumsum([values > 0, values, values**2], axis=1)
        largest = np.maximum.accumulate(values)
        for end in ends:
            yield Sample(
                count=self.count + end,
                nonzero=self.nonzero + int(nonzero[end - 1]),
                total=self.total + total[end - 1],
                squares=self.squares + squares[end - 1],
                largest=max(self.largest, largest[end - 1]),
            )

    @classmethod
    def joined(cls, parts: "Sequence[Sample]") -> "Sample":
        return cls(
            count=sum(part.count for part in parts),
            nonzero=sum(part.nonzero for part in parts),
            total=math.fsum(part.total for part in parts),
            squares=math.fsum(part.squares for part in parts),
            largest=max(part.largest for part in parts),
        )

    @property
    def mean(self) -> float:
        return self.total / self.count

    def interval(
        self, failure: float, step: float = 0.0, ceiling: float = math.inf
    ) -> tuple[float, float]:
        """A 95 % interval for the mean of values that are at most `ceiling`.

        A frame that fails outright is worth `failure`. Counts differ by at least `step`.
        """
        if self.count < LONG_RUN or self.total == 0:
            return self.bounded_interval(min(self.largest + failure, ceiling))
        low, high = self._gamma_interval(step)
        return low, min(high, ceiling)

    def bounded_interval(self, worst: float) -> tuple[float, float]:
        """Gaffke's bounds (2005), which allow for frames of a kind that no trial has shown.

        Each is a quantile of the mean under uniformly random weights, with one more trial at that
        end of the range. For values of two kinds they are Clopper and Pearson's.
        """
        mean, above = self.mean, self.largest - self.mean
        variance = max(self.squares / self.count - mean**2, 0)
        smallest = max(mean - variance / above, 0) if above > 0 else mean  # or else it is less

        def quantile(extra: float, start: float, stop: float, level: float) -> float:
            """By the beta law on that range which has the weighted mean's first two moments."""
            count, gap = self.count + 1, extra - mean
            centre = mean + gap / count
            spread = (variance + gap**2 / count) * self.count / count / (count + 1)
            if not (start < centre < stop and spread > 0):
                return centre
            share = (centre - start) / (stop - start)
            weight = (centre - start) * (stop - centre) / spread - 1
            inside = float(betaincinv(share * weight, (1 - share) * weight, level))
            return start + (stop - start) * inside

        # The bound for trials that are all alike is exact, and none is lower.
        alike = mean + (worst - mean) * binomial_interval(0, self.count)[1]
        high = max(quantile(worst, smallest, worst, 1 - TAIL), alike)
        return quantile(0, 0, self.largest, TAIL), high

    def _gamma_interval(self, step: float) -> tuple[float, float]:
        """Errors come in rare bursts, so the total follows a gamma law with the sample's moments.

        As in Fay and Feuer's interval (1997), the upper end allows for one more trial as bad as
        the worst seen. Where all counts are the same, each end allows for some that are not.
        """
        trials = self.count
        variance = max(self.squares - self.total * self.mean, 0) * trials / (trials - 1)
        variance *= (stdtrit(trials - 1, TAIL) / ndtri(TAIL)) ** 2  # it is itself an estimate
        excess, unseen = max(self.largest - self.mean, step), -math.log(TAIL) * min(step, self.mean)
        low = min(_gamma_quantile(self.total, variance, TAIL), self.total - unseen)
        high = _gamma_quantile(self.total + excess, variance + excess**2, 1 - TAIL)
        return low / trials, max(high, self.total + unseen) / trials


class Share(BaseModel):
    """A summary, which can be added up, of a count out of another in each trial."""

    hits: Sample = Sample()
    rest: Sample = Sample()  # of the whole
    products: float = 0.0  # of those two

    @classmethod
    def of(cls, hits: np.ndarray, whole: np.ndarray) -> "Share":
        rest = np.subtract(whole, hits, dtype=float)
        return cls(hits=Sample.of(hits), rest=Sample.of(rest), products=hits @ rest)

    @classmethod
    def joined(cls, parts: "Sequence[Share]") -> "Share":
        return cls(
            hits=Sample.joined([part.hits for part in parts]),
            rest=Sample.joined([part.rest for part in parts]),
            products=sum(part.products for part in parts),
        )

    def interval(self) -> Interval:
        """That of the rarer kind's count. A frame that fails outright is all of that kind."""
        if not (total := self.hits.total + self.rest.total):
            return UNKNOWN
        rare, common = sorted((self.hits, self.rest), key=lambda each: each.total)
        share, whole = rare.total / total, total / rare.count
        # Only the spread about that share of each trial's own whole leaves the ratio in doubt.
        spread = (1 - share) ** 2 * rare.squares + share**2 * common.squares
        spread = max(spread - 2 * share * (1 - share) * self.products, 0)
        largest = max(rare.largest, rare.mean + spread / (rare.total or 1))
        moments = {"squares": spread + rare.total * rare.mean, "largest": largest}
        ends = rare.model_copy(update=moments).interval(whole, 1, max(whole, largest))
        low, high = (min(end / whole, 1) for end in ends)
        return self.hits.total / total, *((low, high) if rare is self.hits else (1 - high, 1 - low))


def binomial_interval(hits: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's exact 95 % interval for a share of independent trials."""
    low = betaincinv(hits, trials - hits + 1, TAIL) if hits else 0
    high = betaincinv(hits + 1, trials - hits, 1 - TAIL) if hits < trials else 1
    return float(low), float(high)


def mean_interval(values: np.ndarray) -> Interval:
    """The mean of any numbers, with Gaffke's bounds, or exact ones if all are 0 or 1.

    Nothing says how far they can reach, so each end allows for one more trial that lies half as
    far out again as any that was seen. The interval is never narrower than Student's.
    """
    with np.errstate(invalid="ignore"):  # of inf and -inf
        mean, count = float(values.mean()), len(values)
    if np.isin(values, (0, 1)).all():
        return mean, *binomial_interval(int(values.sum()), count)
    if count == 1 or not math.isfinite(mean):
        return mean, -math.inf, math.inf
    student = float(stdtrit(count - 1, 1 - TAIL) * values.std(ddof=1)) / math.sqrt(count)

    def reach(signed: np.ndarray) -> float:
        sample = Sample.of(signed - signed.min())
        high = sample.bounded_interval(1.5 * sample.largest - 0.5 * sample.mean)[1]
        return max(high - sample.mean, student)

    return mean, mean - reach(-values), mean + reach(values)


def median_interval(values: np.ndarray) -> Interval:
    """The median of non-negative values, and the two of them that hold it with at least 95 %."""
    ranked = np.concatenate([[0], np.sort(values), [math.inf]])
    # The most that may lie below the true median, with no more than that chance, and one more.
    rank = int(bdtrik(TAIL, len(values), 0.5)) + 1 if 0.5 ** len(values) <= TAIL else 0
    return float(np.median(values)), float(ranked[rank]), float(ranked[-1 - rank])


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if variance == 0:
        return mean
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean


def with_ends(name: str, values: Iterable[float]) -> dict[str, float]:
    """The three columns of a number and its interval."""
    return dict(zip((name + end for end in ENDS), values, strict=True))


def decibels(ratio: float) -> float:
    return -math.inf if ratio == 0 else 10 * math.log10(ratio)
