"""A point's trials as they stood after each step of the receiver."""

import json
from dataclasses import replace
from itertools import takewhile

import numpy as np

from unfolded_amp.metrics.intervals import median_interval
from unfolded_amp.metrics.steps import FIELDS
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.receivers.steps import shown_steps
from unfolded_amp.store.database import Entry, Store
from unfolded_amp.store.outcomes import Outcome, stored_outcome


def as_far_as_stepped(outcome: Outcome, store: Store) -> Outcome:
    """A trial that was stored without its steps has to run again."""
    trials = outcome.tally.trials
    if (stop := store.stepped(outcome.id, trials)[0]) == trials:
        return outcome
    entry = Entry(outcome.id, outcome.point, outcome.rule)
    return replace(stored_outcome(entry, store, stop), tested=max(outcome.tested, trials))


def with_steps(outcome: Outcome, store: Store) -> Outcome:
    """If all its trials have them. A trial that has ended keeps its result."""
    count, last = store.stepped(outcome.id, outcome.tally.trials)
    if count < outcome.tally.trials or not last:
        return outcome
    steps = list(takewhile(lambda step: step < last, shown_steps()))
    tallies, ratios = {n: Tally() for n in steps}, {n: list[np.ndarray]() for n in steps}
    start = 0
    for final in store.trials(outcome.id, range(count)):
        block = range(start, start := start + final.size)
        ended = list(zip(*(getattr(final, name) for name in FIELDS), strict=True))
        records = list(map(json.loads, store.steps(outcome.id, block)))
        power = np.array(final.channel_power)
        for step in steps:
            rows = (each.get(str(step), own) for each, own in zip(records, ended, strict=True))
            then = final._replace(**dict(zip(FIELDS, zip(*rows, strict=True), strict=True)))
            tallies[step] = Tally.joined([tallies[step], Tally.of(then)])
            ratios[step].append(np.array(then.squared_error)[power > 0] / power[power > 0])

    plain = Outcome(outcome.id, outcome.point, outcome.rule, [], stopped_by=outcome.stopped_by)

    def at(step: int) -> Outcome:
        heard = np.concatenate(ratios[step])
        median = median_interval(heard) if len(heard) else None
        return replace(plain, tally=tallies[step], median_nmse=median)

    own = replace(plain, tally=outcome.tally, median_nmse=outcome.median_nmse)
    return replace(outcome, steps={step: at(step) for step in steps} | {last: own})
