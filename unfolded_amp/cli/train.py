"""The entry point of `train.py` and `unfolded-amp-train`."""

import inspect
import logging
import shlex
import warnings
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from omegaconf import DictConfig
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from unfolded_amp.amp.structure import Domain
from unfolded_amp.cli.launch import launch
from unfolded_amp.cli.runs import RunConfig, chosen, plain, use_threads, write_config
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.files import write_text
from unfolded_amp.core.settings import Settings
from unfolded_amp.evaluation.store import require_same
from unfolded_amp.evaluation.tables import format_table
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.checkpoints import read_record
from unfolded_amp.training.dashboard import Dashboard, TrainedLogger
from unfolded_amp.training.data import FrameData, Scenario
from unfolded_amp.training.losses import Loss
from unfolded_amp.training.module import Unfolding
from unfolded_amp.training.scoring import score

# They change how a run is carried out, not what it learns, so a resumed run may differ in them.
INCIDENTAL = {"output_dir", "threads", "workers", "trainer", "label", "gradient_checkpointing"}
# Of the trainer's settings, these do change it.
LEARNING = ("devices", "num_nodes", "precision", "gradient_clip_val", "accumulate_grad_batches")
LAYER_BYTES = 50_000  # for a module and its graph, whatever the system


class Model(Settings):
    scheme: str
    receiver: dict[str, Any]


class Case(Settings):
    """Conditions that take turns with the other cases, batch by batch."""

    channel: str | None = None
    channel_settings: dict[str, Any] = {}
    system: dict[str, Any] = {}
    slots: Any = None


class TrainConfig(RunConfig):
    model: Model
    domain: Domain
    layers: PositiveInt
    slots: Any
    cases: list[Case]
    steps: PositiveInt
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    loss: Loss
    validate_every: PositiveInt
    held_out_batches: PositiveInt
    max_skipped_in_a_row: PositiveInt
    gradient_checkpointing: bool
    workers: NonNegativeInt
    label: str
    trainer: dict[str, Any]

    def scenarios(self) -> list[Scenario]:
        def scenario(case: Case) -> Scenario:
            channel = catalogue.entry("channel", case.channel) if case.channel else self.channel
            conditions = self.system | case.system | {"slots": case.slots or self.slots}
            return Scenario(catalogue.build(channel | case.channel_settings), conditions)

        return [scenario(case) for case in self.cases or [Case()]]


def train(composed: DictConfig) -> None:
    values = plain(composed)
    # The decay of the learning rate and the last validation follow `steps`.
    values["steps"] = values["trainer"].pop("max_steps", values["steps"])
    config = TrainConfig(**values)
    use_threads(config.threads)
    require_memory(LAYER_BYTES * config.layers, f"layers={config.layers}")
    if "16" in str(precision := config.trainer.get("precision")):
        raise InputError(f"trainer.precision={precision}: complex layers need 32 bits or more")
    scenarios = config.scenarios()
    data = FrameData(
        scenarios,
        **config.model_dump(
            include={"batch_size", "steps", "validate_every", "held_out_batches", "seed", "workers"}
        ),
    )
    module = Unfolding(
        catalogue.receiver(config.model.scheme, **config.model.receiver),
        loss=config.loss,
        learning_rate=config.learning_rate,
        steps=config.steps,
        max_skipped_in_a_row=config.max_skipped_in_a_row,
        gradient_checkpointing=config.gradient_checkpointing,
        trained_on=config.model_dump(exclude=INCIDENTAL)
        | {"trainer": {key: config.trainer[key] for key in LEARNING if key in config.trainer}},
    )
    _require_memory(config, module, scenarios)
    folder = config.folder(f"train-{chosen('model')}", module.trained_on)
    last = folder / "last.ckpt"
    _require_own(folder, module.trained_on)

    trainer = _trainer(config, folder)
    if trainer.is_global_zero:
        write_config(folder, config.model_dump())
        print(f"{'Resuming' if last.exists() else 'Training'} in {folder}", flush=True)
    trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None)
    if trainer.is_global_zero:
        _conclude(config, folder, data, module.skipped)


def _require_own(folder: Path, trained_on: dict[str, Any]) -> None:
    """Refuse a folder in which this run would replace anything but its own files."""
    checkpoints = list(filter(Path.exists, (folder / "last.ckpt", folder / "best.ckpt")))
    for path in checkpoints:
        require_same(read_record(path)["trained_on"], trained_on, folder)
    # A run that was killed before its first checkpoint leaves a config.yaml, known by this key.
    config = folder / "config.yaml"
    for name, foreign in {
        "results.csv": True,
        "scheme.yaml": not checkpoints,
        "config.yaml": config.exists() and b"\nmax_skipped_in_a_row:" not in config.read_bytes(),
    }.items():
        if foreign and (folder / name).exists():
            raise InputError(f"{folder} holds another run's {name}: choose another output_dir")


def _require_memory(config: TrainConfig, module: Unfolding, scenarios: list[Scenario]) -> None:
    kept_layers = config.layers / (6 if config.gradient_checkpointing else 1) + 1
    for system, slots in (scenario.corner(1) for scenario in scenarios):
        frame = module.receiver.memory(system.subcarriers, slots, system.users, system.antennas)
        require_memory(
            int(frame * config.batch_size * kept_layers),
            f"training this system with layers={config.layers}, batch_size={config.batch_size} "
            f"and gradient_checkpointing={config.gradient_checkpointing}",
        )


def _trainer(config: TrainConfig, folder: Path) -> Trainer:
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
    shown = {"model": chosen("model"), "channel": chosen("channel")} | config.model_dump(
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


def _conclude(config: TrainConfig, folder: Path, data: FrameData, skipped: int) -> None:
    record = read_record(folder / "best.ckpt")
    _write_scheme(folder / "scheme.yaml", config.label, record["trained"])
    scores = {
        name: score(catalogue.build(record[name]), data.test_dataloader(), config.loss)
        for name in ("untrained", "trained")
    }
    metrics = {name: each.metrics() for name, each in scores.items()}
    rows = [
        {"": name, "NMSE dB": f"{each['nmse_db']:.2f}", "Pe": f"{each['pe']:.2e}"}
        for name, each in metrics.items()
    ]
    gain = metrics["untrained"]["nmse_db"] - metrics["trained"]["nmse_db"]
    if gain < 0:
        print("\nTraining made the NMSE worse. Try a lower learning_rate, or more steps.")
    print(
        f"\n{format_table(rows)}\n"
        f"Gain: {gain:.2f} dB on {len(scores['trained'].errors)} test frames. "
        f"Steps skipped as non-finite: {skipped}.\n"
        f"With intervals: python evaluate.py {shlex.quote(f'checkpoint={folder}/best.ckpt')}\n"
        f"Dashboard: tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}"
    )


def _write_scheme(path: Path, label: str, description: dict[str, Any]) -> None:
    """The trained receiver as a file for conf/scheme, less the settings left at their defaults."""
    defaults = catalogue.target_class(description["_target_"]).Settings().model_dump(mode="json")
    changed = {
        key: value
        for key, value in description.items()
        if value != defaults.get(key, NotImplemented)
    }
    overrides = [
        override
        for override in HydraConfig.get().overrides.task
        if not override.startswith(("output_dir=", "threads=", "++trainer.enable_progress_bar="))
    ]
    command = " ".join(overrides).replace("'", "").replace("++", "")
    body = yaml.safe_dump(changed, sort_keys=False, default_flow_style=None, width=96)
    write_text(path, f"# @package scheme.{label}\n# Made by: python train.py {command}\n{body}")


def main() -> None:
    launch("train", train)
