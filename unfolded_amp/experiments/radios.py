"""From what a user passes as `impairments` to those of each point."""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import SOURCE, STATE, fingerprint
from unfolded_amp.core.identity import Identity, digest
from unfolded_amp.core.lists import require_few_points
from unfolded_amp.core.recipe import TARGET, target_of
from unfolded_amp.receivers import catalogue
from unfolded_amp.simulation.impairment import Impairment, Varied, named, sizes
from unfolded_amp.store.points import CLEAN


def listed_impairments(given: Any) -> list[Impairment | Varied]:
    """From one or a list, by name or at hand, or from a dict of their settings by name."""

    def one(value: Any) -> Any:
        if isinstance(value, str):
            return catalogue.impairment(value)
        if isinstance(value, type) and issubclass(value, Impairment):
            raise InputError(f"impairments: write {value.__name__}(), an instance of that class")
        if not isinstance(value, Impairment | Varied):
            raise InputError(f"impairments takes names or ua.Impairment, not {value!r:.60}")
        return value

    def built(name: str, settings: Any) -> Any:
        if not isinstance(settings, Mapping | None):
            raise InputError(f"impairments.{name}: write impairments.NAME.KEY=VALUE")
        if TARGET in (settings := dict(settings or {})):
            return catalogue.build(settings)
        return catalogue.impairment(re.sub(r"_\d+$", "", name), **settings)

    if isinstance(given, Mapping):
        given = [built(str(name), settings) for name, settings in given.items()]
    return list(map(one, given if isinstance(given, list | tuple) else [given] * bool(given)))


def described(given: Any) -> dict[str, dict[str, Any]]:
    """The dict that a config holds of them, with every default filled in."""
    impairments = listed_impairments(given)
    first = [each.first() if isinstance(each, Varied) else each for each in impairments]
    lists = [each.lists if isinstance(each, Varied) else {} for each in impairments]
    return {
        name: {TARGET: target_of(each), **settings, **own}
        for (name, settings), each, own in zip(sizes(first).items(), first, lists, strict=True)
    }


@dataclass(frozen=True)
class Radio:
    """The impairments of one point."""

    impairments: tuple[Impairment, ...] = field(compare=False)
    name: str
    settings: str  # as JSON, since a user's may be lists


def radios(given: Any) -> list[Radio]:
    """Every combination of the settings that are lists."""
    listed = listed_impairments(given)
    choices = [each.combinations() if isinstance(each, Varied) else [each] for each in listed]
    require_few_points(math.prod(map(len, choices)))
    return [
        Radio(each, " + ".join(named(each)) or CLEAN, json.dumps(sizes(each)))
        for each in itertools.product(*choices)
    ]


def radio_identity(alike: Sequence[Radio]) -> Identity:
    """Of those that share a name, and differ in their settings alone: their classes and code."""
    if len({tuple(map(type, radio.impairments)) for radio in alike}) > 1:
        raise InputError(f"impairments: two classes go by the name {alike[0].name}")
    distinct = {id(each): each for radio in alike for each in radio.impairments}
    own = list(filter(None, map(fingerprint, distinct.values())))
    code = {key: digest(sorted({each[key] for each in own}), 32) for key in (SOURCE, STATE) if own}
    targets = list(map(target_of, alike[0].impairments))
    return Identity({"impairments": {TARGET: targets, **code}} if targets else {})
