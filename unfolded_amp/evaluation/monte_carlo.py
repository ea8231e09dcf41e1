"""The one Monte Carlo loop, for every scheme and engine."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace

from unfolded_amp.evaluation.engines import Engine
from unfolded_amp.evaluation.metrics import Tally
from unfolded_amp.evaluation.points import Job, Point
from unfolded_amp.evaluation.settings import StoppingRule
from unfolded_amp.evaluation.store import Entry, Store

UNFINISHED = "unfinished"
MIN_FRAMES_FOR_WIDTH = 10  # erroneous ones; fewer say too little about the size of bursts


def reason_to_stop(rule: StoppingRule, tally: Tally) -> str:
    """A point ends at `trials`, or sooner once all its detectors meet one of the targets."""
    frames = min(tally.detection[name].errors.nonzero for name in tally.detectors)
    if rule.erroneous_frames and frames >= rule.erroneous_frames:
        return "erroneous_frames"
    if rule.relative_width and frames >= MIN_FRAMES_FOR_WIDTH:
        rows = map(tally.summary, tally.detectors)
        if max((row["pe_high"] - row["pe_low"]) / row["pe"] for row in rows) <= rule.relative_width:
            return "relative_width"
    return "trials" if tally.trials >= rule.trials else UNFINISHED


@dataclass
class Outcome:
    """A point's trials so far, counted in order, so that timing cannot change where it stops."""

    id: int  # in the store
    point: Point
    rule: StoppingRule
    prediction: list[float]  # state evolution's MSE by iteration, if there is one
    tally: Tally = field(default_factory=Tally)
    stopped_by: str = UNFINISHED

    def chunk_at(self, start: int) -> range:
        return range(start, min(start + self.point.chunk, self.rule.trials))

    def missing(self, store: Store, chunk: range) -> range:
        return chunk[sum(tally.trials for tally in store.tallies(self.id, chunk)) :]

    def so_far(self, store: Store) -> "Outcome":
        """For a report: with the stored start of a chunk that is not complete."""
        if self.stopped_by != UNFINISHED:
            return self
        begun = store.tallies(self.id, self.chunk_at(self.tally.trials))
        return replace(self, tally=Tally.joined([self.tally, *begun]))

    def catch_up(self, store: Store) -> None:
        while self.stopped_by == UNFINISHED:
            parts = store.tallies(self.id, chunk := self.chunk_at(self.tally.trials))
            if sum(part.trials for part in parts) < len(chunk):
                return
            self.tally = Tally.joined([self.tally, Tally.joined(parts)])
            self.stopped_by = reason_to_stop(self.rule, self.tally)


def stored_outcome(entry: Entry, store: Store) -> Outcome:
    """What the store holds for a point, with no simulation."""
    outcome = Outcome(*entry, store.prediction(entry.id))
    outcome.catch_up(store)
    return outcome


def simulate(
    jobs: Sequence[Job],
    outcomes: Sequence[Outcome],
    store: Store,
    engine: Engine,
    on_progress: Callable[[], None],
) -> None:
    """Complete the outcomes with whatever the store lacks. All points advance together."""
    issued = [outcome.tally.trials for outcome in outcomes]
    running: dict[Future[list[Tally]], tuple[Outcome, range]] = {}

    def wanted() -> list[int]:
        return [
            index
            for index, outcome in enumerate(outcomes)
            if outcome.stopped_by == UNFINISHED and issued[index] < outcome.rule.trials
        ]

    while any(outcome.stopped_by == UNFINISHED for outcome in outcomes):
        on_progress()
        # Twice as many as workers, so that none idles while a result is stored.
        while len(running) < 2 * engine.workers() and (indices := wanted()):
            index = min(indices, key=issued.__getitem__)
            outcome = outcomes[index]
            chunk = outcome.chunk_at(issued[index])
            issued[index] = chunk.stop
            if trials := outcome.missing(store, chunk):
                running[engine.submit(jobs[index], trials)] = outcome, trials
            else:
                outcome.catch_up(store)
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            outcome, trials = running.pop(future)
            store.add_tallies(outcome.id, trials.start, future.result())
            outcome.catch_up(store)
    on_progress()
