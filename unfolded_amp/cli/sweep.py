"""`evaluate.py` on simulated frames: one call of `ua.sweep` or `ua.required`."""

from typing import Any

from unfolded_amp.cli.axes import with_lists_as_axes
from unfolded_amp.cli.config import EvaluateConfig, build_channels, build_schemes
from unfolded_amp.cli.job import (
    chosen,
    destination,
    has_usual_slots,
    is_meant,
    rank,
)
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import STORE
from unfolded_amp.experiments.goal import Goal
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.plan import Plan, make_plan
from unfolded_amp.experiments.required import required
from unfolded_amp.experiments.scenarios import with_usual_slots
from unfolded_amp.experiments.settings import Case, SweepSettings
from unfolded_amp.experiments.sweep import sweep
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.report.complexity import complexity_rows
from unfolded_amp.report.extras import extra_files
from unfolded_amp.report.folder import claim, remember, write_report
from unfolded_amp.report.required import read_answers, write_files
from unfolded_amp.report.results import Results, say_what_is_lacking
from unfolded_amp.report.settings import ReportSettings
from unfolded_amp.report.tables import format_table
from unfolded_amp.store.database import Entry, Store, open_store
from unfolded_amp.store.versions import settings_of

# They say how to draw a folder, or how a sweep is carried out, but not which points it has.
OF_NO_POINT = {"redraw", "output_dir", "subfolder", "overwrite", *ReportSettings.model_fields}
OF_NO_POINT |= {"engine", "ray_address", "threads", "device", "progress", "max_input_gb", "imports"}
OF_NO_POINT |= {"harmless_edit", "paper_trials"}


def under_the_users_keys(config: EvaluateConfig, changed: list[str]) -> EvaluateConfig:
    """The cases of a figure give way to the user's keys, and those of a study to the shell's."""

    def outranks(key: str) -> bool:
        return rank(key) > rank("cases")

    cases = [
        case.model_copy(
            update={name: None for name in ("slots", "impairments", *NAMES) if outranks(name)}
            | {"system": {k: v for k, v in case.system.items() if not outranks(f"system.{k}")}}
            | {
                "settings": {
                    k: v for k, v in case.settings.items() if not outranks(f"settings.{k}")
                }
            }
        )
        for case in config.cases
    ]
    for key in (key for key in changed if rank(key) == rank("cases")):
        if cases and all(_sets(case, key) for case in cases):
            raise InputError(f"every case has its own {key}: leave it out of some, or of the sweep")
    config = config.model_copy(update={"cases": cases})
    if cases and (has_usual_slots(config.slots) or rank("slots") < rank("cases")):
        config = with_usual_slots(config, config.slots)
    return config


def _sets(case: Case, key: str) -> bool:
    top, *inner = key.split(".")
    if top == "system" and inner:
        return inner[0] in case.system
    return top in ("impairments", *NAMES) and dict(case)[top] is not None


def sweep_arguments(config: EvaluateConfig) -> dict[str, Any]:
    receivers = build_schemes(config := with_lists_as_axes(config))
    place = destination(config.output_dir, is_parent=config.subfolder)
    if rank("subfolder") >= max(rank("output_dir"), 1):
        place = place._replace(subfolder=config.subfolder or place.subfolder)
    return {name: value for name, value in config if name in SweepSettings.model_fields} | {
        "scheme": receivers,
        "channel": build_channels(config),
        "cases": _cases(config, receivers),
        "panels": {name + (chosen("figure") or ""): each for name, each in config.panels.items()},
        **_of_no_use(config, receivers),
        **place._asdict(),
    }


def _cases(config: EvaluateConfig, receivers: dict[str, Scheme]) -> list[dict[str, Any]]:
    cases = [dict(case) for case in config.cases]
    if not is_meant("cases") or rank("cases") < rank("scheme"):
        # A figure's cases name all its schemes, of which the user may choose some.
        for case in cases:
            case["schemes"] = case["schemes"] and [s for s in case["schemes"] if s in receivers]
            case["slots"] = None if config.slots else case["slots"]
        cases = [case for case in cases if case["schemes"] != []]
    run = {name for case in cases for name in case["schemes"] or receivers}
    left_out = [name for name in receivers if config.cases and name not in run]
    if left_out and (not run or is_meant("scheme") or config.checkpoint):
        raise InputError(f"none of the cases runs scheme {left_out[0]}: leave it out, or set cases")
    return cases


def _of_no_use(config: EvaluateConfig, receivers: dict[str, Scheme]) -> dict[str, Any]:
    """Keys that none of these schemes can act on. The user's are refused, and others dropped."""
    usable = {name for each in receivers.values() for name in each.side_information()}
    idle: dict[str, Any] = {n: [False] for n in NAMES if n not in usable and any(dict(config)[n])}
    if config.state_evolution and not any(
        optional.predictable_network(r) for r in receivers.values()
    ):
        idle["state_evolution"] = False
    if key := next(filter(is_meant, idle), None):
        other = "ep" if key in NAMES else "spatial or angular"
        raise InputError(f"{', '.join(receivers)} cannot use {key}: leave it out, or try {other}")
    idle |= {} if config.engine == "ray" else {"ray_address": None}
    return idle | ({} if config.plots else {"plot_width": None, "plot_x": None})


def run_sweep(config: EvaluateConfig) -> None:
    results = sweep(**sweep_arguments(config))
    _show(results, config)
    if chosen("table"):
        print(f"\n{format_table(complexity_rows(results.outcomes))}")
    elif config.trials < config.paper_trials and _is_the_papers(results):
        seconds = sum(each.tally.seconds / each.tally.trials for each in results.outcomes)
        print(
            f"For the paper's full size, add full=true (trials={config.paper_trials}, about "
            f"{seconds * config.paper_trials / 3600:.2g} core-hours). It extends this run."
        )


def _is_the_papers(results: Results) -> bool:
    beyond = results.rows[0].keys() & {"decoder", "ebn0_db"}
    return chosen("scenario") in (None, "paper") and not beyond


def run_search(config: EvaluateConfig) -> None:
    """What a scenario or a figure lists for the axis gives way to the range."""
    goal = {name: value for name, value in config if name in Goal.model_fields}
    arguments, axis = sweep_arguments(config), Goal(**goal).axis
    if is_meant(key := axis if axis == "slots" else f"system.{axis}") and rank(key) >= rank(
        "required"
    ):
        raise InputError(f"required={axis} looks for {key}: give its range as between")
    arguments["system"] = {k: v for k, v in arguments["system"].items() if k != axis}
    arguments |= {"slots": None} if axis == "slots" else {}
    if not (rank("trials") or config.full):
        del arguments["trials"]
    found = required(goal.pop("required"), **goal, **arguments)
    print(f"{found}\n\nWrote required.csv and results.csv to {found.results.folder}")


def redraw(config: EvaluateConfig, changed: list[str]) -> None:
    """Tables and plots from what the folder holds, finished or not."""
    settings = SweepSettings(**sweep_arguments(config))
    plan = make_plan(settings)
    if (folder := plan.folder) is None or not (folder / STORE).exists():
        raise InputError(f"redraw=true: {folder} holds no run; name one with output_dir")
    claim(folder, settings)
    asked = [key for key in changed if key.partition(".")[0] not in OF_NO_POINT]
    with open_store(folder, upgrade=False) as store:
        listed = (store.note("metrics") or {}).values()
        measured = all(each.key in listed for each in plan.metrics)
        if asked and not (measured and _holds(store, plan, settings.state_evolution)):
            raise InputError(
                f"redraw=true draws what {folder} holds, which is not what {', '.join(asked)} "
                "ask for: leave those out, or run without redraw"
            )
        with store.transaction():
            remember(store, settings)
        results = write_report(store, folder, settings)
        if found := read_answers(folder, results):
            write_files(folder, found, settings)
        say_what_is_lacking(results.outcomes, settings.false_alarm, store)
        _show(results, config)


def _holds(store: Store, plan: Plan, with_prediction: bool) -> bool:
    """Whether it lists the plan's points, as computed by whatever code."""
    identities, listing = store.identities(), store.listing()
    trials = plan.rule.trials if is_meant("trials") or is_meant("full") else 0

    def is_it(entry: Entry, job: Job) -> bool:
        wants_prediction = with_prediction and optional.predictable_network(job.receiver)
        return (
            (entry.point.scheme, entry.point.channel) == (job.point.scheme, job.point.channel)
            and entry.rule.trials >= trials
            and settings_of(identities[entry.id]).matches(settings_of(job.identity))
            and bool(not wants_prediction or store.prediction(entry.id))
        )

    return all(any(is_it(entry, job) for entry in listing) for job in plan.jobs)


def _show(results: Results, config: EvaluateConfig) -> None:
    print(results)
    if config.compare:
        print(f"\n{results.compare(config.compare[0], config.compare[1], config.where)}")
    tables = extra_files(config.model_copy(update={"plots": False}))
    files = ", ".join(["results.csv", *tables, *["plots and TensorBoard events"] * config.plots])
    print(f"\nWrote {files} to {results.folder}")
