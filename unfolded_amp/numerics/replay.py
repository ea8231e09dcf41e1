"""What a receiver gives after 1, 2, ... steps, while each step is computed only once.

The receiver is called again for each number of steps, so all that it does around its loop is as in
a run of that length. The loop goes on from where it was cut off in the call before.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from unfolded_amp.core.iterators import last
from unfolded_amp.numerics.threads import parallel_map

Item = TypeVar("Item")


@dataclass
class _Loop:
    steps: Iterator[Any]
    latest: Any = None
    done: int = 0


@dataclass
class Replay:
    """Of one batch. What a call computes before any loop is cut off, later calls compute too."""

    clock: Callable[[], float]
    kept: list[Any] = field(default_factory=list)  # in the order in which they ask for it
    seconds: float = 0.0  # that those took
    took_part: bool = False  # whether the receiver has a loop that can be cut off
    limit: int = 0
    asked: int = 0
    cut: bool = False  # whether a loop has reached the limit, in this call
    longest: int = 0  # the steps of its longest loop

    @contextmanager
    def up_to(self, limit: int) -> Iterator[None]:
        """For one call, in this thread. The limits must not fall."""
        self.limit, self.asked, self.cut, self.longest = limit, 0, False, 0
        with _using(self):
            yield

    @contextmanager
    def apart(self) -> Iterator[None]:
        """For work whose inner loops are not cut off."""
        start, self.took_part = self.clock(), True
        with _using(None):
            yield
        self.seconds += 0 if self.cut else self.clock() - start

    def keep(self, compute: Callable[[], Item]) -> Item:
        if self.cut:  # so it may follow from the limit
            return compute()
        if self.asked == len(self.kept):
            self.kept.append(compute())
        self.asked += 1
        found: Item = self.kept[self.asked - 1]
        return found


_current = ContextVar[Replay | None]("replay", default=None)


@contextmanager
def _using(replay: Replay | None) -> Iterator[None]:
    before = _current.set(replay)
    try:
        yield
    finally:
        _current.reset(before)


def last_step(steps: Callable[[], Iterator[Item]], opening: int = 0) -> Item:
    """The last, or the one at the limit, which counts neither `opening` steps nor inner loops."""
    if (replay := _current.get()) is None:
        return last(steps())
    with replay.apart():
        loop, stop = replay.keep(lambda: _Loop(steps())), replay.limit + opening
        for step in islice(loop.steps, stop - loop.done):
            loop.latest, loop.done = step, loop.done + 1
    replay.cut |= loop.done == stop
    replay.longest = max(replay.longest, loop.done - opening)
    found: Item = loop.latest
    return found


def uncut(compute: Callable[[], Item]) -> Item:
    """What does not count as steps, even if it has a loop. It is computed once, if it can be."""
    if (replay := _current.get()) is None:
        return compute()
    with replay.apart():
        return replay.keep(compute)


def is_replaying() -> bool:
    return _current.get() is not None


def each_frame(solve: Callable[[int], Item], count: int) -> Sequence[Item]:
    """`parallel_map` over a batch's frames, whose loops do not depend on each other."""
    if (replay := _current.get()) is None:
        return parallel_map(solve, range(count))
    found, is_kept = [], not replay.cut
    for frame, part in enumerate(replay.keep(lambda: [Replay(replay.clock) for _ in range(count)])):
        before = part.seconds
        with part.up_to(replay.limit):
            found.append(solve(frame))
        replay.seconds += is_kept * (part.seconds - before)
        replay.cut, replay.took_part = replay.cut or part.cut, replay.took_part or part.took_part
        replay.longest = max(replay.longest, part.longest)
    return found
