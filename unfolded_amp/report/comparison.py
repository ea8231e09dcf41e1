"""Pairs the points of two schemes, and gives their differences on the same frames."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.metrics.intervals import UNKNOWN, with_ends
from unfolded_amp.metrics.paired import as_statistic, difference
from unfolded_amp.metrics.resampling import Statistic, grouped
from unfolded_amp.metrics.thresholds import OperatingPoint
from unfolded_amp.report.selection import Where, as_conditions, matching_points, point_rows
from unfolded_amp.report.tables import Row, needs_columns, operating_column, without_idle_columns
from unfolded_amp.store.points import Point
from unfolded_amp.store.records import Record
from unfolded_amp.store.versions import VARIANT

Side = str | Mapping[str, Any]  # a scheme's name, or values by column


class Pair(NamedTuple):
    indices: tuple[int, int]  # of the points
    detectors: tuple[str, str]
    row: Row  # the columns that tell it from other pairs


def pairs(points: Sequence[Point], first: Side, second: Side, where: Where) -> list[Pair]:
    """Those that agree in all that the two sides do not name, as far as both schemes have it."""
    sides = [as_conditions(x if isinstance(x, Mapping) else {"scheme": x}) for x in (first, second)]
    if sides[0] == sides[1]:
        raise InputError(f"compare takes two schemes, or two sets of values, not {first!r} twice")
    rows, named = point_rows(points), {*sides[0], *sides[1]}
    (ours, theirs), detectors = zip(
        *(matching_points(points, as_conditions(where) | side) for side in sides), strict=True
    )
    left, right = ({x: {rows[i][x] for i in own} for x in rows[0]} for own in (ours, theirs))
    settings = {name for point in points for name in point.settings}
    # What a scheme is told, and how it is set, may be its own affair.
    free = named | {name for name in settings if not (left[name] & right[name]) - {""}}
    free |= {"told"} if 1 in (len(left["told"]), len(right["told"])) else set()
    partners = defaultdict[tuple[Any, ...], list[int]](list)
    for index in theirs:
        partners[tuple(x for name, x in rows[index].items() if name not in free)].append(index)
    label = " - ".join(", ".join(_terms(side)) for side in sides)
    found = []
    for index in ours:
        for other in partners[tuple(x for name, x in rows[index].items() if name not in free)]:
            varied = {x: rows[other][x] for x in free if len(right[x]) > len(left[x])}
            head = rows[index]["scheme"] + ": " if "scheme" not in named else ""
            row = rows[index] | varied | {"scheme": head + label}
            if other != index or detectors[0] != detectors[1]:
                found.append(Pair((index, other), detectors, row))
    if not found:
        raise InputError(f"{first!r} and {second!r} have no G, system and channel in common")
    return found


def _terms(side: Mapping[str, list[Any]]) -> Iterator[str]:
    for name, values in side.items():
        yield (f"{name}=" if name != "scheme" else "") + "/".join(map(str, values))


def paired_row(pair: Pair, records: Sequence[Record]) -> Row:
    """Over the trials that both have."""
    first, second = both = [records[index] for index in pair.indices]
    trials, detectors = (
        min(first.size, second.size),
        list(map(Record.detector, both, pair.detectors)),
    )
    ours, theirs = (_statistics(*each, trials) for each in zip(both, detectors, strict=True))
    identities = first.store.identities()
    one, other = (dict(identities[each.outcome.id].values, **{VARIANT: 0}) for each in both)
    twins = one == other and detectors[0] == detectors[1]
    row = {"scheme": "", "detector": "", "slots": 0, "trials": trials}
    for name in ours:
        a, b = ours[name], theirs[name]
        row |= with_ends(name, difference(a, b, twins) if a and b else UNKNOWN)
    return without_idle_columns(row | needs_columns(first.outcome) | pair.row)


def _statistics(record: Record, detector: str, trials: int) -> dict[str, Statistic | None]:
    names = list[str]()

    def blocks() -> Iterator[np.ndarray]:
        for _, fractions in record.fractions(detector, trials):
            names[:] = fractions
            yield np.hstack(list(fractions.values()))

    sums, _ = grouped(blocks())
    by_name = dict(zip(names, np.hsplit(sums, len(names)), strict=True))
    active, power = (by_name[name][:, 1].sum() / trials for name in ("p_miss", "nmse_db"))
    found: dict[str, Statistic | None] = {
        name: as_statistic(name, each, trials, active, power) for name, each in by_name.items()
    }
    for rate in record.outcome.operating:
        point = record.can_show(rate, trials) and OperatingPoint(record.trials(trials), rate)
        found[operating_column(rate)] = point.statistic if point else None
    return found
