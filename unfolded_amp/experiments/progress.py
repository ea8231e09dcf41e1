"""A sweep's progress bar, and its one estimate of the time left."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from tqdm import tqdm

from unfolded_amp.experiments.engines import Engine
from unfolded_amp.store.outcomes import UNFINISHED, Outcome

# While these outcomes grow, it gives a function to call as they do.
Watch = Callable[[Sequence[Outcome]], AbstractContextManager[Callable[[], None]]]


def _pause() -> float:
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 20  # spares a log file


@contextmanager
def counter(shown: bool) -> Iterator[Watch]:
    """For a search, which cannot know how many trials it will take."""

    @contextmanager
    def watch(outcomes: Sequence[Outcome]) -> Iterator[Callable[[], None]]:
        def done() -> int:
            return sum(outcome.tally.trials for outcome in outcomes)

        def update() -> None:
            bar.update(start + done() - bar.n)

        start = bar.n - done()
        yield update

    with tqdm(unit=" trials", smoothing=0, mininterval=_pause(), delay=1, disable=not shown) as bar:
        yield watch


@contextmanager
def progress_bar(
    outcomes: Sequence[Outcome], engine: Engine, shown: bool
) -> Iterator[Callable[[], None]]:
    """Yields the function that brings it up to date."""

    def left() -> list[int]:
        return [(o.rule.trials - o.tally.trials) * (o.stopped_by == UNFINISHED) for o in outcomes]

    total = sum(outcome.rule.trials for outcome in outcomes)
    estimated = hidden = not (shown and any(left()))
    done = total - sum(left())

    def update() -> None:
        nonlocal estimated
        bar.update(total - sum(left()) - bar.n)
        # As soon as each scheme has been timed; a point not yet run is taken to be like its kin.
        costs = {
            o.point.scheme: o.tally.seconds / o.tally.trials for o in outcomes if o.tally.trials
        }
        if not estimated and any(left()) and all(o.point.scheme in costs for o in outcomes):
            seconds = sum(n * costs[o.point.scheme] for n, o in zip(left(), outcomes, strict=True))
            bar.write(f"Estimated time left: {tqdm.format_interval(seconds / engine.workers())}")
            estimated = True

    with tqdm(
        total=total, initial=done, unit="trial", smoothing=0, mininterval=_pause(), disable=hidden
    ) as bar:
        yield update
