"""A point's trials, counted in order, so that timing cannot change where the point ends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from unfolded_amp.metrics.intervals import Interval, Sample, median_interval
from unfolded_amp.metrics.tally import Detection, Tally, mistakes, pe_interval
from unfolded_amp.metrics.thresholds import trials_needed
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.store.database import Entry, Store
from unfolded_amp.store.points import Point, StoppingRule

UNFINISHED = "unfinished"
MIN_FRAMES_FOR_WIDTH = 10  # erroneous ones; fewer say too little about the size of bursts


@dataclass
class Outcome:
    id: int  # in the store
    point: Point
    rule: StoppingRule
    prediction: list[float]  # state evolution's MSE by iteration, if there is one
    tally: Tally = field(default_factory=Tally)
    stopped_by: str = UNFINISHED
    tested: int = 0  # stored trials that are fit for reuse, but run again for a metric
    median_nmse: Interval | None = None  # once it is stored
    metrics: dict[tuple[str, str], Interval] = field(default_factory=dict)  # by name and detector
    # The miss rate at each false-alarm rate, and under None the equal-error rate.
    operating: dict[float | None, Interval] = field(default_factory=dict)
    steps: "dict[int, Outcome]" = field(default_factory=dict)  # after each, with convergence

    @property
    def adaptive(self) -> bool:
        return set(self.tally.slots) != {self.point.slots}

    def trials_needed(self, false_alarm: float) -> float:
        return trials_needed(false_alarm, self.tally.silent_scores.total() / self.tally.trials)

    def chunk_from(self, start: int, chunks: int = 1) -> range:
        size = self.point.chunk
        return range(start, min((start // size + chunks) * size, self.rule.trials))

    def add(self, trials: Trials) -> None:
        """The next ones, as far as the rule lets it go on."""
        self.add_sums(Tally.of(trials.first(next(self._possible_ends(trials), trials.size))))

    def add_sums(self, sums: Tally) -> None:
        tally = self.tally = Tally.joined([self.tally, sums])
        if self.chunk_from(tally.trials - 1).stop == tally.trials:
            errors = [tally.detection[name].errors for name in tally.detectors]
            self.stopped_by = self._reason(errors, tally.active_scores.total())

    def _reason(self, errors: Sequence[Sample], active: int) -> str:
        """A point ends at `trials`, or sooner once all its detectors meet one of the targets."""
        rule, trials, users = self.rule, errors[0].count, self.point.system["users"]
        frames = min(each.nonzero for each in errors)
        if rule.erroneous_frames and frames >= rule.erroneous_frames:
            return "erroneous_frames"

        def width(each: Sample) -> float:
            low, high = pe_interval(each, active / trials, users)
            return (high - low) / (each.mean / users)

        target = rule.relative_width if frames >= MIN_FRAMES_FOR_WIDTH else None
        if target and all(width(each) <= target for each in errors):
            return "relative_width"
        return "trials" if trials >= rule.trials else UNFINISHED

    def _possible_ends(self, trials: Trials) -> Iterator[int]:
        """The numbers of these trials that complete a chunk and meet the rule."""
        if not (self.rule.erroneous_frames or self.rule.relative_width):
            return
        start, before = self.tally.trials, self.tally.detection
        ends = range(self.chunk_from(start).stop - start, trials.size, self.point.chunk)
        errors = [
            before.get(name, Detection()).errors.growing(counts.sum(1), ends)
            for name, counts in mistakes(trials).items()
            if not start or name in self.tally.detectors
        ]
        active = trials.users()[0].cumsum() + self.tally.active_scores.total()
        for end, *samples in zip(ends, *errors, strict=True):
            if self._reason(samples, active[end - 1]) != UNFINISHED:
                yield end


def stored_outcome(entry: Entry, store: Store, stop: int | None = None) -> Outcome:
    """What the store holds for a point, before the trial `stop`, with no simulation."""
    stop = entry.rule.trials if stop is None else stop
    outcome, frames = Outcome(*entry, store.prediction(entry.id)), list[np.ndarray]()
    for sums in store.sums(entry.id, stop):
        if outcome.stopped_by != UNFINISHED:
            break
        outcome.add_sums(sums)
        if sums.trials == 1:
            frames.append(np.array([[sums.squared_error.total, sums.channel_power.total]]))
    for trials in store.trials(entry.id, range(outcome.tally.trials, stop)):
        if outcome.stopped_by != UNFINISHED:
            break
        outcome.add(trials)
        frames.append(np.array([trials.squared_error, trials.channel_power]).T)
    if sum(map(len, frames)) >= outcome.tally.trials > 0:  # or else some are known only as sums
        error, energy = np.concatenate(frames)[: outcome.tally.trials].T
        if (heard := energy > 0).any():
            outcome.median_nmse = median_interval(error[heard] / energy[heard])
    return outcome
