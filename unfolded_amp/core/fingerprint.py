"""Digests of a user's own receiver or channel: of its code, and of all that the instance holds.

The package's own classes need none, unless they are given parts: their settings hold all that they
have learned.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from unfolded_amp.core.contents import Contents, sha256
from unfolded_amp.core.recipe import call_of, leaves
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.sources import is_users, sources

SOURCE, STATE = "_source_", "_state_"
HELD = ""  # among the digests of an instance's sources: that of what it holds

Instance = nn.Module | Settings

_before_use: dict[str, str] = {}  # digests that only a cache or a counter has changed


def fingerprint(instance: Instance) -> dict[str, str]:
    """Of the code that it runs, and of what it holds besides its settings."""
    if not _is_own(instance):
        return {}
    digests = {name: _before_use.get(each, each) for name, each in _digests(instance).items()}
    state = digests.pop(HELD)
    return {SOURCE: sha256(sorted(digests.values())), STATE: state}


def classes_of(instance: Instance) -> list[type]:
    parts = instance.modules() if isinstance(instance, nn.Module) else [instance]
    return list(dict.fromkeys(map(type, parts)))


def object_digest(value: Any) -> str:
    """Of what an object holds, and of the code of the classes and functions among that."""
    contents = Contents()
    return sha256((contents.plain(value), sorted(sources(*contents.code).values())))[:12]


@contextmanager
def only_using(instances: Iterable[Instance]) -> Iterator[None]:
    """What they note down while they run in here does not make them others."""
    before = [(each, _digests(each)) for each in instances if _is_own(each)]
    try:
        yield
    finally:
        for instance, then in before:
            for name, now in _digests(instance).items():
                if now != then.get(name, now):
                    _before_use[now] = _before_use.get(then[name], then[name])


def _is_own(instance: Instance) -> bool:
    given = leaves(call_of(instance)) if isinstance(instance, nn.Module) else ()
    parts = any(isinstance(each, nn.Module) for _, each in given)
    return parts or any(map(is_users, classes_of(instance)))


def _digests(instance: Instance) -> dict[Any, str]:
    contents = Contents()
    if isinstance(instance, nn.Module):
        held = contents.members(vars(instance) | {"settings": None})
    else:
        held = contents.members(instance.__pydantic_private__ or {})
    return sources(*classes_of(instance), *contents.code) | {HELD: sha256(held)}
