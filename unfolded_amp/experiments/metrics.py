"""A sweep's own metrics: their names, and which of their stored values still hold."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import object_digest
from unfolded_amp.metrics.intervals import ENDS
from unfolded_amp.metrics.own import Metric, Values
from unfolded_amp.report.convergence import CONVERGENCE
from unfolded_amp.report.extras import COMPARISON, TABLE
from unfolded_amp.report.folder import PLOTS
from unfolded_amp.report.tables import AT_RATE, our_columns
from unfolded_amp.store.database import Entry, Store
from unfolded_amp.store.outcomes import Outcome, stored_outcome

ROUNDING = 1e-3  # relative, in a trial whose error has repeated closely


def named_metrics(given: Any, ours: Sequence[Metric] = ()) -> list[Metric]:
    """Ours, and those from functions or their paths: one, a list, or a dict by name."""
    found = list(ours)
    for name, function in _pairs(given):
        if isinstance(function, str):
            try:
                function = resolve_name(function)
            except (ImportError, AttributeError, ValueError) as error:
                raise InputError(f"metrics: {function} is no module.function ({error})") from None
        if not callable(function):
            raise InputError(f"metrics takes functions(estimate, frame), not {function!r:.60}")
        name = str(name or getattr(function, "__name__", ""))
        if not re.fullmatch(r"\w+", name):
            raise InputError(f"metrics: name {function!r:.60} in one word, as {{'name': function}}")
        taken = {
            *our_columns(),
            *PLOTS,
            *(COMPARISON, CONVERGENCE, TABLE, "trial", "status", "cdf", "cdf_count"),
            *(column for each in found for column in _columns(each.name)),
        }
        if taken & _columns(name) or name.startswith(AT_RATE):
            raise InputError(f"metrics: the name {name} is taken; give {{'another': function}}")
        found.append(Metric(name, f"{name} {object_digest(function)}", function))
    return found


def _pairs(given: Any) -> Iterator[tuple[Any, Any]]:
    for each in given if isinstance(given, list | tuple) else [given] * (given is not None):
        yield from each.items() if isinstance(each, Mapping) else [(None, each)]


def _columns(name: str) -> set[str]:
    return {name + end for end in ENDS}


def as_config(metrics: Sequence[Metric]) -> list[dict[str, str]]:
    return [
        {name: f"{function.__module__}.{getattr(function, '__qualname__', '<object>')}"}
        for name, _, function in metrics
        if function
    ]


def enlist_metrics(
    store: Store,
    metrics: Sequence[Metric],
    repeated: Iterable[tuple[int, int, Values]],
    harmless_edit: bool,
) -> list[str]:
    """Have the folder report them. One that differs in a `repeated` trial loses all its values."""
    listed, notes = store.note("metrics") or {}, []
    if metrics:
        store.list_metrics({each.name: each.key for each in metrics})
    for name, key, _ in metrics:
        if (before := listed.get(name, key)) != key:
            if harmless_edit:
                store.move_values(before, key)
            else:
                notes.append(f"the metric {name} has changed, and its earlier values are not shown")
    for id, trial, fresh in repeated:
        for (key, detector), now in fresh.items():
            for then in store.values(id, key, detector, range(trial, trial + 1)):
                if not (_close(then.part, now.part) and _close(then.whole or 0, now.whole or 0)):
                    store.drop_values(key)
                    notes.append(f"the metric {key.split()[0]} no longer gives its stored values")
    return notes


def _close(then: float, now: float) -> bool:
    return math.isclose(then, now, rel_tol=ROUNDING) or str(then) == str(now)


def as_far_as_measured(
    outcome: Outcome, metrics: Sequence[Metric], store: Store, one_by_one: bool
) -> Outcome:
    """Estimates are not stored, so a trial that lacks a metric, or its row, has to run again."""
    trials = outcome.tally.trials
    ends = [store.measured(outcome.id, each.key, trials) for each in metrics]
    if (stop := min([trials, *ends, *[store.one_by_one(outcome.id)] * one_by_one])) == trials:
        return outcome
    entry = Entry(outcome.id, outcome.point, outcome.rule)
    return replace(stored_outcome(entry, store, stop), tested=trials)
