"""A sweep's `settings`: those of its schemes and channels, as axes."""

import inspect
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.identity import as_stored
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import inside, require_few_points
from unfolded_amp.core.recipe import call_of, is_text
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.catalogue import describe, describe_channel
from unfolded_amp.receivers.rebuilding import rebuilt_with
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.system import System

Thing = Scheme | ChannelModel
KEEP = ...  # in place of a value


class Axis(NamedTuple):
    column: str
    part: str  # "scheme" or "channel"
    path: tuple[str, ...]  # a setting, and any keys inside it


class Choice(NamedTuple):
    """A curve's scheme and channel at one value of each axis."""

    receiver: Scheme
    channel: ChannelModel
    columns: dict[str, Any]
    changes: dict[str, dict[str, Any]]  # by part: how they differ from the curve's own


def choose(receiver: Scheme, channel: ChannelModel, values: Mapping[Axis, Any]) -> Choice:
    """An axis that neither has gets no column, and one whose value is KEEP shows their own."""
    things: dict[str, Any] = {"scheme": receiver, "channel": channel}
    columns, changes = dict[str, Any](), dict[str, dict[str, Any]]()
    for part in dict.fromkeys(axis.part for axis in values):
        base, valid = things[part], settings_of_thing(things[part])
        own = {axis: x for axis, x in values.items() if axis.part == part and axis.path[0] in valid}
        things[part] = changed(base, {axis.path: x for axis, x in own.items() if x is not KEEP})
        now = settings_of_thing(things[part])
        for axis, given in own.items():
            columns[axis.column] = given if isinstance(given, str) else inside(now, axis.path)
        changes |= {part: found} if (found := differences(things[part], base)) else {}
    return Choice(things["scheme"], things["channel"], columns, changes)


def settings_of_thing(thing: Thing) -> dict[str, Any]:
    """As plain values. A receiver's include the plain arguments of its constructor."""
    if isinstance(thing, ChannelModel):
        return dict(thing.model_dump(mode="json"))
    taken = inspect.signature(type(thing).__init__).parameters
    given = {name: each.default for name, each in taken.items()} | call_of(thing)
    own = {name: each for name, each in given.items() if is_text(each)}
    return dict(as_stored(own) | thing.settings.model_dump(mode="json"))


def find_axes(
    keys: Iterable[str], things: Mapping[str, Collection[Thing]], taken: Collection[str]
) -> dict[str, Axis]:
    """By key, which is also the column's name unless that is `taken`."""
    valid = {
        part: {name for each in own for name in settings_of_thing(each)}
        for part, own in things.items()
    }
    axes = dict[str, Axis]()
    for key in keys:
        path = tuple(key.split("."))
        parts, path = ([path[0]], path[1:]) if path[0] in valid and path[1:] else (valid, path)
        if not (owners := [part for part in parts if path[0] in valid[part]]):
            if key in ("slots", *System.model_fields):
                place = "slots=[...]" if key == "slots" else f"system={{'{key}': [...]}}"
                raise InputError(f"settings: {key} is no scheme's or channel's: write {place}")
            names = {name for part in parts for name in valid[part]}
            raise unknown(f"setting of the {' or the '.join(parts)}", path[0], names)
        if len(owners) > 1:
            raise InputError(f"settings: write scheme.{key} or channel.{key}, since both have it")
        axis = Axis(f"{owners[0]}.{key}" if key in taken else key, owners[0], path)
        if any(axis[1:] == other[1:] for other in axes.values()):
            raise InputError(f"settings: {'.'.join(path)} is given twice")
        axes[key] = axis
    return axes


def combinations(settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    lists = {key: as_list(values) for key, values in settings.items()}
    for key, values in lists.items():
        if not values or not is_text(values):
            raise InputError(f"settings.{key}: give one or more plain values, not {values!r:.60}")
    require_few_points(math.prod(map(len, lists.values())))
    return (dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values()))


def changed(thing: Thing, values: Mapping[tuple[str, ...], Any]) -> Any:
    """Another like it, with these values by path. The thing itself, if it has them."""

    def put(old: Any, path: tuple[str, ...], value: Any) -> Any:
        if not path:
            return value
        old = old if isinstance(old, dict) else {}
        return old | {path[0]: put(old.get(path[0]), path[1:], value)}

    before = after = settings_of_thing(thing)
    for path, value in values.items():
        after = put(after, path, value)
    if not (changes := {name: each for name, each in after.items() if each != before.get(name)}):
        return thing
    if isinstance(thing, ChannelModel):
        return type(thing)(**dict(thing) | changes)
    for name in optional.overruled_settings(thing).intersection(changes):
        raise InputError(f"it has trained constants in place of {name}")
    for name in optional.set_in_each_module(thing).intersection(changes):
        raise InputError(f"each of its modules has its own {name}: vary module_a.{name}")
    return rebuilt_with(thing, changes)


def differences(thing: Thing, base: Thing) -> dict[str, Any]:
    """For an identity, in which a file counts by what it holds."""

    def described(each: Thing) -> Any:
        own = describe_channel(each) if isinstance(each, ChannelModel) else describe(each)
        return as_stored(settings_of_thing(each) | own)

    before = described(base)
    return {name: each for name, each in described(thing).items() if each != before.get(name)}
