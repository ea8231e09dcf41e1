"""The entry point of `train.py` and `unfolded-amp-train`."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from unfolded_amp.cli.job import chosen, destination, given_keys, has_usual_slots, plain
from unfolded_amp.cli.launch import launch
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import TARGET
from unfolded_amp.evaluation.naming import named_receivers
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.checkpoints import from_config
from unfolded_amp.training.report import conclude
from unfolded_amp.training.run import began_with, fit, holds_run, trained_on
from unfolded_amp.training.settings import OwnLoss, TrainSettings, as_range, with_own

FOR_A_SCHEME = {"learning_rate": 0.08}  # suits a few scalars a layer
LAYER_BYTES = 50_000  # for a module and its graph, whatever the system


class Run(NamedTuple):
    config: TrainSettings
    folder: Path
    receiver: Receiver
    loss: OwnLoss | None


def train(composed: DictConfig) -> None:
    config, folder, receiver, loss = _begun_with_first_network() or _run(composed)
    names = {group: chosen(group) for group in ("model", "channel")}
    with using_threads(config.threads):
        trained = fit(config, folder, names, receiver, loss)
    if trained:
        conclude(trained, config.label, folder, _command())


def _run(composed: DictConfig) -> Run:
    values = plain(composed)
    # The decay of the learning rate and the last validation follow `steps`.
    values["steps"] = values["trainer"].pop("max_steps", values["steps"])
    if chosen("scenario") not in (None, "paper") and "cases" not in given_keys():
        values["cases"] = []  # a model's own mixture gives way to it
    if has_usual_slots(values["slots"]):
        values["slots"] = as_range(values["slots"])
    config = TrainSettings(**values)
    require_memory(LAYER_BYTES * config.layers, f"layers={config.layers}")
    model, receiver = config.model, _receiver(config)
    loss = catalogue.target_class(config.loss_function) if config.loss_function else None
    usual = FOR_A_SCHEME if model.scheme else receiver.training_defaults
    config = with_own(config.with_defaults(usual), None if model.scheme else receiver, loss)
    folder = destination(config.output_dir).folder(f"train-{chosen('model')}", trained_on(config))
    if model.scheme and holds_run(folder, config):
        receiver = catalogue.receiver(model.scheme, **model.receiver | began_with(folder))
    return Run(config, folder, receiver, loss)


def _receiver(config: TrainSettings) -> Receiver:
    scheme, settings = config.model.scheme, config.model.receiver
    if (scheme is None) != (TARGET in settings):
        raise InputError("a model needs either a scheme, or a _target_ that names its class")
    if scheme:
        return catalogue.receiver(scheme, **settings)
    with seeded(config.seed):
        return next(iter(named_receivers(from_config(settings)).values()))


def _begun_with_first_network() -> Run | None:
    """The run that this command began when `model=ep` had the defaults of `ep_first`, if any."""
    if chosen("model") != "ep":
        return None
    job = HydraConfig.get()
    overrides = [each for each in job.overrides.task if not each.startswith("model=")]
    with suppress(HydraException, InputError):  # such a command could not have begun one
        run = _run(compose(job.job.config_name, [*overrides, "model=ep_first"]))
        if holds_run(run.folder, run.config):
            return run
    return None


def _command() -> str:
    overrides = [
        override
        for override in HydraConfig.get().overrides.task
        if not override.startswith(("output_dir=", "threads=", "++trainer.enable_progress_bar="))
    ]
    pairs = (each.replace("'", "").removeprefix("++").partition("=") for each in overrides)
    keys = (f"{k}={v}" if shlex.quote(v) == v else f'{k}="{v}"' for k, _, v in pairs)
    return " ".join(["python train.py", *keys])


def main() -> None:
    launch("train", train)
