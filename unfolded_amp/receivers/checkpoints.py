"""Trained receivers in files that describe themselves and load with `weights_only`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import torch

from unfolded_amp.core.class_paths import with_current_paths
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import fingerprint
from unfolded_amp.core.recipe import (
    TARGET,
    as_recipe,
    defined,
    each_leaf,
    left_to_the_user,
    targets_in,
)
from unfolded_amp.core.weights import Weights, checked
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import (
    INEXACT,
    WEIGHTS,
    build,
    build_with,
    describe,
    entry,
    options,
    target_class,
)
from unfolded_amp.receivers.migration import with_named_weights
from unfolded_amp.receivers.scheme import Scheme

FORMAT_VERSION = 3  # up to 2, the weights of our networks were in base64
KEY = "unfolded_amp"  # our record, beside what Lightning stores to resume
FILES = "weights"  # in the record: by their names, the tensors of the `Weights` that it holds
CHECKPOINT = "_checkpoint_"  # in a config file: the receiver is this file's, but for the other keys


class DamagedError(InputError):
    """A file that cannot be read as a checkpoint of ours."""


def recipe(receiver: Scheme) -> dict[str, Any]:
    """What `build` needs. The package's own receivers hold all their weights in their settings."""
    if not fingerprint(receiver):
        return describe(receiver)
    weights = {name: each.detach().cpu().clone() for name, each in receiver.state_dict().items()}
    found, settings = as_recipe(receiver), receiver.settings.model_dump(mode="json")
    found |= {name: settings[name] for name in left_to_the_user(found) if name in settings}
    exact = left_to_the_user(found) or gives(found, receiver)
    return found | {WEIGHTS: weights} | ({} if exact else {INEXACT: True})


def gives(found: dict[str, Any], receiver: Scheme) -> bool:
    try:
        with torch.random.fork_rng(devices=[]):
            twin = build(found)
        twin.load_state_dict(receiver.state_dict(), assign=True)  # which keeps the precision
    except Exception:  # a user's constructor may raise anything
        return False
    return bool(twin.settings == receiver.settings and fingerprint(twin) == fingerprint(receiver))


def make_record(
    trained: dict[str, Any], untrained: dict[str, Any], trained_on: dict[str, Any]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "trained": trained,
        "untrained": untrained,
        "trained_on": trained_on,
    }


def for_a_file(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """With only the types that `weights_only` allows."""
    files = {}

    def as_text(value: Any) -> Any:
        if isinstance(value, Weights):
            files[str(value)] = value.tensors
            return str(value)
        return value

    record = each_leaf(as_text, checkpoint[KEY])
    return {**checkpoint, KEY: record | {"format_version": FORMAT_VERSION, FILES: files}}


def from_a_file(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    record = dict(checkpoint[KEY])
    files = {name: checked(name, tensors) for name, tensors in record.pop(FILES, {}).items()}
    record = each_leaf(lambda x: files.get(x, x) if isinstance(x, str) else x, record)
    recipes = {name: with_named_weights(record[name]) for name in ("trained", "untrained")}
    if record["format_version"] < 3:
        recipes = {name: _with_its_detector(each, record) for name, each in recipes.items()}
    return {**checkpoint, KEY: with_current_paths(record | recipes)}


def _with_its_detector(recipe: dict[str, Any], record: Mapping[str, Any]) -> dict[str, Any]:
    """A scheme with a user's parts stored only its arguments, and this default has changed."""
    began = record.get("trained_on", {}).get("model", {}).get("receiver", {})
    if "detector" in began and str(recipe[TARGET]).startswith("unfolded_amp."):
        return {"detector": began["detector"]} | recipe
    return recipe


def read_record(path: str | Path) -> dict[str, Any]:
    """The recipes of the trained and the untrained receiver, and the training conditions."""
    return dict(read_checkpoint(path)[KEY])


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    path = Path(path).expanduser()
    if (path / "best.ckpt").is_file():
        raise InputError(f"{path} is a folder: did you mean {path / 'best.ckpt'}?")
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint")
    try:
        with ZipFile(path) as archive:  # torch does not look at the checksums
            if archive.testzip():
                raise BadZipFile
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
        version = int(checkpoint[KEY]["format_version"])
        if version <= FORMAT_VERSION:
            checkpoint = from_a_file(checkpoint)
            recipes = [dict(checkpoint[KEY][name]) for name in ("trained", "untrained")]
            targets = targets_in(recipes) | {str(each[TARGET]) for each in recipes}
    except PermissionError:
        raise
    except Exception:  # torch raises nearly anything on a file that is not its own
        raise DamagedError(f"{path} is damaged, or is not a checkpoint of unfolded-amp") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}: upgrade unfolded-amp to open it")
    # A file must not be able to choose code to import.
    ours = {entry("scheme", name)[TARGET] for name in options("scheme")}
    if foreign := [each for each in sorted(targets - ours) if defined(each) is None]:
        raise InputError(
            f"{path} holds a {foreign[0]}: import that receiver's module first, or name it to "
            "evaluate.py with imports=MODULE"
        )
    return checkpoint


def from_config(config: Mapping[str, Any]) -> Any:
    """The receiver that a user's own config describes, which may name a checkpoint."""
    settings = dict(config)
    if (path := settings.pop(CHECKPOINT, None)) is not None:
        for target in targets_in(settings):
            target_class(target)
        settings = read_record(path)["trained"] | settings
    return build(settings)


def load(path: str | Path, **settings: Any) -> Receiver:
    """The receiver that training stored, ready for inference. Keywords override its own."""
    receiver = build_with(read_record(path)["trained"], settings)
    receiver.scheme_name = "trained"
    return receiver.eval()
