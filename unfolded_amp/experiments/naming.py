"""From what a user passes as `scheme` or `channel` to objects, each with a name and an identity."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain, count
from typing import Any, TypeVar

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import STATE
from unfolded_amp.core.identity import Identity, qualified
from unfolded_amp.experiments.curves import channel_identity, scheme_identity
from unfolded_amp.link.unsourced.code import UnsourcedCode, unsourced
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.simulation.channels import ChannelModel

Thing = TypeVar("Thing")


def named_receivers(scheme: Any) -> dict[str, tuple[Scheme, Identity]]:
    def by_name(name: Any) -> Any:
        is_code = name in catalogue.options(catalogue.CODES)
        return unsourced(name) if is_code else catalogue.receiver(name)

    given = _objects("scheme", scheme, (Receiver, UnsourcedCode), by_name)
    return _told_apart(
        [(name or each.display_name(), each) for name, each in given], scheme_identity
    )


def named_channels(channel: Any) -> dict[str, tuple[ChannelModel, Identity]]:
    given = _objects("channel", channel, (ChannelModel,), catalogue.channel)
    named = [(name or catalogue.channel_name(each), each) for name, each in given]
    return _told_apart(named, channel_identity)


def _objects(
    argument: str, given: Any, bases: tuple[type, ...], by_name: Callable[[Any], Thing]
) -> list[tuple[str, Thing]]:
    """From one, a list, or a dict by name. Each comes with the name that the user gave it."""

    def one(value: Any) -> Any:
        if isinstance(value, str | int):
            return by_name(value)
        if isinstance(value, type) and issubclass(value, bases):
            raise InputError(f"{argument}: write {value.__name__}(), an instance of that class")
        if not isinstance(value, bases):
            raise InputError(
                f"{argument} takes a name or a ua.{bases[0].__name__}, not {value!r:.60}"
            )
        return value

    if isinstance(given, Mapping):
        pairs = [(str(name), value) for name, value in given.items()]
    else:
        pairs = [("", each) for each in (given if isinstance(given, list | tuple) else [given])]
    if not pairs:
        raise InputError(f"{argument}: give at least one")
    return [(name, one(value)) for name, value in pairs]


def _told_apart(
    named: Sequence[tuple[str, Thing]], identify: Callable[[Thing], Identity]
) -> dict[str, tuple[Thing, Identity]]:
    """Those that share a name get the settings in which they differ, as "turbo (rounds=5)"."""
    known = [(name, thing, identify(thing)) for name, thing in named]
    result = dict[str, tuple[Thing, Identity]]()
    for name, thing, own in known:
        namesakes = [other for other_name, _, other in known if other_name == name]
        found = {key: both for other in namesakes for key, both in own.differences(other).items()}
        name = qualified(name, dict(sorted(found.items())))
        # Two of a user's own objects may differ in what no digest shows.
        if any(STATE in part for part in own.values.values()):
            numbered = chain([name], (f"{name} ({number})" for number in count(2)))
            name = next(each for each in numbered if each not in result or result[each][0] is thing)
        result[name] = thing, own
    return result
