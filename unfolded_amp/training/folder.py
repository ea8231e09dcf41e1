"""A run's checkpoints. Each holds its own validation loss, and last.ckpt a copy of the best."""

import io
import math
import os
from itertools import count
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins import TorchCheckpointIO
from lightning.pytorch import callbacks

from unfolded_amp.core.files import atomic
from unfolded_amp.core.folders import CHECKPOINTS, require_folder
from unfolded_amp.receivers.checkpoints import (
    KEY,
    DamagedError,
    for_a_file,
    from_a_file,
    read_checkpoint,
)
from unfolded_amp.training.recheck import VALIDATION, measure

Checkpoint = dict[str, Any]
BEST = "best"  # in the record of a checkpoint that is not the best itself


class RunFolder(TorchCheckpointIO):
    """It reads the folder when it is made, and writes nothing before `repair`."""

    def __init__(self, path: Path) -> None:
        require_folder(path)
        self.path, self.events = path, path / "tensorboard"
        self.last, self.best = (path / name for name in CHECKPOINTS)
        self.whole, self.damaged = dict[Path, Checkpoint](), dict[Path, DamagedError]()
        for file in filter(Path.exists, (self.last, self.best)):
            try:
                self.whole[file] = read_checkpoint(file)
            except DamagedError as error:
                self.damaged[file] = error
        if self.damaged and not self.whole:
            reason = next(iter(self.damaged.values()))
            raise DamagedError(f"{reason}: move it, or choose another output_dir")
        self.resumes_from = next(iter(self.whole), None)
        copy = self.whole[self.last][KEY].pop(BEST, None) if self.last in self.whole else None
        # Of equals, the one that best.ckpt holds comes first.
        self.found = [each for each in (*reversed(self.whole.values()), copy) if each]
        self.kept = min(self.found, key=_loss, default=None)

    @property
    def record(self) -> dict[str, Any]:
        """That of the checkpoint from which the run goes on, if there is one."""
        return self.whole[self.resumes_from][KEY] if self.resumes_from else {}

    def repair(self) -> None:
        """Set a damaged checkpoint aside, and put the best one back."""
        for file in self.damaged:
            names = (file.with_name(f"{file.name}.damaged{n or ''}") for n in count())
            aside = file.rename(next(name for name in names if not name.exists()))
            print(f"Note: {file} could not be read, and is now {aside.name}.")
        self.kept = min(self.found, key=_loss, default=None)
        if self.kept and self.kept is not self.whole.get(self.best):
            _write(self.kept, self.best)
        if self.kept and self.last not in self.whole:
            _write(self.kept, self.last)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> Checkpoint:
        return from_a_file(torch.load(path, map_location="cpu", weights_only=True))

    def save_checkpoint(self, checkpoint: Checkpoint, path: Any, *_: Any, **__: Any) -> None:
        if Path(path) == self.last:
            if self.kept is None or _loss(checkpoint) < _loss(self.kept):
                _write(checkpoint, self.best)
                # Read back, since training goes on in the tensors that it was given.
                self.kept = self.load_checkpoint(self.best)
            else:
                checkpoint[KEY][BEST] = self.kept
        _write(checkpoint, Path(path))


class Saving(callbacks.Checkpoint):
    """After each validation. Lightning's own forgets the best loss if the folder has moved."""

    def __init__(self, last: Path) -> None:
        self.last = last

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        # A run can only resume from the end of an epoch, and a time limit may stop it anywhere.
        if trainer.global_step == trainer.datamodule.steps_after(trainer.current_epoch):
            module.notes["measured"] = measure(module, trainer, trainer.datamodule, module.scores)
            trainer.save_checkpoint(self.last, weights_only=False)


def _loss(checkpoint: Checkpoint) -> float:
    losses = checkpoint[KEY].get("measured", {}).get(VALIDATION)
    return math.inf if losses is None else float(losses.mean().nan_to_num(math.inf))


def _write(checkpoint: Checkpoint, path: Path) -> None:
    content = io.BytesIO()  # since torch would garble an error of the disk
    torch.save(for_a_file(checkpoint), content)
    try:
        with atomic(path) as scratch, scratch.open("wb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
