"""`evaluate.py` on simulated frames."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from unfolded_amp.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.cli.plan import EvaluateConfig, build_jobs, build_receivers
from unfolded_amp.cli.runs import chosen, describe_channel, write_config
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Status
from unfolded_amp.evaluation.complexity import complexity_rows
from unfolded_amp.evaluation.engines import Engine, local_engine
from unfolded_amp.evaluation.monte_carlo import (
    UNFINISHED,
    Outcome,
    StoppingRule,
    replay,
    simulate,
    stored_outcomes,
)
from unfolded_amp.evaluation.points import Job, Point
from unfolded_amp.evaluation.prediction import predictable, state_evolution
from unfolded_amp.evaluation.ray_engine import ray_engine
from unfolded_amp.evaluation.report import write_report
from unfolded_amp.evaluation.store import FILE_NAME, Store
from unfolded_amp.evaluation.tables import format_results, format_table
from unfolded_amp.numerics.resources import require_extra
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import describe


def run_sweep(config: EvaluateConfig) -> None:
    receivers = build_receivers(config)
    jobs = build_jobs(config, receivers)
    if config.engine == "ray":
        require_extra("ray", "ray", "engine=ray")
    if config.state_evolution and not any(map(predictable, receivers.values())):
        print("Note: state evolution covers only the untrained schemes spatial and angular")
    rule = StoppingRule(trials=config.trials, **config.until)
    identity = {
        "scheme": {name: describe(receiver) for name, receiver in receivers.items()},
        "channel": describe_channel(jobs[0].simulator.channel),
        **config.model_dump(include={"system", "slots", "cases", "seed", "precision"}),
    }
    folder = config.folder("+".join(receivers), identity)
    if config.redraw:
        return redraw(folder)
    if not (folder / FILE_NAME).exists():
        for name in ("results.csv", "config.yaml"):
            if (folder / name).exists():
                raise InputError(f"{folder} holds another run's {name}: choose another output_dir")

    with closing(Store(folder)) as store:
        store.claim(identity)
        _announce_stored(store, [job.point for job in jobs], rule, config.overwrite)
        points = [job.point.model_dump() for job in jobs]
        store.set_note("plan", {"points": points, "rule": rule.model_dump()})
        write_config(folder, config.model_dump() | identity)
        if config.panels:
            store.set_note(
                "figures", (store.note("figures") or {}) | {_figure_name(): config.panels}
            )
        if config.engine == "local":
            _load_kernel(receivers.values())
        with ray_engine(config.ray_address) if config.engine == "ray" else local_engine() as engine:
            outcomes = _simulate_with_bar(jobs, rule, store, engine)
        if config.state_evolution and store.note("predictions") is None:
            store.set_note("predictions", _predict(jobs))
        _report(store, outcomes)
    if any(each.tally.statuses[Status.MAX_SLOTS] == each.tally.trials for each in outcomes):
        print(
            "Some points always ran out of slots. Scheme 4 needs scheme.min_snr_db below the SNR."
        )
    if chosen("table"):
        print(f"\n{format_table(complexity_rows(outcomes))}")
    elif config.trials < config.paper_trials:
        hours = sum(o.tally.seconds / o.tally.trials for o in outcomes) * config.paper_trials / 3600
        print(
            f"For the paper's full size, add full=true (trials={config.paper_trials}, about "
            f"{hours:.2g} core-hours). It extends this run."
        )


def _announce_stored(
    store: Store, points: list[Point], rule: StoppingRule, overwrite: bool
) -> None:
    """Say what is reused, and keep a smaller run from replacing a larger one's results."""
    if not (before := replay(store)):
        return
    now = stored_outcomes(points, rule, store)
    shrinks = any(
        old.tally.trials > (rule.trials if new.stopped_by == UNFINISHED else new.tally.trials)
        for old, new in zip(before, now, strict=True)
    )
    if shrinks and not overwrite and (store.folder / "results.csv").exists():
        raise InputError(
            f"{store.folder} reports up to {max(old.tally.trials for old in before)} trials a "
            "point, more than this run would: raise trials, choose another output_dir, "
            "or add overwrite=true"
        )
    if reused := sum(new.tally.trials for new in now):
        print(
            f"Reusing {reused} trials stored in {store.folder}. If the code has changed, delete it."
        )


def _load_kernel(receivers: Iterable[Receiver]) -> None:
    """Compile or load it now, so that no trial's measured time includes that."""
    modules = (module for receiver in receivers for module in receiver.modules())
    if any(isinstance(module, GmmvAmp) and module.settings.fused for module in modules):
        ones = torch.ones(1, 1, 2, 2, dtype=torch.complex64)
        GmmvAmp("spatial", AmpSettings(iterations=1))(ones, ones)


def _figure_name() -> str:
    return f"figure{chosen('figure') or ''}"


def _predict(jobs: Sequence[Job]) -> list[tuple[int, list[float]]]:
    def predict(index: int) -> tuple[int, list[float]]:
        job = jobs[index]
        return index, state_evolution(job.receiver, job.simulator, job.point.slots).tolist()

    return parallel_map(predict, [i for i, job in enumerate(jobs) if predictable(job.receiver)])


def redraw(folder: Path) -> None:
    """Tables and plots from what the folder holds, finished or not."""
    if not (folder / FILE_NAME).exists():
        raise InputError(f"redraw=true: {folder} holds no run; name one with output_dir")
    with closing(Store(folder)) as store:
        outcomes = replay(store)
        if not any(outcome.tally.trials for outcome in outcomes):
            raise InputError(f"redraw=true: {folder} holds no finished trial yet")
        _report(store, outcomes)


def _report(store: Store, outcomes: Sequence[Outcome]) -> None:
    predictions, figures = dict(store.note("predictions") or []), store.note("figures") or {}
    print(format_results(write_report(store.folder, outcomes, predictions, figures)))
    print(f"\nWrote results.csv, plots and TensorBoard events to {store.folder}")


def _simulate_with_bar(
    jobs: Sequence[Job], rule: StoppingRule, store: Store, engine: Engine
) -> list[Outcome]:
    bar: Any = None
    announced = False

    def show(outcomes: list[Outcome]) -> None:
        nonlocal bar, announced
        left = [rule.trials - o.tally.trials if o.stopped_by == UNFINISHED else 0 for o in outcomes]
        total = rule.trials * len(outcomes)
        if bar is None:
            pause = 0.2 if sys.stderr.isatty() else 20  # spare a log file
            bar = tqdm(
                total=total, initial=total - sum(left), unit="trial", smoothing=0, mininterval=pause
            )
        bar.update(total - sum(left) - bar.n)
        # As soon as each scheme has been timed; a point not yet run is taken to be like its kin.
        costs = {
            o.point.scheme: o.tally.seconds / o.tally.trials for o in outcomes if o.tally.trials
        }
        if not announced and any(left) and all(o.point.scheme in costs for o in outcomes):
            seconds = sum(n * costs[o.point.scheme] for n, o in zip(left, outcomes, strict=True))
            bar.write(f"Estimated time left: {tqdm.format_interval(seconds / engine.workers())}")
            announced = True

    try:
        return simulate(jobs, rule, store, engine, show)
    finally:
        if bar is not None:
            bar.close()
