"""What a sweep does for its report: before the trials, as it enters the store, and after."""

from collections.abc import Sequence

from unfolded_amp.experiments.metrics import as_far_as_measured, enlist_metrics
from unfolded_amp.experiments.plan import Plan
from unfolded_amp.experiments.reuse import Reuse
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.report.folder import claim, write_report
from unfolded_amp.report.results import Results
from unfolded_amp.store.database import Store
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.records import Record


def check_report(plan: Plan, settings: SweepSettings) -> None:
    """Refuse, before any work, one that could not be written."""
    if plan.folder:
        claim(plan.folder, settings.plots, settings.panels, [each.name for each in plan.metrics])


def enlist_report(
    plan: Plan, settings: SweepSettings, reuse: Reuse, outcomes: Sequence[Outcome], store: Store
) -> tuple[list[Outcome], list[str]]:
    """The outcomes, as far as their trials hold what it needs, and notes for the user."""
    with store.transaction():
        store.set_note("figures", (store.note("figures") or {}) | settings.figures())
        notes = enlist_metrics(store, plan.metrics, reuse.repeated, settings.harmless_edit)
        return [as_far_as_measured(each, plan.metrics, store, False) for each in outcomes], notes


def report(
    plan: Plan, settings: SweepSettings, outcomes: Sequence[Outcome], store: Store
) -> Results:
    """The results of these outcomes, one for each job, and the files of the folder."""
    keys = {each.name: each.key for each in plan.metrics}
    outcomes = [Record(each, store, keys).summed_up(settings.false_alarm) for each in outcomes]
    if plan.folder:
        write_report(store, plan.folder, settings.plots, settings.plot_width, outcomes)
    return Results.of(outcomes, plan.folder)
