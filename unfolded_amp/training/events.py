"""TensorBoard's files, written at once. Its own writer fails in a thread, and may then hang."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary


class Events(Logger):
    """One of TensorBoard's runs. Its file is made by the first entry."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.file = folder / f"events.out.tfevents.{time.time():017.6f}.{os.getpid()}"

    @property
    def name(self) -> str:
        return self.file.parent.name

    @property
    def version(self) -> str:
        return ""

    @rank_zero_only
    def add(self, entry: Any, step: int | None = None) -> None:
        events = [Event(wall_time=time.time(), step=step, summary=entry)]
        if not self.file.exists():
            self.file.parent.mkdir(parents=True, exist_ok=True)
            events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
        try:
            with self.file.open("ab") as file:
                for event in events:
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.file)) from None

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for name, value in metrics.items():
            if name != "epoch":  # Lightning's epochs mean nothing here
                self.add(summary.scalar(name, value), step)

    def log_hyperparams(self, params: Any, metrics: dict[str, float] | None = None) -> None:
        if metrics:
            for entry in summary.hparams(_flat(params), metrics):
                self.add(entry)
            self.log_metrics(metrics, 0)


def logged(folder: Path, tag: str, step: int) -> list[float]:
    """A scalar's values at that step, of which there are several if the step was repeated."""
    if not folder.is_dir():
        return []
    events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
    found = events.Scalars(tag) if tag in events.Tags()["scalars"] else []
    return [each.value for each in found if each.step == step]


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{name}/")
        elif isinstance(value, int | float):
            flat[prefix + name] = value
        else:  # a file's name need not be UTF-8
            flat[prefix + name] = str(value).encode(errors="replace").decode()
    return flat
