"""Who owns an output folder, and what a folder is called that the user has not named."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.identity import digest

STORE, CHECKPOINTS = "run.sqlite", ("last.ckpt", "best.ckpt")
PILOT_FILE = "pilots.npy"


def _has_store(folder: Path) -> bool:
    return (folder / STORE).exists()


def _has_checkpoint(folder: Path) -> bool:
    return any((folder / name).exists() for name in CHECKPOINTS)


def _has_training_config(folder: Path) -> bool:
    """A run that was killed before its first checkpoint has left nothing else."""
    return b"\nmax_skipped_in_a_row:" in (folder / "config.yaml").read_bytes()


# For each job: the files that bar it from a folder, unless their test shows that they are its own.
OWN_IF: dict[str, dict[str, Callable[[Path], bool]]] = {
    "sweep": {"results.csv": _has_store, "config.yaml": _has_store},
    "training": {
        "results.csv": lambda _: False,
        STORE: lambda _: False,
        "scheme.yaml": _has_checkpoint,
        PILOT_FILE: _has_checkpoint,
        "config.yaml": _has_training_config,
    },
    "estimate": {},  # its files record the settings that made them
}


def require_own(folder: Path, job: Literal["sweep", "training", "estimate"]) -> None:
    """Refuse a folder in which this job would replace anything but its own files."""
    if file := next((each for each in (folder, *folder.parents) if each.is_file()), None):
        raise InputError(f"output_dir={file} is a file: name a folder")
    for name, is_own in OWN_IF[job].items():
        # In this order, since another process of the same job may be filling the folder.
        if (folder / name).exists() and not is_own(folder):
            raise InputError(f"{folder} holds another run's {name}: choose another output_dir")


def folder_prefix(name: str) -> str:
    return "".join(c if c.isalnum() or c in "+_" else "-" for c in name[:60]) + "-"


def folder_name(name: str, settings: Any) -> str:
    """Made from the settings, so that the same command finds its run again."""
    return folder_prefix(name) + digest(settings)
