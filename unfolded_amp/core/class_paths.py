"""Stored files name classes by their paths. This is where those that have moved are now."""

from typing import Any

from unfolded_amp.core.recipe import each_leaf

MOVED = {"unfolded_amp.amp.": "unfolded_amp.inference.amp."}  # the starts of paths, since 0.3.0


def with_current_paths(stored: Any) -> Any:
    return each_leaf(lambda each: _current(each) if isinstance(each, str) else each, stored)


def _current(path: str) -> str:
    start = next((each for each in MOVED if path.startswith(each)), None)
    return MOVED[start] + path.removeprefix(start) if start else path
