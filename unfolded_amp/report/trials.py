"""Each trial as a row, the worst of them, and the distribution of a metric."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.estimate import Status
from unfolded_amp.metrics.messages import MESSAGE_RATES
from unfolded_amp.metrics.ranks import locate
from unfolded_amp.metrics.tally import IN_DECIBELS, mistakes
from unfolded_amp.report.tables import OF_ESTIMATES, Row, without_idle_columns
from unfolded_amp.store.records import Record

COUNTS = ("active_users", "misses", "false_alarms", "errors", "slots_used", "iterations_used")
RATIOS = ("pe", "p_miss", "p_false_alarm", "mse", *IN_DECIBELS)
OF_USERS = ("nmse_db", "user_nmse_db", "score")
CDF_STEPS = 400  # evenly spread, and a quarter as many by decades towards each end

Columns = dict[str, np.ma.MaskedArray]  # masked in the trials that have nothing to divide by


def require_metric(name: str, own: Collection[str], over: str = "trials") -> None:
    if over not in ("trials", "users"):
        raise unknown("over", over, ("trials", "users"))
    valid = [*(OF_USERS if over == "users" else COUNTS + RATIOS), *own]
    if set(MESSAGE_RATES) <= set(own):  # unsourced access
        if over == "users":
            raise InputError("unsourced access has no value for each user: take those of trials")
        valid = [each for each in dict.fromkeys(valid) if not OF_ESTIMATES.fullmatch(each)]
    if name not in valid:
        raise unknown(f"metric over {over}", name, valid)


def _columns(record: Record, detector: str = "") -> Iterator[Columns]:
    """For each block of trials."""
    for trials, fractions in record.fractions(detector):
        counted = mistakes(trials)
        missed, false = counted[detector].T
        counts = trials.users()[0], missed, false, missed + false, trials.slots, trials.iterations
        found = dict(zip(COUNTS, counts, strict=True))
        found |= {f"errors_{name}": each.sum(1) for name, each in counted.items() if name}
        found |= {"channel_power": trials.channel_power, "status": trials.status}
        columns: Columns = {name: np.ma.array(each) for name, each in found.items()}
        for name in (*RATIOS, *record.keys):
            part, whole = fractions[name].T
            with np.errstate(all="ignore"):
                values = 10 * np.log10(part / whole) if name in IN_DECIBELS else part / whole
            columns[name] = np.ma.array(np.where(whole > 0, values, np.nan), mask=whole == 0)
        yield columns


def trial_rows(record: Record, point: Row, detector: str = "") -> Iterator[Row]:
    start = 0
    for columns in _columns(record, detector):
        lists = {name: each.data.tolist() for name, each in columns.items()}
        lists["status"] = [_STATUSES.get(each, each) for each in lists["status"]]
        for trial, values in enumerate(zip(*lists.values(), strict=True), start):
            head = {"scheme": point["scheme"], "slots": point["slots"], "trial": trial}
            yield without_idle_columns(head | dict(zip(lists, values, strict=True)) | point)
        start += len(lists["status"])


_STATUSES = {int(each): each.name.lower() for each in Status}


def worst_trial(record: Record, name: str, detector: str, sign: int) -> tuple[float, int]:
    """The largest value of that sign, and the first trial that has it. NaN is worse than any."""
    found, start = (-np.inf, 0), 0
    for columns in _columns(record, detector):
        values = np.where(np.isnan(own := columns[name].data), np.inf, sign * own)
        values[np.ma.getmaskarray(columns[name])] = -np.inf
        if values.max() > found[0]:
            found = float(values.max()), start + int(values.argmax())
        start += len(values)
    return found


def cdf_rows(
    records: Sequence[Record], points: Sequence[Row], name: str, over: str, detector: str
) -> list[Row]:
    """Some of each point's values, all if they are few, and the exact share up to each."""
    rows = list[Row]()
    for record, point in zip(records, points, strict=True):
        blocks = partial(_values, record, name, over, record.detector(detector))
        values, at_most = locate(blocks, _spread)
        head = {"scheme": point["scheme"], "slots": point["slots"]}
        for value, count in zip(values.tolist(), at_most[0].tolist(), strict=True):
            total = int(at_most[0, -1])
            rows.append(head | {name: value, "cdf": count / total, "cdf_count": total} | point)
    if not rows:
        raise InputError(f"none of these {over} has a value of {name}")
    return rows


def _values(record: Record, name: str, over: str, detector: str) -> Iterator[list[np.ndarray]]:
    """NaN counts, as lying beyond all numbers."""
    blocks: Iterator[np.ndarray]
    if over == "trials":
        blocks = (columns[name].compressed() for columns in _columns(record, detector))
    elif name == "score" and name not in record.keys:
        blocks = (trials.scores()[0] for trials in record.trials()())
    else:
        blocks = record.of_users(name, detector)
    for values in blocks:
        if over == "users" and name in IN_DECIBELS:
            with np.errstate(divide="ignore"):
                values = 10 * np.log10(values)
        yield [np.where(np.isnan(values), np.inf, values)]


def _spread(at_most: np.ndarray) -> np.ndarray:
    if not at_most.size:
        return np.empty(0, int)
    total = at_most[0, -1]
    tail = np.geomspace(1, total, CDF_STEPS // 4)
    ranks = np.concatenate(
        [np.ceil(total * np.arange(1, CDF_STEPS + 1) / CDF_STEPS), tail, total + 1 - tail]
    ).round()
    return np.asarray(at_most[0].searchsorted(ranks))
