"""Reads the notes of a store of format 1, which bound a whole folder to one command."""

from collections.abc import Iterator, Mapping
from typing import Any

from unfolded_amp.core.identity import Identity


def points_of_format_1(run: Mapping[str, Any], plan: Mapping[str, Any]) -> Iterator[Identity]:
    """The identity of each point, in the order that numbered its chunks."""
    first = next(iter(run["scheme"].values()))  # the one scheme that `label` could rename
    for point in plan["points"]:
        yield Identity(
            {name: point[name] for name in ("slots", "system")}
            | {name: run[name] for name in ("seed", "precision", "channel")}
            | {"scheme": run["scheme"].get(point["scheme"], first)}
        )
