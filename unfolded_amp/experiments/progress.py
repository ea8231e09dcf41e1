"""A sweep's progress bar, and its one estimate of the time left."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm

from unfolded_amp.experiments.engines import Engine
from unfolded_amp.store.outcomes import UNFINISHED, Outcome


@contextmanager
def progress_bar(
    outcomes: Sequence[Outcome], engine: Engine, shown: bool
) -> Iterator[Callable[[], None]]:
    """Yields the function that brings it up to date."""

    def left() -> list[int]:
        return [(o.rule.trials - o.tally.trials) * (o.stopped_by == UNFINISHED) for o in outcomes]

    total = sum(outcome.rule.trials for outcome in outcomes)
    estimated = hidden = not (shown and any(left()))
    pause = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 20  # spare a log file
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
        total=total, initial=done, unit="trial", smoothing=0, mininterval=pause, disable=hidden
    ) as bar:
        yield update
