"""The one iterator helper that the standard library lacks."""

from collections import deque
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def last(items: Iterable[Item]) -> Item:
    """The final item, with none of the others kept in memory."""
    return deque(items, maxlen=1).pop()
