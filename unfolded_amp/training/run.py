"""One run of training: checked first, resumed if its folder has begun it, and scored at the end."""

import inspect
import itertools
import logging
import signal
import sys
import warnings
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from itertools import dropwhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_amp.core.errors import InputError, InputWarning, unknown
from unfolded_amp.core.fingerprint import object_digest
from unfolded_amp.core.folders import CHECKPOINTS, PILOT_FILE, STORE, OutputFolder
from unfolded_amp.core.identity import Differences, Identity, as_stored, in_words
from unfolded_amp.core.provenance import write_config
from unfolded_amp.core.recipe import TARGET
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.checkpoints import read_record
from unfolded_amp.receivers.losses import Loss
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.conditions import Conditions
from unfolded_amp.simulation.simulator import Simulator, Split
from unfolded_amp.simulation.system import System
from unfolded_amp.training.dashboard import Dashboard, TrainedLogger
from unfolded_amp.training.data import FrameData
from unfolded_amp.training.module import Unfolding
from unfolded_amp.training.pilots import PilotBook, sent_with
from unfolded_amp.training.scoring import Scores, score
from unfolded_amp.training.settings import Case, OwnLoss, TrainSettings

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
NEUTRAL = {
    "gains": 0,
    "noise_variance": 0,
    "optimizer": "adam",
    "loss_function": None,
    "learn_pilots": None,
}
NEUTRAL_CASE = {"gains": None, "noise_variance": None, "array": 1}
NEUTRAL_SYSTEM = dict(dropwhile(lambda item: item[0] != "activity", System().model_dump().items()))


class Trained(NamedTuple):
    record: dict[str, Any]  # the best checkpoint's
    scores: dict[str, Scores]  # of the "untrained" and the "trained" receiver, on test frames
    skipped: int  # steps that were not finite
    receiver: Receiver  # the trained one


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


def fit(
    config: TrainSettings,
    folder: Path | None,
    names: Mapping[str, Any],
    receiver: Receiver,
    loss: OwnLoss | None = None,
    channel: ChannelModel | None = None,
) -> Trained | None:
    """`names` join the dashboard's hyperparameters. Only the first process returns a result.

    The `channel` stands in for that of `config`.
    """
    if "16" in str(precision := config.trainer.get("precision")):
        raise InputError(f"trainer.precision={precision}: complex layers need 32 bits or more")
    cases = [_conditions(config, case, channel) for case in config.cases or [Case()]]
    if folder:
        _require_same_run(folder, config)
    elif config.learn_pilots:
        raise InputError("learn_pilots needs an output_dir, which gets the book as pilots.npy")
    data = FrameData(
        cases,
        dtype=torch.complex128 if "64" in str(precision) else torch.complex64,
        **config.model_dump(
            include={"batch_size", "steps", "validate_every", "held_out_batches", "seed", "workers"}
        ),
    )
    _require_side_information(receiver, cases)
    module = _module(config, receiver, loss, data)
    _require_memory(config, module, cases)
    with TemporaryDirectory() if folder is None else nullcontext(folder) as place:
        return _run(config, module, data, Path(place), names if folder else None)


def _module(
    config: TrainSettings, receiver: Receiver, loss: OwnLoss | None, data: FrameData
) -> Unfolding:
    batches, book = data.batches[Split.TRAINING], None
    chosen = config.model.scheme and "learn" in config.model.receiver  # the model says what learns
    if config.learn_pilots:
        system = batches.cases[0].corner(0)[0]
        level = Simulator(system, batches.cases[0].channel).pilot_power
        book = PilotBook(batches[0].frame.pilots[0], config.learn_pilots, level)
    elif not (chosen or any(parameter.requires_grad for parameter in receiver.parameters())):
        receiver = receiver.for_training(batches[0].frame)
    assert config.learning_rate
    return Unfolding(
        receiver.train(),
        loss=loss or Loss(**dict(config.loss)),
        learning_rate=config.learning_rate,
        steps=config.steps,
        optimizer=config.optimizer,
        max_skipped_in_a_row=config.max_skipped_in_a_row,
        gradient_checkpointing=config.gradient_checkpointing,
        trained_on=trained_on(config),
        book=book,
    )


def _run(
    config: TrainSettings,
    module: Unfolding,
    data: FrameData,
    folder: Path,
    names: Mapping[str, Any] | None,
) -> Trained | None:
    """Without `names`, the folder is a temporary one, and gets no dashboard."""
    last, trainer = folder / "last.ckpt", _trainer(config, folder, names)
    if trainer.is_global_zero and names is not None:
        write_config(OutputFolder(folder, "training"), config.model_dump())
        print(f"{'Resuming' if last.exists() else 'Training'} in {folder}", flush=True)
        _warn_of_start(module.untrained, folder)
    # Lightning ends on SIGTERM as if all were well, which a scheduler takes for a finished job.
    with suppress(SIGTERMException):
        trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None)
    if trainer.received_sigterm:
        print("\nTerminated. The same command resumes from the last validation.", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)
    if not trainer.is_global_zero:
        return None
    record = read_record(folder / "best.ckpt")
    untrained, trained = (module.rebuilt(record[name]) for name in ("untrained", "trained"))
    batches = data.test_dataloader()
    scores = {
        "untrained": score(untrained, batches, module.loss),
        "trained": score(
            trained, (sent_with(record.get("pilots"), b) for b in batches), module.loss
        ),
    }
    return Trained(record, scores, module.skipped, trained)


def _warn_of_start(start: dict[str, Any], folder: Path) -> None:
    if start.get(catalogue.INEXACT):
        warnings.warn(catalogue.inexact(start[TARGET]), InputWarning, stacklevel=2)
    began = [record["untrained"].get(catalogue.WEIGHTS) for record in _records(folder)]
    if began and object_digest(began[0]) != object_digest(start.get(catalogue.WEIGHTS)):
        print("Note: that run began with other weights. To start anew, choose another output_dir.")


def _require_side_information(receiver: Receiver, cases: list[Conditions]) -> None:
    usable, who = receiver.side_information(), receiver.display_name()
    for name, case in itertools.product(NAMES, cases):
        if case.told[name] > 0 and name not in usable:
            raise InputError(f"{who} cannot use {name}: train with {name}=False")
        if case.told[name] < 1 and usable.get(name):
            raise InputError(f"{who} must be told the {name}: train with {name}=True")


def _conditions(config: TrainSettings, case: Case, own: ChannelModel | None = None) -> Conditions:
    channel = catalogue.entry("channel", case.channel) if case.channel else config.channel
    if own is None or case.channel:
        model = catalogue.build_channel(channel | case.channel_settings, config.max_input_gb)
    else:
        model = type(own)(**dict(own) | case.channel_settings) if case.channel_settings else own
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
    output, names = OutputFolder(folder, "training"), ["config.yaml", "scheme.yaml", PILOT_FILE]
    if _records(folder):
        output.inherit(names)
    output.require_own([*names, "results.csv", STORE])


def _records(folder: Path) -> list[dict[str, Any]]:
    return [read_record(folder / name) for name in CHECKPOINTS if (folder / name).exists()]


def _differences(record: dict[str, Any], config: TrainSettings) -> Differences:
    stored, asked = (
        Identity(as_stored(each)) for each in (record["trained_on"], trained_on(config))
    )
    return stored.differences(asked)


def began_with(folder: Path) -> dict[str, Any]:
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


def _trainer(config: TrainSettings, folder: Path, names: Mapping[str, Any] | None) -> Trainer:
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
    shown = dict(names or {}) | config.model_dump(
        include={"layers", "steps", "batch_size", "learning_rate", "seed", "slots", "system"}
    )
    saving: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False}
    callbacks: list[Callback] = [
        *[Dashboard(events, shown)] * (names is not None),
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
        "logger": names is not None and TrainedLogger(events),
        "callbacks": callbacks,
    }
    try:
        return Trainer(**ours | config.trainer)
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"trainer: {error}") from None
