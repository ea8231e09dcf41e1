"""`evaluate.py` on simulated frames: one call of `ua.sweep`."""

from typing import Any

from unfolded_amp.cli.config import EvaluateConfig, build_receivers
from unfolded_amp.cli.job import chosen, destination, has_usual_slots
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import STORE
from unfolded_amp.evaluation.complexity import complexity_rows
from unfolded_amp.evaluation.plan import make_plan
from unfolded_amp.evaluation.report import write_report
from unfolded_amp.evaluation.results import Results
from unfolded_amp.evaluation.scenarios import with_usual_slots
from unfolded_amp.evaluation.settings import SweepSettings
from unfolded_amp.evaluation.store import open_store
from unfolded_amp.evaluation.sweep import sweep
from unfolded_amp.evaluation.tables import format_table
from unfolded_amp.receivers.catalogue import build_channel


def sweep_arguments(config: EvaluateConfig) -> dict[str, Any]:
    receivers = build_receivers(config)
    if has_usual_slots(config.slots):
        config = with_usual_slots(config, config.slots)
    # A figure's cases name all its schemes, of which the user may choose some.
    cases = [
        dict(case) | {"schemes": case.schemes and [s for s in case.schemes if s in receivers]}
        for case in config.cases
    ]
    return {name: value for name, value in config if name in SweepSettings.model_fields} | {
        "scheme": receivers,
        "channel": {chosen("channel"): build_channel(config.channel, config.max_input_gb)},
        "cases": cases,
        "panels": {name + (chosen("figure") or ""): each for name, each in config.panels.items()},
        **destination(config.output_dir)._asdict(),
    }


def run_sweep(config: EvaluateConfig) -> None:
    results = sweep(**sweep_arguments(config))
    _show(results, config.plots)
    if chosen("table"):
        print(f"\n{format_table(complexity_rows(results.outcomes))}")
    elif config.trials < config.paper_trials and chosen("scenario") in (None, "paper"):
        seconds = sum(each.tally.seconds / each.tally.trials for each in results.outcomes)
        print(
            f"For the paper's full size, add full=true (trials={config.paper_trials}, about "
            f"{seconds * config.paper_trials / 3600:.2g} core-hours). It extends this run."
        )


def redraw(config: EvaluateConfig) -> None:
    """Tables and plots from what the folder holds, finished or not."""
    folder = make_plan(SweepSettings(**sweep_arguments(config))).folder
    if folder is None or not (folder / STORE).exists():
        raise InputError(f"redraw=true: {folder} holds no run; name one with output_dir")
    with open_store(folder, upgrade=False) as store:
        _show(write_report(store, folder, config.plots, config.plot_width), config.plots)


def _show(results: Results, plots: bool) -> None:
    pictures = ", plots and TensorBoard events" * plots
    print(f"{results}\n\nWrote results.csv{pictures} to {results.folder}")
