"""Trains the like of a shipped network: python -m recipes NAME FOLDER. The same command resumes."""

import argparse
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from omegaconf import OmegaConf

import unfolded_amp as ua
from unfolded_amp.cli.failures import one_line_errors
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.core.weights import Weights, read_weights, written_to
from unfolded_amp.core.yaml_text import read_yaml
from unfolded_amp.experiments.scenarios import merged
from unfolded_amp.receivers.catalogue import CONF

RECIPES = read_yaml(Path(__file__).with_name("shipped.yaml"))


class Snapshots(Callback):
    """Keeps the weights at each validation from a step on, in a folder for each step."""

    def __init__(self, folder: Path, first: int) -> None:
        self.folder, self.first = folder, first

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.global_step >= self.first:
            output = OutputFolder(self.folder / str(trainer.global_step), "training")
            file = written_to(output, module.receiver.current_settings()["weights"])
            output.write_text("weights.txt", Path(file).name)  # a resumed run may repeat a step

    def taken(self) -> list[Weights]:
        notes = sorted(self.folder.glob("*/weights.txt"))
        return [read_weights(each.with_name(each.read_text())) for each in notes]


def model_keys(model: str) -> Any:
    layers = {"layers": OmegaConf.load(CONF / "train.yaml").layers}
    keys = OmegaConf.merge(layers, OmegaConf.load(CONF / "model" / f"{model}.yaml"))
    return {k: v for k, v in OmegaConf.to_container(keys, resolve=True).items() if k != "layers"}


def run_stage(keys: dict[str, Any], start: str, folder: Path) -> list[Weights]:
    """The weights whose mean is its result."""
    keys, found = dict(keys), []
    model, only, first = keys.pop("model"), keys.pop("only", ""), keys.pop("average_from", None)
    keys["cases"] = keys.get("cases", [])[: keys.pop("first_cases", None)]
    receiver = ua.receiver(model["scheme"], **model["receiver"] | {"weights": start})
    for name, each in receiver.named_parameters():
        each.requires_grad &= name.startswith(only)
    for seed in keys.pop("seeds", [0]):
        run = folder / f"seed{seed}"
        snapshots = Snapshots(run / "steps", first)
        own = merged(keys, {"trainer": {"callbacks": [snapshots]}} if first else {})
        trained = ua.train(receiver, seed=seed, output_dir=str(run), **own)
        found += snapshots.taken() if first else [trained.current_settings()["weights"]]
    return found


def follow(name: str, recipe: dict[str, Any], folder: Path) -> str:
    """Returns the file of the trained weights."""
    weights = "untrained"
    for number, stage in enumerate(recipe["stages"], 1):
        keys = merged(model_keys(recipe["model"]), stage)
        found = [each.tensors for each in run_stage(keys, weights, folder / f"stage{number}")]
        stacks = {key: torch.stack([each[key] for each in found]) for key in found[0]}
        weights = Weights.of(name, {key: x.double().mean(0).float() for key, x in stacks.items()})
    return written_to(OutputFolder(folder, "training"), weights)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m recipes", description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    with one_line_errors():
        file = follow(given.name, RECIPES[given.name], given.folder.expanduser())
        print(f"\nTo use them: scheme={given.name} scheme.weights={file}")
