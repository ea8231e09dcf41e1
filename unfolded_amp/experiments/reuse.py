"""Which stored trials a sweep may take for its own.

A store can hold several versions of a curve, each with points of its own. One is reused only if
its code has the same text, and if some of its trials come out the same when they are run again.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Status
from unfolded_amp.core.identity import Identity
from unfolded_amp.core.sources import is_users
from unfolded_amp.experiments.axes import changed
from unfolded_amp.experiments.curves import Curve
from unfolded_amp.experiments.engines import Engine
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.radios import listed_impairments
from unfolded_amp.metrics.agreement import NUDGES, RELATIVE, agree, has_stable_error
from unfolded_amp.metrics.own import Values
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.numerics.signals import power
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System
from unfolded_amp.store.database import Entry, Store
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.points import Lookup, Names
from unfolded_amp.store.versions import PARTS, Version, settings_of

Points = dict[int, Identity]  # by their ids in the store


class Reuse(NamedTuple):
    jobs: list[Job]  # each in the version under which it is stored
    adopted: Points  # of other code that has passed the test, now in today's version
    redrawn: set[int]  # stored points whose channel now gives other frames
    empty: set[Names]  # the curves that had no trials, by their names
    notes: list[str]  # for the user
    repeated: list[tuple[int, int, Values]]  # a point, a trial, and the user's metrics of it now

    def missed(self, outcomes: Sequence[Outcome]) -> bool:
        """Whether another process has meanwhile stored trials that nothing has tested."""
        return any(each.tally.trials and each.point.names in self.empty for each in outcomes)


def find_reusable(
    curves: Sequence[Curve], jobs: Sequence[Job], store: Store, engine: Engine, harmless_edit: bool
) -> Reuse:
    with store.transaction(lock=False):
        known, listing = store.identities(), store.listing()
    names = {entry.id: entry.point.names for entry in listing}
    redrawn = {entry.id for entry in listing if _is_redrawn(entry, known[entry.id], curves, store)}
    chosen, empty = dict[Names, Identity](), set[Names]()
    adopted, notes, repeated = Points(), list[str](), list[tuple[int, int, Values]]()
    for curve in curves:
        if not (own := [job for job in jobs if job.point.names == curve.names]):
            continue
        identity, rerun = own[0].identity, _Rerun(curve, own, store, engine)
        ours, stored = Version.of(identity), _versions(known.items(), identity)
        # Two receivers may differ in what no digest shows, so they never share a version.
        twins = _versions(enumerate(chosen.values()), identity)
        others = {each: points for each, points in stored.items() if each not in twins}
        usable = sorted(
            (each for each in others if each.may_be(ours, harmless_edit)),
            key=lambda each: _preference(others[each], names, rerun),
            reverse=True,
        )
        found = next(
            (v for v in usable if rerun.confirms(others[v], v.digests == ours.digests)), None
        )
        if found and found.digests == ours.digests:
            ours = found
        else:
            taken = [each.variant for each in (*stored, *twins) if each.digests == ours.digests]
            ours = ours._replace(variant=max(taken, default=0) + 1)
        chosen[curve.names] = ours.on(identity)
        repeated += [each for each in rerun.repeated if found and each[0] in others[found]]
        if found and rerun.judged_otherwise & set(others[found]):
            notes.append(
                f"{curve.names[0]}'s stored trials are from before today's goodness-of-fit test. "
                "For a true count of 'unexplained', choose another output_dir"
            )
        if found is None or not rerun.runs:
            empty.add(curve.names)
        if found is None:
            lost = [each for each, points in others.items() if rerun.stored_trials(points)]
            notes += _why_anew(curve.names[0], lost, usable, ours)
        elif found != ours:
            adopted |= {id: ours.on(each) for id, each in others[found].items()}
            known |= adopted
    jobs = [replace(j, identity=Version.of(chosen[j.point.names]).on(j.identity)) for j in jobs]
    return Reuse(jobs, adopted, redrawn, empty, notes, repeated)


def _is_redrawn(entry: Entry, stored: Identity, curves: Sequence[Curve], store: Store) -> bool:
    """A user's channel may have changed under a scheme that this sweep does not run."""
    curve = next((each for each in curves if each.names[1] == entry.point.channel), None)
    if not (curve and is_users(type(curve.channel))):
        return False
    if stored.differences(curve.identities[1], "channel"):  # which already gives it another name
        return False
    for trials, tally in islice(store.witnesses(entry.id).items(), 1):
        with suppress(InputError):
            system, seed = System(**entry.point.system), stored.values["seed"]
            impairments: Any = listed_impairments(entry.point.sizes)  # if they are all ours
            changes = stored.values.get("settings", {}).get("channel", {})
            channel = changed(curve.channel, {(name,): each for name, each in changes.items()})
            simulator = Simulator(system, channel, seed, impairments=impairments)
            now = power(simulator.frames(trials, 1, torch.complex128).channel).mean((1, 2, 3)).sum()
            return not math.isclose(now, tally.channel_power.total, rel_tol=RELATIVE)
    return False


def _versions(points: Iterable[tuple[int, Identity]], like: Identity) -> dict[Version, Points]:
    """Of those on the same curve as it, but for their code."""
    versions, like = defaultdict[Version, Points](dict), settings_of(like)
    for id, identity in points:
        if not settings_of(identity).differences(like, *PARTS):
            versions[Version.of(identity)][id] = identity
    return versions


def _preference(
    points: Points, names: Mapping[int, Names], rerun: "_Rerun"
) -> tuple[bool, int, int]:
    """For one that went by this name, then for the one with the most trials, then the latest."""
    return rerun.curve.names in map(names.get, points), rerun.stored_trials(points), max(points)


def _why_anew(
    scheme: str, lost: Sequence[Version], tried: Sequence[Version], ours: Version
) -> Iterator[str]:
    if any(each in tried for each in lost):
        yield f"{scheme} starts anew, since it no longer gives the results that are stored"
    elif any(each.may_be(ours, harmless_edit=True) for each in lost):
        yield (
            f"{scheme} starts anew, since the code that computes it has changed. If the edit "
            "cannot change a result, harmless_edit=true reuses the stored trials"
        )


class _Rerun:
    """Runs stored trials again, with a curve's receiver and channel as they are now."""

    def __init__(self, curve: Curve, jobs: Sequence[Job], store: Store, engine: Engine) -> None:
        self.curve, self.jobs, self.store, self.engine = curve, jobs, store, engine
        self.runs = dict[tuple[int, range, int], tuple[Job, Future[Trials]]]()
        self.repeated = list[tuple[int, int, Values]]()
        self.judged_otherwise = set[int]()  # points whose results repeat, but not their statuses

    def stored_trials(self, points: Points) -> int:
        return sum(self.store.count(id) for _, id in self._asked(points))

    def confirms(self, points: Points, if_untested: bool) -> bool:
        """They stand or fall together: an edit that shows in one has touched them all."""
        witnesses = [
            (job, trials, tally, id)
            for job, id in self._asked(points) or self._another(points)
            for trials, tally in self.store.witnesses(id).items()
        ]
        if not witnesses:
            return if_untested
        # The first goes ahead, since it turns down most other versions at no further cost.
        if not self._repeats(*witnesses[0]):
            return False
        for job, trials, *_ in witnesses:  # so that they run side by side
            self._run(job, trials)
        # If all amplify rounding, the allowance for that could hide any edit.
        return all(self._repeats(*each) for each in witnesses) and any(
            has_stable_error(tally, Tally.of(self._again(job, trials, tally, id)), job.dtype)
            for job, trials, tally, id in witnesses
        )

    def _asked(self, points: Points) -> list[tuple[Job, int]]:
        lookup = Lookup({id: settings_of(each) for id, each in points.items()})
        found = ((job, lookup.find(settings_of(job.identity))) for job in self.jobs)
        return [(job, id) for job, id in found if id is not None and self.store.count(id)]

    def _another(self, points: Points) -> list[tuple[Job, int]]:
        """The new points would join it in one curve."""
        for id in filter(self.store.count, reversed(points)):
            if job := self.curve.stored_job(points[id]):
                return [(job, id)]
        return []

    def _repeats(self, job: Job, trials: range, stored: Tally, id: int) -> bool:
        fresh = Tally.of(run := self._again(job, trials, stored, id))
        if agree(stored, fresh, job.dtype):
            if stored.statuses[Status.UNEXPLAINED] != fresh.statuses[Status.UNEXPLAINED]:
                self.judged_otherwise.add(id)
            self.repeated += [(id, *each) for each in enumerate(run.own, trials.start)]
            return True
        nudged = [self._run(job, trials, nudge) for nudge in NUDGES]
        return agree(stored, fresh, job.dtype, [Tally.of(each.result()) for each in nudged])

    def _again(self, job: Job, trials: range, stored: Tally, id: int) -> Trials:
        """If they differ alone, then in their own batch, in which they round as they did."""
        alone = self._run(job, trials).result()
        if agree(stored, Tally.of(alone), job.dtype):
            return alone
        if len(batch := self.store.batch_of(id, trials.start)) <= len(trials):
            return alone
        return self._run(job, batch).result().after(trials.start - batch.start).first(len(trials))

    def _run(self, job: Job, trials: range, nudge: int = 0) -> Future[Trials]:
        if (key := (id(job), trials, nudge)) not in self.runs:  # with the job, which keeps its id
            plain = replace(job, nudge=nudge, convergence=False)
            self.runs[key] = job, self.engine.submit(plain, trials)
        return self.runs[key][1]
