"""One run of training: checked first, resumed if its folder has begun it, and scored at the end."""

import inspect
import logging
import signal
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.folders import CHECKPOINTS, require_own
from unfolded_amp.core.identity import Differences, Identity, as_stored, in_words
from unfolded_amp.core.provenance import write_config
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.checkpoints import read_record
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.simulation.conditions import Conditions
from unfolded_amp.simulation.system import System
from unfolded_amp.training.dashboard import Dashboard, TrainedLogger
from unfolded_amp.training.data import FrameData
from unfolded_amp.training.module import Unfolding
from unfolded_amp.training.scoring import Scores, score
from unfolded_amp.training.settings import Case, TrainSettings

# They change how a run is carried out, not what it learns, so a resumed run may differ in them.
INCIDENTAL = {
    "output_dir",
    "threads",
    "workers",
    "trainer",
    "label",
    "gradient_checkpointing",
    "max_input_gb",
}
# Of the trainer's settings, these do change it.
LEARNING = ("devices", "num_nodes", "precision", "gradient_clip_val", "accumulate_grad_batches")
# Keys that not every release has. At these values they are not recorded, so that its runs resume.
NEUTRAL = {"gains": 0, "noise_variance": 0, "optimizer": "adam"}
NEUTRAL_CASE = {"gains": None, "noise_variance": None, "array": 1}
NEUTRAL_SYSTEM = dict(dropwhile(lambda item: item[0] != "activity", System().model_dump().items()))
LAYER_BYTES = 50_000  # for a module and its graph, whatever the system


class Trained(NamedTuple):
    record: dict[str, Any]  # the best checkpoint's
    scores: dict[str, Scores]  # of the "untrained" and the "trained" receiver, on test frames
    skipped: int  # steps that were not finite


def trained_on(config: TrainSettings) -> dict[str, Any]:
    """What decides the weights."""
    trainer = {key: config.trainer[key] for key in LEARNING if key in config.trainer}
    values: dict[str, Any] = config.model_dump(exclude=INCIDENTAL) | {"trainer": trainer}
    return _without_neutral(values, NEUTRAL) | {
        "system": _without_neutral(values["system"], NEUTRAL_SYSTEM),
        "cases": [_without_neutral(case, NEUTRAL_CASE) for case in values["cases"]],
    }


def _without_neutral(values: dict[str, Any], neutral: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in values.items() if each != neutral.get(name, ...)}


def fit(config: TrainSettings, folder: Path, names: Mapping[str, Any]) -> Trained | None:
    """`names` join the dashboard's hyperparameters. Only the first process returns a result."""
    require_memory(LAYER_BYTES * config.layers, f"layers={config.layers}")
    if "16" in str(precision := config.trainer.get("precision")):
        raise InputError(f"trainer.precision={precision}: complex layers need 32 bits or more")
    cases = [_conditions(config, case) for case in config.cases or [Case()]]
    _require_same_run(folder, config)
    data = FrameData(
        cases,
        dtype=torch.complex128 if "64" in str(precision) else torch.complex64,
        **config.model_dump(
            include={"batch_size", "steps", "validate_every", "held_out_batches", "seed", "workers"}
        ),
    )
    module = Unfolding(
        catalogue.receiver(config.model.scheme, **config.model.receiver | _began_with(folder)),
        loss=config.loss,
        learning_rate=config.learning_rate,
        steps=config.steps,
        optimizer=config.optimizer,
        max_skipped_in_a_row=config.max_skipped_in_a_row,
        gradient_checkpointing=config.gradient_checkpointing,
        trained_on=trained_on(config),
    )
    _require_memory(config, module, cases)

    last, trainer = folder / "last.ckpt", _trainer(config, folder, names)
    if trainer.is_global_zero:
        write_config(folder, config.model_dump())
        print(f"{'Resuming' if last.exists() else 'Training'} in {folder}", flush=True)
    # Lightning ends on SIGTERM as if all were well, which a scheduler takes for a finished job.
    with suppress(SIGTERMException):
        trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None)
    if trainer.received_sigterm:
        print("\nTerminated. The same command resumes from the last validation.", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)
    if not trainer.is_global_zero:
        return None
    record = read_record(folder / "best.ckpt")
    scores = {
        name: score(catalogue.build(record[name]), data.test_dataloader(), config.loss)
        for name in ("untrained", "trained")
    }
    return Trained(record, scores, module.skipped)


def _conditions(config: TrainSettings, case: Case) -> Conditions:
    channel = catalogue.entry("channel", case.channel) if case.channel else config.channel
    model = catalogue.build_channel(channel | case.channel_settings, config.max_input_gb)
    told = {name: dict(config)[name] for name in NAMES} | case.model_dump(
        include={*NAMES, "array"}, exclude_none=True
    )
    return Conditions(
        model, config.system | case.system | {"slots": case.slots or config.slots}, told
    )


def holds_run(folder: Path, config: TrainSettings) -> bool:
    records = _records(folder)
    return bool(records) and not any(_differences(each, config) for each in records)


def _require_same_run(folder: Path, config: TrainSettings) -> None:
    for record in _records(folder):
        if found := _differences(record, config):
            raise InputError(
                f"{folder} holds a run with other settings ({in_words(found)}): "
                "choose another output_dir"
            )
    require_own(folder, "training")


def _records(folder: Path) -> list[dict[str, Any]]:
    return [read_record(folder / name) for name in CHECKPOINTS if (folder / name).exists()]


def _differences(record: dict[str, Any], config: TrainSettings) -> Differences:
    stored, asked = (
        Identity(as_stored(each)) for each in (record["trained_on"], trained_on(config))
    )
    return stored.differences(asked)


def _began_with(folder: Path) -> dict[str, Any]:
    """A run's first weights: those that "shipped" or "untrained" name change between releases."""
    start: dict[str, Any] = next((record["untrained"] for record in _records(folder)), {})
    return {"weights": start["weights"]} if "weights" in start else {}


def _require_memory(config: TrainSettings, module: Unfolding, cases: list[Conditions]) -> None:
    kept_layers = config.layers / (6 if config.gradient_checkpointing else 1) + 1
    for system, slots in (case.corner(1) for case in cases):
        frame = module.receiver.memory(system.subcarriers, slots, system.users, system.antennas)
        require_memory(
            int(frame * config.batch_size * kept_layers),
            f"training this system with layers={config.layers}, batch_size={config.batch_size} "
            f"and gradient_checkpointing={config.gradient_checkpointing}",
        )


def _trainer(config: TrainSettings, folder: Path, names: Mapping[str, Any]) -> Trainer:
    # Lightning's banners and advice do not apply to simulated data and a few scalars.
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for advice in (
        "does not have many workers",
        "exists and is not empty",
        "sync_dist",
        "LeafSpec",
    ):
        warnings.filterwarnings("ignore", f".*{advice}")
    for key in config.trainer:
        if key not in (valid := inspect.signature(Trainer).parameters):
            raise unknown("setting of trainer", key, valid)

    events = folder / "tensorboard"
    shown = dict(names) | config.model_dump(
        include={"layers", "steps", "batch_size", "learning_rate", "seed", "slots", "system"}
    )
    saving: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False}
    callbacks = [
        Dashboard(events, shown),
        ModelCheckpoint(filename="best", monitor="validation/loss", **saving),
        ModelCheckpoint(filename="last", **saving),
    ]
    if config.trainer.get("enable_progress_bar", True):
        callbacks.append(TQDMProgressBar())
    ours: dict[str, Any] = {
        "max_epochs": -(-config.steps // config.validate_every),
        "reload_dataloaders_every_n_epochs": 1,
        "use_distributed_sampler": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "logger": TrainedLogger(events),
        "callbacks": callbacks,
    }
    try:
        return Trainer(**ours | config.trainer)
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"trainer: {error}") from None
