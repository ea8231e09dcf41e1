"""The one Monte Carlo loop, for every scheme and engine."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field

from pydantic import PositiveFloat, PositiveInt

from unfolded_amp.core.settings import Settings
from unfolded_amp.evaluation.engines import Engine
from unfolded_amp.evaluation.metrics import Tally
from unfolded_amp.evaluation.points import Job, Point
from unfolded_amp.evaluation.store import Store

UNFINISHED = "unfinished"
MIN_FRAMES_FOR_WIDTH = 10  # erroneous ones; fewer say too little about the size of bursts


class StoppingRule(Settings):
    """A point ends at `trials`, or sooner once all its detectors meet one of the targets."""

    trials: PositiveInt
    erroneous_frames: PositiveInt | None = None
    relative_width: PositiveFloat | None = None  # (pe_high - pe_low) / pe

    def reason(self, tally: Tally) -> str:
        if tally.trials == 0:
            return UNFINISHED
        rows = [tally.summary(detector) for detector in tally.detection]
        frames = min(row["erroneous_frames"] for row in rows)
        if self.erroneous_frames and frames >= self.erroneous_frames:
            return "erroneous_frames"
        if self.relative_width and frames >= MIN_FRAMES_FOR_WIDTH:
            width = max((row["pe_high"] - row["pe_low"]) / row["pe"] for row in rows)
            if width <= self.relative_width:
                return "relative_width"
        return "trials" if tally.trials >= self.trials else UNFINISHED


@dataclass
class Outcome:
    """A point's trials so far, counted in order, so that timing cannot change where it stops."""

    index: int
    point: Point
    tally: Tally = field(default_factory=Tally)
    stopped_by: str = UNFINISHED

    def chunk_at(self, start: int, rule: StoppingRule) -> range:
        return range(start, min(start + self.point.chunk, rule.trials))

    def catch_up(self, store: Store, rule: StoppingRule) -> None:
        while self.stopped_by == UNFINISHED and (
            chunk := store.chunk(self.index, self.chunk_at(self.tally.trials, rule))
        ):
            self.tally += chunk
            self.stopped_by = rule.reason(self.tally)


def stored_outcomes(points: Sequence[Point], rule: StoppingRule, store: Store) -> list[Outcome]:
    """What the store holds for each point, with no simulation."""
    outcomes = [Outcome(index, point) for index, point in enumerate(points)]
    for outcome in outcomes:
        outcome.catch_up(store, rule)
    return outcomes


def replay(store: Store) -> list[Outcome]:
    """The same for the points and the rule that the store was last run with, if any."""
    if (plan := store.note("plan")) is None:
        return []
    points = [Point(**point) for point in plan["points"]]
    return stored_outcomes(points, StoppingRule(**plan["rule"]), store)


def simulate(
    jobs: Sequence[Job],
    rule: StoppingRule,
    store: Store,
    engine: Engine,
    on_progress: Callable[[list[Outcome]], None] = lambda _: None,
) -> list[Outcome]:
    """Run whatever the store lacks. All points advance together."""
    outcomes = stored_outcomes([job.point for job in jobs], rule, store)
    issued = [outcome.tally.trials for outcome in outcomes]
    running: dict[Future[Tally], tuple[Outcome, range]] = {}

    def wanted(outcome: Outcome) -> bool:
        return outcome.stopped_by == UNFINISHED and issued[outcome.index] < rule.trials

    while any(outcome.stopped_by == UNFINISHED for outcome in outcomes):
        on_progress(outcomes)
        # Twice as many as workers, so that none idles while a result is stored.
        while len(running) < 2 * engine.workers() and any(map(wanted, outcomes)):
            outcome = min(filter(wanted, outcomes), key=lambda each: issued[each.index])
            trials = outcome.chunk_at(issued[outcome.index], rule)
            issued[outcome.index] = trials.stop
            if store.chunk(outcome.index, trials) is None:
                running[engine.submit(jobs[outcome.index], trials)] = outcome, trials
            else:
                outcome.catch_up(store, rule)
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            outcome, trials = running.pop(future)
            store.add_chunk(outcome.index, trials, future.result())
            outcome.catch_up(store, rule)
    on_progress(outcomes)
    return outcomes
