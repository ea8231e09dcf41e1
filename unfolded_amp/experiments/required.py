"""`ua.required`: a sweep whose points and trials a search chooses."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import plain
from unfolded_amp.experiments.goal import AXES, Goal
from unfolded_amp.experiments.plan import Plan, make_plan
from unfolded_amp.experiments.progress import counter
from unfolded_amp.experiments.scenarios import in_scenario, refuse_loose_system
from unfolded_amp.experiments.search import Search
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.experiments.sweep import Run, running
from unfolded_amp.report.required import Required, claim_files, labels, write_files
from unfolded_amp.report.tables import (
    Row,
    point_columns,
    result_rows,
    trials_short_of,
    with_all_columns,
    with_interval,
)
from unfolded_amp.simulation.system import REPLACING
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.points import Point, StoppingRule

MOST_TRIALS = 500  # at one value, by default


def required(
    axis: str,
    scheme: Any = None,
    *,
    target: Any = None,
    between: Any = None,
    step: float | None = None,
    scenario: str = "paper",
    **settings: Any,
) -> Required:
    """How many slots, antennas or dB a target needs, or how many users it allows.

    axis: "slots", "antennas", "subcarriers", "snr_db" or "ebn0_db" for the least; "active" or
        "users" for the most.
    target: limits on any columns that have an interval, as {"p_miss": 0.05, "nmse_db": -15}. Each
        is the most allowed, or for success_rate and goodput the least. {"mine": {"at_least": 0.9}}
        says which.
    between: the two ends of the range. `step` divides it: by default 1, or 0.1 dB.
    trials (500): the most at any one value.

    The other keywords are those of `ua.sweep`, but for `until`. Each scheme, and each combination
    of any lists, gets an answer of its own. Raises `InputError` if none has one in the range.
    """
    refuse_loose_system(settings)
    goal = Goal(required=axis, target=target, between=between, step=step)
    _refuse_rivals(goal.axis, settings)
    asked = in_scenario(scenario, {"scheme": scheme, "trials": MOST_TRIALS, **settings})
    if asked.until and any(dict(asked.until).values()):
        raise InputError("required stops each point by a test of its own: leave out until")
    plan, along = _plan(goal, asked)
    if plan.folder:
        claim_files(plan.folder, along)
    lines = _lines(goal, plan)
    searches = [Search(len(line), along.trials, not goal.is_count) for line in lines]
    with running(plan, along) as run:
        seen = _search(goal, run, lines, searches)
        visited = sorted(seen)
        results = run.report(visited, run.complete({i: _rule(seen[i]["trials"]) for i in visited}))
    answers = [
        _answer(goal, search, plan.jobs[line[0]].point)
        for line, search in zip(lines, searches, strict=True)
    ]
    found = Required(goal.axis, with_all_columns(answers), results)
    if plan.folder:
        write_files(plan.folder, found, along)
    notes = [
        f"{label} {note}"
        for label, line, search in zip(labels(found), lines, searches, strict=True)
        for note in _remarks(goal, search, seen.get(line[-1], {}))
    ]
    if all(search.answer() == search.size for search in searches):
        raise InputError("; ".join(notes))
    for note in notes:
        print(f"Note: {note}.")
    return found


def _refuse_rivals(axis: str, given: dict[str, Any]) -> None:
    system = plain(given.get("system") or {})
    listed = isinstance(system, dict) and len(as_list(system.get(axis))) > 1
    if listed or (axis == "slots" and given.get("slots") is not None):
        raise InputError(f"required looks for {axis}: give its range as between, and no {axis}")


def _plan(goal: Goal, asked: SweepSettings) -> tuple[Plan, SweepSettings]:
    """Of every value in the range, which checks them all. Its config.yaml repeats the search."""
    axis, values = goal.axis, goal.values()

    def on_axis(part: Any, values: Any) -> Any:
        if axis == "slots":
            return part.model_copy(update={"slots": values})
        system = {name: each for name, each in part.system.items() if name != axis}
        return part.model_copy(update={"system": system | ({axis: values} if values else {})})

    rates = list(dict.fromkeys([*asked.false_alarm, *goal.false_alarm_rates()]))
    own = {"cases": [on_axis(case, None) for case in asked.cases], "false_alarm": rates}
    along = on_axis(asked.model_copy(update=own), values)
    plan = make_plan(along)
    if plan.folder:
        system = plan.config["system"]
        unset = {"system": {k: v for k, v in system.items() if k != axis}}
        plan.config.update({"slots": None} if axis == "slots" else unset, **goal.model_dump())
    return plan, along


def _conditions(point: Point, axis: str) -> Row:
    """Its columns, but for the axis and what follows from that."""
    columns = {"slots": point.slots, "channel": point.channel, **point_columns(point)}
    follow = [other for name, other in REPLACING.items() if point.system.get(name) is not None]
    return {k: v for k, v in columns.items() if k != axis and not (axis == "users" and k in follow)}


def _lines(goal: Goal, plan: Plan) -> list[list[int]]:
    """The jobs of each search, from the hardest to the easiest."""
    lines = defaultdict[str, dict[float, int]](dict)
    for index, job in enumerate(plan.jobs):
        point = job.point
        value = point.slots if goal.axis == "slots" else point.system[goal.axis]
        lines[repr((point.scheme, _conditions(point, goal.axis)))][value] = index
    values = goal.values()
    return [[line[value] for value in values] for line in lines.values()]


def _rule(trials: int) -> StoppingRule:
    return StoppingRule(trials=trials)


def _search(
    goal: Goal, run: Run, lines: Sequence[list[int]], searches: Sequence[Search]
) -> dict[int, Row]:
    """All advance together. Returns the row of each job that they have tried."""
    seen, limits = dict[int, Row](), list(goal.limits())
    with counter(run.settings.progress) as watch:
        while True:
            steps = zip(lines, searches, map(Search.next, searches), strict=True)
            due = {line[step[0]]: (search, *step) for line, search, step in steps if step}
            if not due:
                return seen
            rules = {index: _rule(trials) for index, (*_, trials) in due.items()}
            outcomes = run.measured(run.complete(rules, watch))
            for (index, (search, place, trials)), own in zip(due.items(), outcomes, strict=True):
                row = seen[index] = _row_of_its_decisions(own)
                readings = [limit.reading(row) for limit in limits]
                for limit, reading in zip(limits, readings, strict=True):
                    if trials == search.most and math.isnan(reading.value):
                        raise InputError(_why_unknown(limit.column, goal.axis, row))
                search.add(place, trials, readings)


def _row_of_its_decisions(outcome: Outcome) -> Row:
    """Those in `estimate.active`, which may show as those of a named detector."""
    detection, rows = outcome.tally.detection, result_rows([outcome])
    return next(row for row in rows[::-1] if detection[row["detector"]] == detection[""])


def _why_unknown(column: str, axis: str, row: Row) -> str:
    if needed := trials_short_of(row, column):
        return (
            f"target: {column} needs at least trials={needed}, and several times as many to be sure"
        )
    return f"target: {row['scheme']}'s {column} is nan at {axis}={row[axis]:g}"


def _answer(goal: Goal, search: Search, point: Point) -> Row:
    values, axis = goal.values(), goal.axis
    easier = 1 if AXES[axis].more_is_easier else -1
    beyond = {-1: -easier * math.inf, search.size: easier * math.inf}
    failing, meeting = (beyond.get(place) or values[place] for place in search.bounds())
    low, high = sorted([failing + easier * goal.is_count, meeting])
    return {
        "scheme": point.scheme,
        axis: [*values, math.nan][search.answer()],
        f"{axis}_low": max(low, int(easier > 0)) if goal.is_count else low,
        f"{axis}_high": high,
        "target": " and ".join(map(str, goal.limits())),
        "trials": sum(each.trials for each in search.verdicts.values()),
        **_conditions(point, axis),
    }


def _remarks(goal: Goal, search: Search, easiest: Row) -> Iterator[str]:
    """What the user must know of an answer, after the name of its scheme."""
    axis, values, limits = goal.axis, goal.values(), list(goal.limits())
    target = " and ".join(map(str, limits))
    if search.answer() == search.size:
        columns = dict.fromkeys(limit.column for limit in limits)
        found = ", ".join(f"{x} is {with_interval(easiest, x, '.3g')}" for x in columns)
        yield (
            f"cannot meet {target} with {axis} between {min(values):g} and {max(values):g}: "
            f"at {values[-1]:g}, {found}. Widen between, or ease the target"
        )
        return
    if search.answer() == 0:
        yield (
            f"already meets {target} at {axis}={values[0]:g}, the end of the range, so the "
            "answer may lie beyond it"
        )
    if search.bounds()[1] == search.size:
        yield (
            f"does not meet {target} for certain anywhere in the range, after {search.most} "
            "trials, so its interval is open. Raise trials, or widen between"
        )
