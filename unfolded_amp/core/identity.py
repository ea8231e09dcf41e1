"""What determines a stored result, in a form that still matches after settings are added."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from unfolded_amp.core.settings import Settings

UNSET = "unset"
MAX_NAMED = 3  # differences in a label or a message

Differences = dict[str, tuple[Any, Any]]  # by dotted name: our value, and the other's


class Identity(NamedTuple):
    """Nested plain values. One that is `neutral` also matches a record that does not have it."""

    values: Mapping[str, Any]
    neutral: tuple[str, ...] = ()  # dotted names, such as those of settings at their defaults

    def differences(self, other: "Identity", *parts: str) -> Differences:
        """In the given top-level parts, or in all."""
        return dict(self._differences(other, parts))

    def matches(self, other: "Identity") -> bool:
        return not any(self._differences(other))

    def _differences(
        self, other: "Identity", parts: Sequence[str] = ()
    ) -> Iterator[tuple[str, tuple[Any, Any]]]:
        for part in parts or list({**self.values, **other.values}):
            for name, ours, theirs in _unequal(part, self.values, other.values, part):
                neutral = (
                    other.neutral if ours is UNSET else self.neutral if theirs is UNSET else ()
                )
                if name not in neutral:
                    yield name, (ours, theirs)


def _unequal(
    key: str, ours: Mapping[str, Any], theirs: Mapping[str, Any], name: str
) -> Iterator[tuple[str, Any, Any]]:
    first, second = ours.get(key, UNSET), theirs.get(key, UNSET)
    if isinstance(first, dict) and isinstance(second, dict):
        for inner in first | second:
            yield from _unequal(inner, first, second, f"{name}.{inner}")
    elif first != second:
        yield name, first, second


def as_stored(values: Any) -> Any:
    """As they come back from a file: tuples as lists, and keys as text."""
    return json.loads(json.dumps(values))


def at_default(settings: Settings, prefix: str) -> Iterator[str]:
    """The dotted names of the settings that have their default values."""
    for name, field in type(settings).model_fields.items():
        if (value := getattr(settings, name)) == field.get_default(call_default_factory=True):
            yield f"{prefix}.{name}"
        if isinstance(value, Settings):
            yield from at_default(value, f"{prefix}.{name}")


def digest(values: Any, length: int = 8) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:length]


def qualified(label: str, differences: Differences) -> str:
    """A label with our side of the differences, such as "turbo (rounds=5)"."""
    own = {name.split(".", 1)[-1].strip("_"): ours for name, (ours, _) in differences.items()}
    if len(own) > MAX_NAMED:
        own = {"settings": own}
    terms = [
        f"{name}={value}" if len(str(value)) <= 20 else f"{name} {digest(value)[:6]}"
        for name, value in own.items()
    ]
    return f"{label} ({', '.join(terms)})" if terms else label


def in_words(differences: Differences) -> str:
    """For a message about what is stored there, and what is asked here."""
    terms = [
        f"{name} is {ours!s:.60} there, {theirs!s:.60} here"
        for name, (ours, theirs) in differences.items()
    ]
    more = f", and {len(terms) - MAX_NAMED} more" if len(terms) > MAX_NAMED else ""
    return "; ".join(terms[:MAX_NAMED]) + more
