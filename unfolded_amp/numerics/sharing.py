"""Lets the schemes of a sweep share a solve whose inputs are the same to the last bit."""

import hashlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from cachetools import Cache, FIFOCache
from torch import Tensor

Result = TypeVar("Result", bound=Sequence[Tensor])


class Solves:
    """The latest results that fit into that many bytes, each with the seconds that it took."""

    def __init__(self, room: int) -> None:
        self._lock = threading.Lock()
        self._kept: Cache[bytes, tuple[Any, float]] = FIFOCache(room, _size)

    def find(self, key: bytes) -> tuple[Any, float] | None:
        with self._lock:
            return self._kept.get(key)

    def keep(self, key: bytes, result: Sequence[Tensor], seconds: float) -> None:
        with self._lock, suppress(ValueError):  # one that is larger than all the room
            self._kept[key] = result, seconds


def _copy(result: Any) -> Any:
    return result._make(map(Tensor.clone, result))


def _size(kept: tuple[Sequence[Tensor], float]) -> int:
    return sum(each.nbytes for each in kept[0])


_current = ContextVar[tuple[Solves | None, list[float]]]("solves")


@contextmanager
def sharing(solves: Solves | None) -> Iterator[list[float]]:
    """For this thread. Yields a list that gains the seconds of each solve that it is spared."""
    before = _current.set((solves, spared := list[float]()))
    try:
        yield spared
    finally:
        _current.reset(before)


def shared(solve: Callable[[], Result], tensors: Sequence[Tensor], settings: object) -> Result:
    """The tensors, on the CPU, and the settings must determine the result, a named tuple."""
    solves, spared = _current.get((None, []))
    if solves is None:
        return solve()
    digest = hashlib.sha256(repr((settings, [(x.shape, x.dtype) for x in tensors])).encode())
    for each in tensors:
        digest.update(each.numpy(force=True).tobytes())
    if found := solves.find(key := digest.digest()):
        spared.append(found[1])
        return _copy(found[0])
    start, result = time.thread_time(), solve()
    solves.keep(key, _copy(result), time.thread_time() - start)
    return result
