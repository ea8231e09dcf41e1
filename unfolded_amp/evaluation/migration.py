"""Reads the notes of a store of format 1, which bound a whole folder to one command."""

from collections.abc import Iterator, Mapping
from typing import Any

from unfolded_amp.core.fingerprint import SOURCE, STATE
from unfolded_amp.core.identity import UNRECORDED, Identity


def points_of_format_1(run: Mapping[str, Any], plan: Mapping[str, Any]) -> Iterator[Identity]:
    """The identity of each point, in the order that numbered its chunks."""
    first = next(iter(run["scheme"].values()))  # the one scheme that `label` could rename
    for point in plan["points"]:
        yield Identity(
            {name: point[name] for name in ("slots", "system")}
            | {name: run[name] for name in ("seed", "precision")}
            | {"channel": _with_digests(run["channel"])}
            | {"scheme": _with_digests(run["scheme"].get(point["scheme"], first))}
        )


def _with_digests(description: dict[str, Any]) -> dict[str, Any]:
    users = not description["_target_"].startswith("unfolded_amp.")
    return description | dict.fromkeys((SOURCE, STATE) if users else (), UNRECORDED)
