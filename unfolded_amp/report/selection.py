"""`where=`: the rows that have certain values."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import plain
from unfolded_amp.report.tables import Row, cell, point_columns, with_all_columns
from unfolded_amp.store.points import Point

Where = Mapping[str, Any] | None
MOST_NAMED = 12  # values in a message


def as_conditions(where: Any) -> dict[str, list[Any]]:
    """The values that each column may have. The shell nests a key such as tone.level_db."""
    if not isinstance(where := {} if where is None else plain(where), dict):
        raise InputError(f"where takes values by column, as {{'slots': 12}}, not {where!r:.60}")
    found = dict[str, list[Any]]()
    for name, values in where.items():
        if isinstance(values, dict):
            found |= as_conditions({f"{name}.{key}": each for key, each in values.items()})
        else:
            name = str(name).removeprefix("system.").removeprefix("array.")
            found[name] = list(map(cell, as_list(values)))
    return found


def matching(rows: Sequence[Row], where: Where) -> list[int]:
    """Their indices. A scheme that lacks a setting, or named detectors, stays."""
    kept = list(range(len(rows)))
    for name, values in as_conditions(where).items():
        if name not in rows[0]:
            raise unknown("column", name, rows[0])
        there = list(dict.fromkeys(rows[index][name] for index in kept))
        for value in values or [None]:
            if value not in there:
                choices = ", ".join(map(repr, there[:MOST_NAMED]))
                raise InputError(f"no point has {name}={value!r}: choose from {choices}")
        having = {rows[index]["scheme"] for index in kept if rows[index][name] != ""}
        lacking = (index for index in kept if rows[index]["scheme"] not in having)
        kept = sorted({*lacking, *(index for index in kept if rows[index][name] in values)})
    return kept


def point_rows(points: Sequence[Point]) -> list[Row]:
    """The columns that tell them apart."""
    return with_all_columns(
        [
            {"scheme": each.scheme, "slots": each.slots, "channel": each.channel}
            | point_columns(each)
            for each in points
        ]
    )


def matching_points(points: Sequence[Point], where: Where) -> tuple[list[int], str]:
    """Their indices, and the detector that `where` names; "" for the decisions in `active`."""
    conditions = as_conditions(where)
    detector, *_ = conditions.pop("detector", None) or [""]
    return matching(point_rows(points), conditions), str(detector)
