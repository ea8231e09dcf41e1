"""Trained receivers in files that describe themselves and load with `weights_only`."""

from pathlib import Path
from typing import Any

import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import build, entry, options

FORMAT_VERSION = 1
KEY = "unfolded_amp"  # our record, beside what Lightning stores to resume


def make_record(
    trained: dict[str, Any], untrained: dict[str, Any], trained_on: dict[str, Any]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "trained": trained,
        "untrained": untrained,
        "trained_on": trained_on,
    }


def read_record(path: str | Path) -> dict[str, Any]:
    """The descriptions of the trained and the untrained receiver, and the training conditions."""
    path = Path(path).expanduser()
    if (path / "best.ckpt").is_file():
        raise InputError(f"{path} is a folder: did you mean {path / 'best.ckpt'}?")
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint")
    try:
        record = dict(torch.load(path, map_location="cpu", weights_only=True)[KEY])
        version = int(record["format_version"])
        if version <= FORMAT_VERSION:
            targets = {str(record[name]["_target_"]) for name in ("trained", "untrained")}
    except Exception:  # torch raises nearly anything on a file that is not its own
        raise InputError(f"{path} is damaged, or is not a checkpoint of unfolded-amp") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}: upgrade unfolded-amp to open it")
    # A file must not be able to choose code to import.
    if foreign := targets - _known_targets():
        raise InputError(f"{path} holds a {min(foreign)}: import that receiver's module first")
    return record


def _known_targets() -> set[str]:
    known = {entry("scheme", name)["_target_"] for name in options("scheme")}
    classes: list[type] = [Receiver]
    for each in classes:
        classes.extend(each.__subclasses__())
    return known | {f"{each.__module__}.{each.__qualname__}" for each in classes}


def load(path: str | Path, **settings: Any) -> Receiver:
    """The receiver that `train.py` stored, ready for inference. Keywords override its settings."""
    receiver: Receiver = build(read_record(path)["trained"] | settings)
    receiver.scheme_name = "trained"
    return receiver.eval()
