"""The entry point of `evaluate.py` and `unfolded-amp-evaluate`."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfolded_amp.cli.checkpoint import with_checkpoint
from unfolded_amp.cli.config import EvaluateConfig, build_receivers, scheme_entries
from unfolded_amp.cli.config_files import read_config
from unfolded_amp.cli.job import chosen, plain, rank
from unfolded_amp.cli.keys import changed_keys, refuse_unused
from unfolded_amp.cli.launch import launch
from unfolded_amp.cli.own_data import export_frames, run_on_file
from unfolded_amp.cli.sweep import redraw, run_search, run_sweep, under_the_users_keys
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.recipe import targets_in
from unfolded_amp.experiments.plan import systems
from unfolded_amp.experiments.prediction import slots_needed
from unfolded_amp.experiments.radios import radios
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers.catalogue import CONF, build_channel, scheme_option, target_class
from unfolded_amp.receivers.checkpoints import read_record
from unfolded_amp.report.tables import format_table, varying
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System

SIZES = ("users", "active", "antennas", "subcarriers", "snr_db")


def evaluate(composed: DictConfig) -> None:
    config = EvaluateConfig(**(values := plain(composed)))
    refuse_unused(values)
    config = under_the_users_keys(config, changed := changed_keys(values))
    for module in as_list(config.imports):
        target_class(module)
    if config.checkpoint:
        _import_own_options()
        config = with_checkpoint(config, read_record(config.checkpoint))
    elif not scheme_entries(config):
        config = _with_usual_scheme(config)
    if rank("channel.path") > rank("channel.sha256"):  # another bank than the one recorded
        config.channel.pop("sha256", None)
    if config.full and rank("full") >= rank("trials"):
        config = config.model_copy(update={"trials": config.paper_trials})
    if config.export or config.target_mse:
        config = _without_cases(config)
    with using_threads(config.threads):
        if config.input:
            run_on_file(config, Path(config.input).expanduser())
        elif config.export:
            export_frames(config, Path(config.export).expanduser())
        elif config.target_mse:
            _print_slots_needed(config, config.target_mse)
        elif config.redraw:
            redraw(config, changed)
        elif config.required:
            run_search(config)
        else:
            run_sweep(config)


def _without_cases(config: EvaluateConfig) -> EvaluateConfig:
    if len(config.cases) > 1:
        raise InputError("this job takes no cases, but that run had several: add cases=[]")
    for case in config.cases:
        own = {"system": config.system | case.system, "slots": config.slots or case.slots}
        own |= {} if case.impairments is None else {"impairments": case.impairments}
        config = config.model_copy(update=own)
    return config


def _print_slots_needed(config: EvaluateConfig, mse: float) -> None:
    channel = build_channel(config.channel, config.max_input_gb)
    impairments = radios(config.impairments)[0].impairments
    simulator = partial(Simulator, channel=channel, seed=config.seed, impairments=impairments)
    varied = varying([system.columns() for system in (System(), *systems(config.system))])
    rows = [
        {"scheme": name}
        | {key: value for key, value in system.columns().items() if key in SIZES or key in varied}
        | {"slots needed": slots_needed(receiver, simulator(system), mse)}
        for name, receiver in build_receivers(config).items()
        for system in systems(config.system)
    ]
    print(f"By state evolution, for an MSE of at most {mse:g}:\n{format_table(rows)}")


def _with_usual_scheme(config: EvaluateConfig) -> EvaluateConfig:
    """The default one, unless one was chosen whose file names no class."""
    name = config.usual_scheme()
    if chosen("scheme") or not isinstance(given := config.scheme.get(name, {}), dict):
        return config
    sources = HydraConfig.get().runtime.config_sources  # --config-path may have replaced ours
    main = next(each.path for each in sources if each.provider == "main")
    files = (Path(each, "scheme", f"{scheme_option(name)}.yaml") for each in (main, CONF))
    usual = read_config(next(filter(Path.is_file, files)))[0]
    return config.model_copy(update={"scheme": config.scheme | {name: usual | given}})


def _import_own_options() -> None:
    """A checkpoint cannot choose code to import. The user can, also through --config-dir."""
    for source in HydraConfig.get().runtime.config_sources:
        if source.provider == "command-line":
            for path in Path(source.path).glob("*/*.yaml"):
                with suppress(InputError):  # such a file is told off when it is chosen
                    list(map(target_class, targets_in(read_config(path)[0])))


def main() -> None:
    launch("evaluate", evaluate)
