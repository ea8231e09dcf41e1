"""What a sweep does for its report: before the trials, as it enters the store, and after."""

from collections.abc import Sequence
from uuid import uuid4

from unfolded_amp.core.errors import InputError
from unfolded_amp.experiments.metrics import as_far_as_measured, enlist_metrics
from unfolded_amp.experiments.plan import Plan
from unfolded_amp.experiments.reuse import Reuse
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.report.extras import require_possible
from unfolded_amp.report.folder import claim, remember, write_report
from unfolded_amp.report.results import Results, say_what_is_lacking
from unfolded_amp.report.source import MARK, Source
from unfolded_amp.store.database import Store
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.records import Record


def check_report(plan: Plan, settings: SweepSettings) -> None:
    """Refuse, before any work, one that could not be written."""
    if plan.folder:
        names = [each.name for each in plan.metrics]
        require_possible(settings, [job.point for job in plan.jobs], names)
        claim(plan.folder, settings, names)


def require_same_kind(plan: Plan, store: Store) -> None:
    """The two kinds of access share few columns."""
    if any(each.point.unsourced != plan.jobs[0].point.unsourced for each in store.listing()):
        raise InputError(
            f"{plan.folder} cannot hold unsourced access beside other sweeps: choose another "
            "output_dir"
        )


def enlist_report(
    plan: Plan, settings: SweepSettings, reuse: Reuse, outcomes: Sequence[Outcome], store: Store
) -> tuple[list[Outcome], list[str]]:
    """The outcomes, as far as their trials hold what it needs, and notes for the user."""
    with store.transaction():
        store.set_note(MARK, store.note(MARK) or uuid4().hex)
        remember(store, settings)
        notes = enlist_metrics(store, plan.metrics, reuse.repeated, settings.harmless_edit)
        whole = settings.needs_each_trial()
        return [as_far_as_measured(each, plan.metrics, store, whole) for each in outcomes], notes


def report(
    plan: Plan, settings: SweepSettings, outcomes: Sequence[Outcome], store: Store
) -> Results:
    """The results of these outcomes, one for each job, and the files of the folder."""
    keys = {each.name: each.key for each in plan.metrics}
    outcomes = [Record(each, store, keys).summed_up(settings.false_alarm) for each in outcomes]
    say_what_is_lacking(outcomes, settings.false_alarm, store)
    simulators = {each.id: job.simulator for each, job in zip(outcomes, plan.jobs, strict=True)}
    results = Results.of(outcomes, plan.folder, Source(store, plan.folder, keys, simulators))
    if plan.folder:
        write_report(store, plan.folder, settings, results)
    return results
