"""How often the intervals hold the truth, and the memory that reading each trial takes."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import cache

import numpy as np

import unfolded_amp as ua
from benchmarks.measure import Row
from unfolded_amp.metrics.intervals import Interval, Share
from unfolded_amp.metrics.paired import as_statistic, difference
from unfolded_amp.metrics.resampling import Statistic, grouped, ratio_interval
from unfolded_amp.metrics.tally import fractions
from unfolded_amp.metrics.thresholds import OperatingPoint
from unfolded_amp.metrics.trials import Trials

USERS, ACTIVE, FALSE_ALARM = 100, 10, 0.01
KINDS = ("independent", "dependent", "ties", "rare", "lost frames", "noisy frames", "any load")
SINGLE = ("p_miss", "p_false_alarm", "goodput", "p_miss_at", "equal_error")
PAIRED = ("paired pe", "paired nmse_db", "paired p_miss_at")


@cache
def population(kind: str, size: int) -> tuple[Trials, Trials]:
    """Of two schemes on the same frames. The second's scores and channels are a little worse."""
    random, shape = np.random.default_rng(KINDS.index(kind)), (size, USERS)
    load = random.binomial(2 * ACTIVE, 0.5, (size, 1)) if kind == "any load" else ACTIVE
    active = np.broadcast_to(np.arange(USERS) < load, shape)
    gap = 7.5 if kind in ("rare", "lost frames") else 3.5
    noise, error = random.normal(size=shape), random.gamma(8, 0.01 / 8, size)
    if kind == "dependent":  # each frame has a level of its own
        noise, error = (
            noise + random.normal(0, 0.5, (size, 1)),
            error * random.lognormal(0, 1, size),
        )
    if kind == "noisy frames":  # one in 20 has a burst of false alarms
        noise = noise * np.where(noisy := random.random((size, 1)) < 0.05, 3, 1)
        error = np.where(noisy[:, 0], 9 * error, error)

    def scheme(jitter: float) -> Trials:
        # Each loses one frame in 50, and not the same ones.
        lost = (random.random(size) < 0.02) & (kind == "lost frames")
        score = noise + gap * active * ~lost[:, None] + jitter * random.normal(size=shape)
        score = score.round() if kind == "ties" else score
        own = np.where(lost, 1, error * random.lognormal(jitter, jitter / 2, size))
        return _trials(score, active, score > gap / 2 + 0.3, own)

    return scheme(0), scheme(0.2)


def _trials(score: np.ndarray, active: np.ndarray, found: np.ndarray, error: np.ndarray) -> Trials:
    ones = np.ones(len(score))
    blank = Trials._make([ones] * len(Trials._fields))
    return blank._replace(
        misses=(active & ~found).sum(1).tolist(),
        false_alarms=(found & ~active).sum(1).tolist(),
        detections=["{}"] * len(score),
        squared_error=error.tolist(),
        score_size=[8] * len(score),
        active_scores=[each[on].tobytes() for each, on in zip(score, active, strict=True)],
        silent_scores=[each[~on].tobytes() for each, on in zip(score, active, strict=True)],
    )


def intervals(both: list[Trials], names: tuple[str, ...]) -> list[Interval]:
    counts = [fractions(each, "") for each in both]

    @cache
    def at(scheme: int, false_alarm: float | None) -> OperatingPoint:
        return OperatingPoint(lambda: [both[scheme]], false_alarm)

    def paired(scheme: int, name: str) -> Statistic:
        if name == "p_miss_at":
            return at(scheme, FALSE_ALARM).statistic
        return as_statistic(name, *grouped([counts[scheme][name]]), ACTIVE, 1)

    def interval(name: str) -> Interval:
        if name in PAIRED:
            return difference(*(paired(each, name.split()[1]) for each in (0, 1)))
        if name == "goodput":  # 240 bits from each user that is found, over 256 channel uses
            missed, active = counts[0]["p_miss"].T
            return ratio_interval(240 * (active - missed), np.full(len(active), 256))
        if name in counts[0]:
            return Share.of(*counts[0][name].T).interval()
        return at(0, FALSE_ALARM if name == "p_miss_at" else None).interval()

    return list(map(interval, names))


def covered(kind: str, trials: int, names: tuple[str, ...], seeds: int, size: int) -> Row:
    """The share of the seeds in which each interval holds the population's own value."""
    both = population(kind, size)

    def run(seed: int) -> list[Interval]:
        drawn = np.random.default_rng([seed, trials]).integers(size, size=trials).tolist()
        return intervals([Trials._make([x[i] for i in drawn] for x in own) for own in both], names)

    truth = np.array(intervals(list(both), names))[:, 0]
    _, low, high = np.array(list(map(run, range(seeds)))).transpose(2, 0, 1)
    return dict(zip(names, ((low <= truth) & (truth <= high)).mean(0).tolist(), strict=True))


def coverage() -> Iterator[Row]:
    """The share of 300 seeds in which each 95 % interval holds the truth"""
    for kind in KINDS:
        for trials in (16, 60, 200, 1000):
            yield {"errors": kind, "trials": trials} | covered(
                kind, trials, SINGLE + PAIRED, 300, 40_000
            )


def each_trial() -> Iterator[Row]:
    """Peak megabytes to read a folder at two false-alarm rates, compare, and take a CDF"""
    schemes = {str(count): ua.receiver("somp", active=count) for count in (1, 2)}
    system = {"users": 500, "active": 2, "antennas": 2, "subcarriers": 1}
    with tempfile.TemporaryDirectory() as folder:
        for trials in (1000, 10_000):
            quiet = {"plots": False, "progress": False, "output_dir": folder}
            ua.sweep(schemes, channel="rayleigh", system=system, slots=8, trials=trials, **quiet)
            tracemalloc.start()
            start = time.perf_counter()
            results = ua.read_results(folder, false_alarm=[0.01, 0.001])
            results.compare("1", "2"), results.cdf("nmse_db", "users"), results.worst()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield {"trials": trials, "MB": peak / 1e6, "seconds": time.perf_counter() - start}
