"""Two helpers that the standard library lacks."""

from collections import deque
from collections.abc import Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


def last(items: Iterable[Item]) -> Item:
    """The final item, with none of the others kept in memory."""
    return deque(items, maxlen=1).pop()


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
