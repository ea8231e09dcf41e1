"""The entry point of `train.py` and `unfolded-amp-train`."""

import shlex
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfolded_amp.cli.job import chosen, destination, given_keys, has_usual_slots, plain
from unfolded_amp.cli.launch import launch
from unfolded_amp.core.files import write_text
from unfolded_amp.evaluation.tables import format_table
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue
from unfolded_amp.training.run import Trained, fit, trained_on
from unfolded_amp.training.settings import TrainSettings


def train(composed: DictConfig) -> None:
    values = plain(composed)
    # The decay of the learning rate and the last validation follow `steps`.
    values["steps"] = values["trainer"].pop("max_steps", values["steps"])
    if chosen("scenario") not in (None, "paper") and "cases" not in given_keys():
        values["cases"] = []  # a model's own mixture gives way to it
    if isinstance(slots := values["slots"], list) and has_usual_slots(slots):
        values["slots"] = [min(slots), max(slots)]
    config = TrainSettings(**values)
    folder = destination(config.output_dir).folder(f"train-{chosen('model')}", trained_on(config))
    with using_threads(config.threads):
        trained = fit(config, folder, {group: chosen(group) for group in ("model", "channel")})
    if trained:
        _write_scheme(folder / "scheme.yaml", config.label, trained.record["trained"])
        _conclude(trained, folder)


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
