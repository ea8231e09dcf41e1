"""The entry point of `train.py` and `unfolded-amp-train`."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from unfolded_amp.cli.job import chosen, destination, given_keys, has_usual_slots, plain
from unfolded_amp.cli.launch import launch
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.files import write_text
from unfolded_amp.evaluation.tables import format_table
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue
from unfolded_amp.training.run import Trained, fit, holds_run, trained_on
from unfolded_amp.training.settings import TrainSettings


def train(composed: DictConfig) -> None:
    config, folder = _begun_with_first_network() or _run(composed)
    with using_threads(config.threads):
        trained = fit(config, folder, {group: chosen(group) for group in ("model", "channel")})
    if trained:
        _write_scheme(folder / "scheme.yaml", config.label, trained.record["trained"])
        _conclude(trained, folder)


def _run(composed: DictConfig) -> tuple[TrainSettings, Path]:
    values = plain(composed)
    # The decay of the learning rate and the last validation follow `steps`.
    values["steps"] = values["trainer"].pop("max_steps", values["steps"])
    if chosen("scenario") not in (None, "paper") and "cases" not in given_keys():
        values["cases"] = []  # a model's own mixture gives way to it
    if isinstance(slots := values["slots"], list) and has_usual_slots(slots):
        values["slots"] = [min(slots), max(slots)]
    config = TrainSettings(**values)
    name = f"train-{chosen('model')}"
    return config, destination(config.output_dir).folder(name, trained_on(config))


def _begun_with_first_network() -> tuple[TrainSettings, Path] | None:
    """The run that this command began when `model=ep` had the defaults of `ep_first`, if any."""
    if chosen("model") != "ep":
        return None
    job = HydraConfig.get()
    overrides = [each for each in job.overrides.task if not each.startswith("model=")]
    with suppress(HydraException, InputError):  # such a command could not have begun one
        config, folder = _run(compose(job.job.config_name, [*overrides, "model=ep_first"]))
        if holds_run(folder, config):
            return config, folder
    return None


def _conclude(trained: Trained, folder: Path) -> None:
    metrics = {name: each.metrics() for name, each in trained.scores.items()}
    rows = [
        {"": name, "NMSE dB": f"{each['nmse_db']:.2f}", "Pe": f"{each['pe']:.2e}"}
        for name, each in metrics.items()
    ]
    gain = metrics["untrained"]["nmse_db"] - metrics["trained"]["nmse_db"]
    if gain < 0:
        print("\nTraining made the NMSE worse. Try a lower learning_rate, or more steps.")
    print(
        f"\n{format_table(rows)}\n"
        f"Gain: {gain:.2f} dB on {len(trained.scores['trained'].errors)} test frames. "
        f"Steps skipped as non-finite: {trained.skipped}.\n"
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
    pairs = (each.replace("'", "").removeprefix("++").partition("=") for each in overrides)
    command = " ".join(f"{k}={v}" if shlex.quote(v) == v else f'{k}="{v}"' for k, _, v in pairs)
    body = yaml.safe_dump(changed, sort_keys=False, default_flow_style=None, width=96)
    write_text(path, f"# @package scheme.{label}\n# Made by: python train.py {command}\n{body}")


def main() -> None:
    launch("train", train)
