"""A point of a sweep, and the work of simulating some of its trials."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from pydantic import BaseModel
from torch import Tensor

from unfolded_amp.core.frame import Frame
from unfolded_amp.core.identity import Identity
from unfolded_amp.evaluation.trials import Trials, scored
from unfolded_amp.numerics.sharing import Solves, sharing
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.cell import home_antennas, mean_channel_power
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System

CHUNK_ENTRIES = 2**18
MAX_CHUNK = 32


class Point(BaseModel):
    """A place on a curve, as tables and plots show it."""

    scheme: str
    channel: str
    system: dict[str, Any]
    slots: int
    chunk: int  # trials that are simulated, and stored, together
    told: list[str] = ["unrecorded"]  # what the scheme knew besides the signal and the pilots

    @property
    def names(self) -> tuple[str, str]:
        return self.scheme, self.channel

    def true_power(self) -> float | None:
        """The mean of a channel's entry, where the noise is fixed."""
        return mean_channel_power(System(**self.system)) if self.system.get("fixed_noise") else None

    def conditions(self) -> dict[str, Any]:
        """The system's columns. One that an earlier release stored has fewer settings."""
        system = dict(self.system)
        system |= {"pilot_type": "file"} if system.get("pilot_file") else {}
        return System().columns() | system.pop("array", {}) | system


def chunk_size(system: System) -> int:
    """Depends on the system alone, so that neither threads nor engines change a result."""
    entries = system.subcarriers * system.users * system.antennas
    return min(max(CHUNK_ENTRIES // entries, 1), MAX_CHUNK)


class Lookup:
    """Finds the point that an identity matches, without comparing it with every one."""

    def __init__(self, points: Mapping[int, Identity]) -> None:
        self._alike = defaultdict[Any, dict[int, Identity]](dict)
        for id, identity in points.items():
            self.add(id, identity)

    def add(self, id: int, identity: Identity) -> None:
        self._alike[self._key(identity)][id] = identity

    def find(self, identity: Identity) -> int | None:
        alike = self._alike[self._key(identity)]
        return next((id for id, each in alike.items() if each.matches(identity)), None)

    @staticmethod
    def _key(identity: Identity) -> Any:
        """Values that every format has stored."""
        values, sizes = identity.values, ("users", "active", "antennas", "subcarriers", "snr_db")
        return values["slots"], values["seed"], *(values["system"][name] for name in sizes)


@dataclass(frozen=True)
class Job:
    """What a worker needs to simulate a point."""

    point: Point
    identity: Identity
    receiver: Receiver
    simulator: Simulator
    dtype: torch.dtype = torch.complex64
    device: str = "cpu"
    solves: Solves | None = None  # that it shares with other jobs
    nudge: int = 0  # if not 0, the seed of a change to the signal's last bits

    def run(self, trials: range) -> Trials:
        frame = self.simulator.frames(trials, self.point.slots, self.dtype)
        if self.nudge:
            frame = frame._replace(received=_nudged(frame.received, self.nudge))
        on_device = Frame(*(tensor.to(self.device) for tensor in frame))
        side = self.simulator.side_information(trials, frame, self.point.told)
        told = {name: values.to(self.device) for name, values in side.items()}
        # A worker has one thread, whose own time other programs do not inflate.
        clock = time.thread_time if self.device == "cpu" else time.perf_counter
        start = clock()
        with torch.no_grad(), sharing(self.solves) as spared:
            estimate = self.receiver.run_on(on_device, **told).map(torch.Tensor.cpu)
        seconds = clock() - start + sum(spared)  # what the scheme takes on its own
        return scored(estimate, frame, seconds, home_antennas(self.simulator.system))


def _nudged(signal: Tensor, seed: int) -> Tensor:
    random = torch.Generator().manual_seed(seed)
    noise = torch.randn(signal.shape, generator=random, dtype=signal.dtype)
    return signal + 2 * torch.finfo(signal.dtype).eps * noise * signal
