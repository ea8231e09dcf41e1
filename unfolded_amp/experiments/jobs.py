"""The work of simulating some trials of a point."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch

from unfolded_amp.core.frame import Frame
from unfolded_amp.core.identity import Identity
from unfolded_amp.metrics.agreement import nudged
from unfolded_amp.metrics.own import Metric, measured
from unfolded_amp.metrics.trials import Trials, require_same_shapes, scored
from unfolded_amp.numerics.sharing import Solves, sharing
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.cell import home_antennas
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.store.points import Point


@dataclass(frozen=True)
class Job:
    """What a worker needs to simulate a point."""

    point: Point
    identity: Identity
    receiver: Receiver
    simulator: Simulator
    dtype: torch.dtype = torch.complex64
    device: str = "cpu"
    metrics: Sequence[Metric] = ()
    solves: Solves | None = None  # that it shares with other jobs
    nudge: int = 0  # if not 0, the seed of a change to the signal's last bits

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
        start = clock()
        with torch.no_grad(), sharing(self.solves) as spared:
            estimate = self.receiver.run_on(on_device, **told).map(torch.Tensor.cpu)
        seconds = clock() - start + sum(spared)  # what the scheme takes on its own
        if self.simulator.impairments:
            require_same_shapes(estimate, frame)
            estimate = estimate._replace(slots=estimate.slots.clamp(max=slots))  # less guard slots
            frame = draw(used=estimate.slots.tolist()) if adaptive else frame
        ours = scored(estimate, frame, seconds, home_antennas(self.simulator.system))
        with torch.no_grad():
            return ours._replace(own=measured(self.metrics, estimate, frame))
