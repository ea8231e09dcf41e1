"""Settings that may be lists, each of which is an axis of a sweep."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Settings

MAX_POINTS = 100_000  # of a sweep


def require_few_points(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(
            f"these lists make {count:,} points, and a sweep takes at most {MAX_POINTS:,}: "
            "every combination of them is one"
        )


def plain(value: Any, *, keep: Any = ()) -> Any:
    """Ranges, arrays, paths and a `System`, as a YAML file would give them."""
    if isinstance(value, Settings | Mapping) and not isinstance(value, keep):
        return {name: plain(each, keep=keep) for name, each in dict(value).items()}
    if isinstance(value, np.ndarray | np.generic | Tensor):
        require_few_points(math.prod(value.shape))
        return value.tolist()
    if isinstance(value, list | tuple | range):
        require_few_points(len(value))
        return [plain(each, keep=keep) for each in value]
    return str(value) if isinstance(value, Path) else value


def listed(value: Any) -> Any:
    """The choices of a setting that training draws, or the ends of its range."""
    drawn = isinstance(value, Mapping) and set(value) in ({"log"}, {"one_of"})
    return next(iter(value.values())) if drawn else value


def dotted(values: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys as the shell spells them, with their values."""
    found = dict[str, Any]()
    for key, value in values.items():
        nested = isinstance(value, Mapping) and value
        found |= dotted(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return found


def inside(values: Any, path: Iterable[str]) -> Any:
    """What nested dicts hold there, or "", as in a table's empty cell."""
    for key in path:
        values = values.get(key, "") if isinstance(values, Mapping) else ""
    return values


def varies(kind: type[Settings], name: str, value: Any) -> bool:
    """Whether the value is several, of a setting that takes one."""
    if name not in kind.model_fields or not isinstance(value, list | Mapping):
        return False
    lenient = ConfigDict(arbitrary_types_allowed=True)
    try:
        annotation: Any = kind.model_fields[name].annotation
        TypeAdapter(list[annotation], config=lenient).validate_python([value])
    except ValidationError:
        return True
    return False
