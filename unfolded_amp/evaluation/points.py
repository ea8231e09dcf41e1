"""A point of a sweep, and the work of simulating some of its trials."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from pydantic import BaseModel

from unfolded_amp.core.frame import Frame
from unfolded_amp.evaluation.metrics import Tally, tally
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.oracles import receive
from unfolded_amp.simulation.simulator import Simulator, System

CHUNK_ENTRIES = 2**18
MAX_CHUNK = 32


class Point(BaseModel):
    """A place on a curve, in plain values."""

    scheme: str
    channel: str
    system: dict[str, Any]
    slots: int
    chunk: int  # trials that are simulated, and stored, together


def chunk_size(system: System) -> int:
    """Depends on the system alone, so that neither threads nor engines change a result."""
    entries = system.subcarriers * system.users * system.antennas
    return min(max(CHUNK_ENTRIES // entries, 1), MAX_CHUNK)


@dataclass(frozen=True)
class Job:
    """What a worker needs to simulate a point."""

    point: Point
    receiver: Receiver
    simulator: Simulator
    dtype: torch.dtype = torch.complex64
    device: str = "cpu"

    def run(self, trials: range) -> Tally:
        frame = self.simulator.frames(trials, self.point.slots, self.dtype)
        on_device = Frame(*(tensor.to(self.device) for tensor in frame))
        # A worker has one thread, whose own time other programs do not inflate.
        clock = time.thread_time if self.device == "cpu" else time.perf_counter
        start = clock()
        with torch.no_grad():
            estimate = receive(self.receiver, on_device).map(torch.Tensor.cpu)
        return tally(estimate, frame, clock() - start)
