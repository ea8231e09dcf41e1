"""The entry point of `evaluate.py` and `unfolded-amp-evaluate`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from torch import Tensor

from unfolded_amp.cli.config import EvaluateConfig, build_receivers, scheme_entries
from unfolded_amp.cli.config_files import read_config
from unfolded_amp.cli.job import chosen, given_keys, plain
from unfolded_amp.cli.launch import launch
from unfolded_amp.cli.own_data import export_frames, run_on_file
from unfolded_amp.cli.sweep import redraw, run_sweep
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import PILOT_FILE
from unfolded_amp.core.recipe import targets_in
from unfolded_amp.evaluation.plan import systems
from unfolded_amp.evaluation.points import chunk_size
from unfolded_amp.evaluation.prediction import slots_needed
from unfolded_amp.evaluation.settings import Case, SweepSettings, as_list
from unfolded_amp.evaluation.tables import APPENDED, format_table, varying
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers.catalogue import build_channel, describe_channel, entry, target_class
from unfolded_amp.receivers.checkpoints import read_record
from unfolded_amp.simulation.conditions import listed
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System

INPUT_KEYS = {"variables", "axes", "max_input_gb"}
SWEEP_KEYS = {"trials", "full", "until", "state_evolution", "engine", "ray_address", "label"}


def evaluate(composed: DictConfig) -> None:
    config, given = EvaluateConfig(**plain(composed)), given_keys()
    _refuse_conflicts(config, given)
    _note_unused(config, given)
    if config.checkpoint:
        _import_own(as_list(config.imports))
        config = _with_checkpoint(config, read_record(config.checkpoint), given)
    elif not scheme_entries(config):
        config = _with_turbo(config)
    # What the user sets outranks what a figure's cases set.
    cases = [
        case.model_copy(update={"system": _not_given(case.system, given)}) for case in config.cases
    ]
    trials = config.paper_trials if config.full else config.trials
    config = config.model_copy(update={"cases": cases, "trials": trials})
    with using_threads(config.threads):
        if config.input:
            run_on_file(config, Path(config.input).expanduser())
        elif config.export:
            export_frames(config, Path(config.export).expanduser())
        elif config.target_mse:
            _print_slots_needed(config, config.target_mse)
        elif config.redraw:
            redraw(config)
        else:
            run_sweep(config)


def _print_slots_needed(config: EvaluateConfig, mse: float) -> None:
    channel = build_channel(config.channel, config.max_input_gb)
    varied = varying([system.columns() for system in (System(), *systems(config.system))])
    rows = [
        {"scheme": name}
        | {
            key: value
            for key, value in system.columns().items()
            if key not in APPENDED or key in varied
        }
        | {"slots needed": slots_needed(receiver, Simulator(system, channel, config.seed), mse)}
        for name, receiver in build_receivers(config).items()
        for system in systems(config.system)
    ]
    print(f"By state evolution, for an MSE of at most {mse:g}:\n{format_table(rows)}")


def _refuse_conflicts(config: EvaluateConfig, given: set[str]) -> None:
    jobs = [key for key in ("input", "export", "target_mse", "redraw") if getattr(config, key)]
    if len(jobs) > 1:
        raise InputError(f"{' and '.join(jobs)} are different jobs: give one")
    if config.full and "trials" in given:
        raise InputError("full=true and trials both set the number of trials: give one")
    simulated = sorted(key for key in given if key.startswith(("system.", "channel", "scenario")))
    if config.input and simulated:
        hint = ": tell the scheme with scheme.array" * simulated[0].startswith("system.array")
        raise InputError(f"{simulated[0]} sets up a simulation, but input= reads a file{hint}")


def _note_unused(config: EvaluateConfig, given: set[str]) -> None:
    unused = SWEEP_KEYS if config.input else INPUT_KEYS
    unused = unused - {"max_input_gb"} if "path" in config.channel else unused
    unused = unused if config.export else unused | {"export_format"}
    if keys := sorted(key for key in given if key.partition(".")[0] in unused):
        print(f"Note: this job does not use {', '.join(keys)}")


def _not_given(system: dict[str, Any], given: set[str]) -> dict[str, Any]:
    names = {key.split(".")[1] for key in given if key.startswith("system.")}
    return {name: value for name, value in system.items() if name not in names}


def _with_turbo(config: EvaluateConfig) -> EvaluateConfig:
    """The default scheme, unless one was chosen whose file names no class."""
    if chosen("scheme") or not isinstance(config.scheme.get("turbo", {}), dict):
        return config
    sources = HydraConfig.get().runtime.config_sources  # --config-path may have replaced ours
    own = Path(
        next(each.path for each in sources if each.provider == "main"), "scheme", "turbo.yaml"
    )
    turbo = (
        read_config(own)[0] if own.is_file() else entry("scheme", "turbo")
    ) | config.scheme.get("turbo", {})
    return config.model_copy(update={"scheme": config.scheme | {"turbo": turbo}})


def _import_own(modules: list[str]) -> None:
    """A checkpoint cannot choose code to import. The user can, also through --config-dir."""
    for module in modules:
        target_class(module)
    for source in HydraConfig.get().runtime.config_sources:
        if source.provider == "command-line":
            for path in Path(source.path).glob("*/*.yaml"):
                with suppress(InputError):  # such a file is told off when it is chosen
                    list(map(target_class, targets_in(read_config(path)[0])))


def _with_checkpoint(
    config: EvaluateConfig, record: dict[str, Any], given: set[str]
) -> EvaluateConfig:
    """Add its receivers, and its system and slots wherever the user has set none."""
    names = ["trained"] if config.input else ["trained", "untrained"]
    stored = {name: record[name] | config.scheme.get(name, {}) for name in names}
    changes: dict[str, Any] = {"scheme": stored | config.scheme | stored}  # they come first
    trained_on = record["trained_on"]
    # What a study file has changed counts as given too.
    given = given | {
        f"system.{k}" for k, v in System().model_dump().items() if config.system.get(k, v) != v
    }
    given |= {"trials"} if config.trials != SweepSettings().trials else set()
    if not config.input and not trained_on["cases"] and chosen("scenario") in (None, "paper"):
        system = {name: listed(value) for name, value in trained_on["system"].items()}
        changes["system"] = config.system | _not_given(system, given)
        changes["slots"] = config.slots or as_list(listed(trained_on["slots"]))
        if "trials" not in given:  # small systems are cheap
            changes["trials"] = config.trials * chunk_size(next(systems(changes["system"])))
        if not _is_same(trained_on["channel"], config) and "channel" not in given:
            print(f"Trained on {trained_on['channel']}; add channel= to evaluate on that.")
    if "pilots" in record and not config.input and not any("system.pilot" in key for key in given):
        changes["cases"] = _with_learned_pilots(config, record["pilots"])
    return config.model_copy(update=changes)


def _with_learned_pilots(config: EvaluateConfig, book: Tensor) -> list[Case]:
    """The trained receiver sends them, and the others keep the system's."""
    path = Path(config.checkpoint or "").expanduser().with_name(PILOT_FILE)
    if config.cases or not (path.is_file() and np.array_equal(np.load(path), book)):
        raise InputError(
            f"this checkpoint has learned pilots. They go with the best.ckpt of a finished run, "
            f"whose {PILOT_FILE} lies beside it, and with no cases. Or choose system.pilot_file"
        )
    learned = {"pilot_file": str(path), "pilot_seed": None}
    others = [name for name in ("untrained", *scheme_entries(config)) if name != "trained"]
    return [Case(schemes=["trained"], system=learned), Case(schemes=others)]


def _is_same(channel: dict[str, Any], config: EvaluateConfig) -> bool:
    """train.py records a channel's config, and `ua.train` all its settings."""
    return channel == config.channel or channel == describe_channel(
        build_channel(config.channel, config.max_input_gb)
    )


def main() -> None:
    launch("evaluate", evaluate)
