"""`ua.sweep`: plan, simulate what the store lacks, and report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, cast

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Status
from unfolded_amp.core.fingerprint import only_using
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.core.provenance import write_config
from unfolded_amp.core.sources import code_digest
from unfolded_amp.experiments.engines import Engine, local_engine
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.monte_carlo import simulate
from unfolded_amp.experiments.plan import Plan, make_plan
from unfolded_amp.experiments.prediction import state_evolution
from unfolded_amp.experiments.progress import Watch, progress_bar
from unfolded_amp.experiments.ray_engine import ray_engine
from unfolded_amp.experiments.reporting import (
    check_report,
    enlist_report,
    report,
    require_same_kind,
)
from unfolded_amp.experiments.reuse import Reuse, find_reusable
from unfolded_amp.experiments.scenarios import in_scenario, refuse_loose_system
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.numerics.threads import parallel_map, using_threads
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.report.results import Results
from unfolded_amp.store.database import Store, open_store
from unfolded_amp.store.listing import HAS_MORE, enlist, listed_entries
from unfolded_amp.store.outcomes import UNFINISHED, Outcome
from unfolded_amp.store.points import StoppingRule
from unfolded_amp.store.records import Record
from unfolded_amp.store.steps import as_far_as_stepped, with_steps


def sweep(scheme: Any = None, *, scenario: str = "paper", **settings: Any) -> Results:
    """Run schemes on the same simulated frames, at every combination of the lists given.

    What to run:
        scheme: a name, a `Receiver`, a list of them, or a dict of them by the names to show.
            By default "turbo". Unsourced access takes codes, and by default "odma".
        scenario: "paper", "near_far", "crowded", "spread", "cell_free", "planar" or "unsourced".
            It gives the defaults of the next five; those below are the paper's.
        channel: as `scheme`, for a `ChannelModel`; by default "one_ring_grid".
        system: a `System`, or a dict of its settings, any of which may be a list.
        slots: G, or a list; by default 12, 14, 16, 18 and 20. An adaptive scheme's limit.
        gains, noise_variance (False): tell these to the schemes that can use them.
        impairments: a list of names, `ua.impairment(...)` or your own. Any setting may be a list.
        settings: lists of values for settings of the schemes or the channel, as
            {"iterations": [2, 40]}. Each gets a column.
        packets, decoder: a `Packets` or a dict of its settings, and "joint", "lmmse" or "oracle".
            Either adds data after the pilots, and the packets' columns. Any value may be a list.
        cases: parts of the sweep, each a dict with `schemes`, or with its own system, slots, gains,
            noise_variance, impairments, settings or packets.
        label: the name to show for the first scheme.
        trials (16), seed (0): a trial is fixed by the seed and its index.
        until: {"erroneous_frames": n} or {"relative_width": w} ends a point sooner.
        state_evolution (False): add its prediction for Schemes 1 and 2.
        convergence (False): score each iteration, layer or round too, as `results.convergence`.
        metrics: functions(estimate, frame) that return [B], or a dict of them by name. The mean
            of each gets a column, an interval and a plot.
        false_alarm: rates at which to report the miss rate, as in the column p_miss_at_0.01.

    Where to keep it:
        output_dir: a folder for the trials, tables and plots. What it holds is reused, so the
            same call resumes. Without one, nothing is written.
        subfolder (False): use a folder inside `output_dir` that is named after the sweep.
        panels: those of one more figure in the folder, or a dict of such lists by file name.
        plots (True): write the plots and the TensorBoard events too, not only the tables.
        plot_width: "column" or "page" sizes the plots for an IEEE journal.
        plot_x, where, compare, cdf, cdf_over, latex, list_trials, worst: write into the folder
            what the methods of the results give. docs/reports.md has both side by side.
        overwrite (False): let the folder's tables report fewer trials than they did.
        harmless_edit (False): reuse stored trials although the text of their code has changed.

    How to run it:
        engine ("local" or "ray"), ray_address, threads, device ("cpu"),
        precision ("single" or "double"), progress (True).

    Returns the points that were asked for. A wrong argument raises `InputError` before any work.
    """
    refuse_loose_system(settings)
    checked = in_scenario(scenario, {"scheme": scheme, **settings})
    plan = make_plan(checked)
    with running(plan, checked) as run:
        rules = dict.fromkeys(range(len(plan.jobs)), plan.rule)
        bar = partial(progress_bar, engine=run.engine, shown=checked.progress)
        return run.report(list(rules), run.complete(rules, bar))


@contextmanager
def running(plan: Plan, settings: SweepSettings) -> "Iterator[Run]":
    check_report(plan, settings)
    local = settings.engine == "local"
    with (
        using_threads(settings.threads),
        _inference_mode(plan.jobs),
        local_engine() if local else ray_engine(settings.ray_address, settings.device) as engine,
        open_store(_made(plan.folder)) as store,
    ):
        require_same_kind(plan, store)
        yield Run(plan, settings, store, engine)


@dataclass
class Run:
    """A plan with its store and its engine. Its jobs go by their indices."""

    plan: Plan
    settings: SweepSettings
    store: Store
    engine: Engine
    _reuse: Reuse | None = None
    _said: set[str] = field(default_factory=set)

    def complete(
        self, rules: Mapping[int, StoppingRule], watch: Watch | None = None
    ) -> list[Outcome]:
        """Take these jobs as far as their rules say, with what the store has of them."""
        plan, settings, store, is_first = self.plan, self.settings, self.store, not self._reuse
        while True:
            reuse = self._reuse or find_reusable(
                plan.curves, plan.jobs, store, self.engine, settings.harmless_edit
            )
            outcomes, notes = _enter(plan, reuse, rules, settings, store, is_first)
            if not (is_first and reuse.missed(outcomes)):
                break
        self._reuse = reuse._replace(repeated=[])
        outcomes, further = enlist_report(plan, settings, reuse, outcomes, store)
        if settings.convergence:
            outcomes = [as_far_as_stepped(each, store) for each in outcomes]
        if len(rules) < len(plan.jobs):  # a search, which may yet ask for more
            notes = [note for note in notes if note != HAS_MORE]
        for note in (*plan.notes, *reuse.notes, *notes, *further):
            self._say(note)
        if is_first and (reused := sum(outcome.tally.trials for outcome in outcomes)):
            count = f"{reused} " * (len(rules) == len(plan.jobs))
            print(f"Reusing {count}trials stored in {plan.folder}.")
        jobs = [plan.jobs[index] for index in rules]
        pairs = zip(jobs, outcomes, strict=True)
        if unfinished := [job for job, outcome in pairs if outcome.stopped_by == UNFINISHED]:
            for job in unfinished * (settings.engine == "local"):
                job.load_kernels()
            with watch(outcomes) if watch else nullcontext(lambda: None) as update:
                simulate(jobs, outcomes, store, self.engine, update)
            # Again, in case another process asked for less meanwhile. It also adds the trials up
            # in one order, however they came in.
            outcomes, _ = _enter(plan, reuse, rules, settings, store, is_first)
        return outcomes

    def measured(self, outcomes: Sequence[Outcome]) -> Sequence[Outcome]:
        """With all that their rows show."""
        keys = {each.name: each.key for each in self.plan.metrics}
        return [Record(x, self.store, keys).summed_up(self.settings.false_alarm) for x in outcomes]

    def report(self, indices: Sequence[int], outcomes: Sequence[Outcome]) -> Results:
        """The results of these jobs, and the files of the folder."""
        settings, store = self.settings, self.store
        plan = self.plan._replace(jobs=[self.plan.jobs[index] for index in indices])
        if settings.state_evolution or settings.convergence:
            _predict(plan.jobs, outcomes, store, settings.state_evolution)
        if settings.convergence:
            outcomes = [with_steps(each, store) for each in outcomes]
            for name in (each.point.scheme for each in outcomes if not each.steps):
                self._say(f"{name} has no iterations or layers, and so no convergence")
        results = report(plan, settings, outcomes, store)
        if any(each.tally.statuses[Status.MAX_SLOTS] == each.tally.trials for each in outcomes):
            self._say(
                "some points always ran out of slots. Scheme 4 needs min_snr_db below the SNR"
            )
        if any(each.tally.statuses[Status.UNEXPLAINED] for each in outcomes):
            self._say("'unexplained' counts the frames that fail the scheme's goodness-of-fit test")
        return results

    def _say(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            print(f"Note: {note}.")


@contextmanager
def _inference_mode(jobs: Sequence[Job]) -> Iterator[None]:
    """No dropout, and no running statistics that change. Each module gets its mode back."""
    modes = {module: module.training for job in jobs for module in job.receiver.modules()}
    for job in jobs:
        job.receiver.eval()
    parts = ((job.receiver, job.simulator.channel, *job.simulator.impairments) for job in jobs)
    used: dict[int, Any] = {id(each): each for own in parts for each in own}
    try:
        with only_using(used.values()):
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def _made(folder: Path | None) -> Path | None:
    if folder:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"output_dir={folder}: {error.strerror}") from None
    return folder


def _enter(
    plan: Plan,
    reuse: Reuse,
    rules: Mapping[int, StoppingRule],
    settings: SweepSettings,
    store: Store,
    with_config: bool,
) -> tuple[list[Outcome], list[str]]:
    """Record the sweep. Returns what is stored of it, and notes for the user."""
    with store.transaction():
        first = store.note("first_points") or len(store.identities()) or len(plan.jobs)
        store.set_note("first_points", first)
        for id, identity in reuse.adopted.items():
            store.set_identity(id, identity)
        points = [(reuse.jobs[i].point, reuse.jobs[i].identity, rule) for i, rule in rules.items()]
        outcomes, notes = enlist(store, points, settings.overwrite, reuse.redrawn)
    if plan.folder and with_config:
        with store.transaction():  # so that no file stands beside a store without points
            config = plan.config | _earlier(store, plan.jobs)
            write_config(OutputFolder(plan.folder, "sweep"), config)
    return outcomes, notes


def _earlier(store: Store, asked: Sequence[Job]) -> dict[str, Any]:
    """The settings behind the names in results.csv that this sweep does not use."""
    identities, entries, found = store.identities(), listed_entries(store), dict[str, Any]()
    for part in ("scheme", "channel"):
        ours = {getattr(job.point, part) for job in asked}
        for entry in entries:
            if (name := dict(entry.point)[part]) not in ours:
                found.setdefault(part, {})[name] = identities[entry.id].values[part]
    return {"earlier": found} if found else {}


def _predict(jobs: Sequence[Job], outcomes: Sequence[Outcome], store: Store, asked: bool) -> None:
    def predict(index: int) -> list[float]:
        job = jobs[index]
        return state_evolution(
            cast(Receiver, job.receiver), job.simulator, job.point.slots
        ).tolist()

    able = [index for index, job in enumerate(jobs) if optional.predictable_network(job.receiver)]
    covered = [index for index in able if not jobs[index].simulator.impairments]
    if asked and not able:
        print("Note: state evolution covers only the untrained schemes spatial and angular.")
    elif covered != able:
        print("Note: state evolution covers only the points without impairments.")
    code, made_by = code_digest(state_evolution), store.note("predicted_by") or {}
    new = [index for index in covered if made_by.get(str(outcomes[index].id)) != code]
    for index, prediction in zip(new, parallel_map(predict, new), strict=True):
        outcomes[index].prediction, id = prediction, outcomes[index].id
        with store.transaction():
            store.set_prediction(id, prediction)
            store.set_note("predicted_by", (store.note("predicted_by") or {}) | {str(id): code})
