"""A point of a sweep, what determines it, and the work of simulating some of its trials."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import fingerprint
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.identity import Identity, as_stored, at_default
from unfolded_amp.core.settings import Settings
from unfolded_amp.evaluation.metrics import Tally, require_same_shapes, tally
from unfolded_amp.numerics.sharing import Solves, sharing
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import describe, describe_channel
from unfolded_amp.simulation.cell import home_antennas
from unfolded_amp.simulation.channels import ChannelModel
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

    def conditions(self) -> dict[str, Any]:
        """The system's columns. One that an earlier release stored has fewer settings."""
        system = dict(self.system)
        system |= {"pilot_type": "file"} if system.get("pilot_file") else {}
        return System().columns() | system.pop("array", {}) | system


def chunk_size(system: System) -> int:
    """Depends on the system alone, so that neither threads nor engines change a result."""
    entries = system.subcarriers * system.users * system.antennas
    return min(max(CHUNK_ENTRIES // entries, 1), MAX_CHUNK)


def scheme_identity(receiver: Receiver) -> Identity:
    name = receiver.display_name()
    if "settings" not in vars(receiver):
        raise InputError(f"{name}.__init__ must call super().__init__(**settings)")
    try:
        description = describe(receiver)
    except PydanticSerializationError as error:
        raise InputError(f"the settings of {name} must be plain values ({error})") from None
    return _identity("scheme", description, receiver.settings, fingerprint(receiver))


def channel_identity(channel: ChannelModel) -> Identity:
    return _identity("channel", describe_channel(channel), channel, fingerprint(channel))


def _identity(
    part: str, description: dict[str, Any], settings: Settings, digests: dict[str, str]
) -> Identity:
    return Identity({part: as_stored(description | digests)}, tuple(at_default(settings, part)))


def point_identity(
    scheme: Identity,
    channel: Identity,
    simulator: Simulator,
    told: Sequence[str],
    slots: int,
    precision: str,
) -> Identity:
    """All that decides a trial's outcome, which names, threads and engines do not."""
    system, seed = simulator.system, simulator.seed
    own = {"slots": slots, "seed": seed, "precision": precision, "system": system.model_dump()}
    own |= simulator.fingerprint() | ({"told": told} if told else {})
    return Identity(
        {**as_stored(own), **channel.values, **scheme.values},
        (*at_default(system, "system"), *channel.neutral, *scheme.neutral),
    )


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

    def run(self, trials: range) -> list[Tally]:
        """One tally for a whole chunk. A part has one a trial, so that it can be completed."""
        frame = self.simulator.frames(trials, self.point.slots, self.dtype)
        on_device = Frame(*(tensor.to(self.device) for tensor in frame))
        side = self.simulator.side_information(trials, frame, self.point.told)
        told = {name: values.to(self.device) for name, values in side.items()}
        # A worker has one thread, whose own time other programs do not inflate.
        clock = time.thread_time if self.device == "cpu" else time.perf_counter
        start = clock()
        with torch.no_grad(), sharing(self.solves) as spared:
            estimate = self.receiver.run_on(on_device, **told).map(torch.Tensor.cpu)
        seconds = clock() - start + sum(spared)  # what the scheme takes on its own
        require_same_shapes(estimate, frame)
        home = home_antennas(self.simulator.system)
        if len(trials) == self.point.chunk:
            return [tally(estimate, frame, seconds, home)]

        def alone(trial: int) -> Tally:
            own = estimate.map(lambda tensor: tensor[trial, None])
            truth = Frame(*(each[trial, None] for each in frame))
            return tally(own, truth, seconds / len(trials), home)

        return list(map(alone, range(len(trials))))
