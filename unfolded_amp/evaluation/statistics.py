"""Confidence intervals that treat the trial as the unit."""

import math
from collections.abc import Iterable, Sequence

from pydantic import BaseModel
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

TAIL = 0.025  # on each side: 95 % intervals


class Sample(BaseModel):
    """A summary, which can be added up, of one non-negative value per trial."""

    count: int = 0
    nonzero: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(cls, values: Iterable[float]) -> "Sample":
        listed = list(values)
        return cls(
            count=len(listed),
            nonzero=sum(value > 0 for value in listed),
            total=math.fsum(listed),
            squares=math.fsum(value * value for value in listed),
            largest=max(listed, default=0),
        )

    @classmethod
    def joined(cls, parts: "Sequence[Sample]") -> "Sample":
        """Samples of one value each join to exactly the sample `of` those values."""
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
        self, step: float = 0.0, burst: float = 0.0, ceiling: float = math.inf
    ) -> tuple[float, float]:
        """A 95 % interval for the mean of values that are at most `ceiling`.

        Errors come in rare bursts, so the total is modelled as a gamma variable with the
        sample's mean and variance. As in Fay and Feuer's interval (1997), the upper end allows
        for one more trial as bad as the worst seen, or at least `step` above the mean.
        If all values are zero, nothing tells how bad a bad trial is. The upper end is then the
        exact bound on the share of such trials, with each taken to be worth `burst`.
        """
        trials = self.count
        if self.total == 0:
            return 0.0, burst * binomial_interval(0, trials)[1]
        if trials == 1:
            return 0.0, ceiling
        variance = max(self.squares - self.total * self.mean, 0) * trials / (trials - 1)
        variance *= (stdtrit(trials - 1, TAIL) / ndtri(TAIL)) ** 2  # it is itself an estimate
        excess = max(self.largest - self.mean, step)
        low = _gamma_quantile(self.total, variance, TAIL)
        high = _gamma_quantile(self.total + excess, variance + excess**2, 1 - TAIL)
        return low / trials, min(high / trials, ceiling)


def ratio_interval_db(over: Sample, under: Sample) -> tuple[float, float]:
    """For the ratio of two independent, positive means: the logs' margins add in squares."""
    (down, up), (less, more) = (
        [abs(decibels(end / each.mean)) for end in each.interval()] for each in (over, under)
    )
    ratio = decibels(over.mean / under.mean)
    return ratio - math.hypot(down, more), ratio + math.hypot(up, less)


def binomial_interval(hits: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's exact 95 % interval for a share of independent trials."""
    low = betaincinv(hits, trials - hits + 1, TAIL) if hits else 0
    high = betaincinv(hits + 1, trials - hits, 1 - TAIL) if hits < trials else 1
    return float(low), float(high)


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if variance == 0:
        return mean
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean


def decibels(ratio: float) -> float:
    return -math.inf if ratio == 0 else 10 * math.log10(ratio)
