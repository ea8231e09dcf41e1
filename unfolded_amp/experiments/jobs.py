"""The work of simulating some trials of a point."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.identity import Identity
from unfolded_amp.metrics.own import Metric, Value, measured
from unfolded_amp.metrics.steps import as_steps
from unfolded_amp.metrics.trials import Trials, require_same_shapes, scored
from unfolded_amp.numerics.precision import nudged
from unfolded_amp.numerics.sharing import Solves, sharing
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.receivers.steps import step_by_step
from unfolded_amp.simulation.cell import home_antennas
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.store.points import Point

GPU_ENTRIES, GPU_CHUNKS = 2**22, 16  # of the channels, and at most


class DataPhase(Protocol):
    """Packets, which follow the slots that each trial has `used`."""

    @property
    def link(self) -> Any:
        """From which a worker makes its own."""

    def load_kernels(self) -> None: ...

    def sent(self, trials: range, used: list[int], first: int | None) -> tuple[Tensor, Tensor]:
        """The payloads, and what is heard of them."""

    def delivered(
        self, estimate: Estimate, frame: Frame, sent: Tensor, data: Tensor
    ) -> tuple[Estimate, dict[str, list[Value]]]:
        """The decoder's own estimate, and the packets' metrics by name."""


@dataclass(frozen=True)
class Job:
    """What a worker needs to simulate a point."""

    point: Point
    identity: Identity
    receiver: Scheme  # a `Receiver`, but in unsourced access
    simulator: Simulator
    dtype: torch.dtype = torch.complex64
    device: str = "cpu"
    metrics: Sequence[Metric] = ()
    solves: Solves | None = None  # that it shares with other jobs
    nudge: int = 0  # if not 0, the seed of a change to the signal's last bits
    convergence: bool = False  # whether each step is scored too
    data: DataPhase | None = None

    def load_kernels(self) -> None:
        """Now, so that no trial's measured time includes that."""
        (self.data or self.receiver).load_kernels()

    def chunks(self) -> int:
        """How many to run as one batch. A GPU's time is that of its launches."""
        system = self.simulator.system
        entries = self.point.chunk * system.subcarriers * system.users * system.antennas
        return 1 if self.device == "cpu" else min(max(GPU_ENTRIES // entries, 1), GPU_CHUNKS)

    def run(self, trials: range) -> Trials:
        slots, adaptive = self.point.slots, optional.slot_limit(self.receiver) is not None
        first = dict(self.receiver.settings).get("first_slots") if adaptive else None
        draw = partial(self.simulator.frames, trials, slots, self.dtype, first_slots=first)
        frame = draw(genie=optional.sees_truth(self.receiver))
        on_device = Frame(*(tensor.to(self.device) for tensor in nudged(frame, self.nudge, 2)))
        side = self.simulator.side_information(trials, frame, self.point.told)
        told = {name: values.to(self.device) for name, values in side.items()}
        # A worker has one thread, whose own time other programs do not inflate.
        clock = time.thread_time if self.device == "cpu" else time.perf_counter
        home, by_step = home_antennas(self.simulator.system), dict[int, Trials]()

        def run(receiver: Receiver) -> Estimate:
            return receiver.run_on(on_device, **told).map(torch.Tensor.cpu)

        def with_truth(estimate: Estimate) -> tuple[Estimate, Frame]:
            if not self.simulator.impairments:
                return estimate, frame
            require_same_shapes(estimate, frame)
            estimate = estimate._replace(slots=estimate.slots.clamp(max=slots))  # less guard slots
            return estimate, draw(used=estimate.slots.tolist()) if adaptive else frame

        def see(step: int, estimate: Estimate) -> None:
            by_step[step] = scored(*with_truth(estimate), home=home)

        own, start, steps = cast(Receiver, self.receiver), clock(), list[tuple[int, str]]()
        with torch.no_grad(), sharing(None if self.convergence else self.solves) as spared:
            if self.convergence:
                estimate, last, seconds = step_by_step(own, run, see, clock, self.device)
                steps = as_steps(by_step, last, len(trials))
            else:
                estimate = run(own)
                seconds = clock() - start + sum(spared)  # what the scheme takes on its own
        (estimate, frame), of_packets = with_truth(estimate), dict[str, list[Value]]()
        if self.data:
            used = estimate.slots.tolist()
            sent = self.data.sent(trials, used, first)
            nominal, start = draw(used=used) if self.simulator.impairments else frame, clock()
            estimate, of_packets = self.data.delivered(estimate, nominal, *sent)
            seconds += clock() - start
        ours = scored(estimate, frame, seconds, home)._replace(steps=steps)
        with torch.no_grad():
            return ours._replace(own=measured(self.metrics, estimate, frame, of_packets))
