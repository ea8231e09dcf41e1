"""Reads what formats 1 and 2 recorded of a point."""

from collections.abc import Iterator, Mapping
from typing import Any

from unfolded_amp.core.fingerprint import SOURCE
from unfolded_amp.core.identity import Identity
from unfolded_amp.receivers.migration import with_named_weights
from unfolded_amp.store.versions import EARLIER, VARIANT


def points_of_format_1(run: Mapping[str, Any], plan: Mapping[str, Any]) -> Iterator[Identity]:
    """From the notes that bound a folder to one command, in the order that numbered its chunks."""
    first = next(iter(run["scheme"].values()))  # the one scheme that `label` could rename
    for point in plan["points"]:
        yield Identity(
            {name: point[name] for name in ("slots", "system")}
            | {name: run[name] for name in ("seed", "precision")}
            | {"channel": run["channel"]}
            | {"scheme": run["scheme"].get(point["scheme"], first)}
        )


def with_version(identity: Identity) -> Identity:
    """Neither format knew the text of a point's code, and both held its weights in base64."""
    if VARIANT in identity.values:
        return identity
    scheme = with_named_weights(identity.values["scheme"]) | {SOURCE: EARLIER}
    return identity._replace(values={**identity.values, "scheme": scheme, VARIANT: 1})
