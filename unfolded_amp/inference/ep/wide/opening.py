"""The EP before the layers over delays, and which of a batch's frames go on together."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch

from unfolded_amp.inference.batch import Batch
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.frames import Solution
from unfolded_amp.inference.ep.network import Network
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.ep.wide.schedule import Schedule
from unfolded_amp.inference.ep.wide.structure import measure_delay_structure
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.model import Radio


class Start(NamedTuple):
    """A frame after EP."""

    found: Solution
    delays: Delays
    structure: Structure  # in delay

    def is_flat(self) -> bool:
        """Whether the delays have nothing to add."""
        alone = len(self.delays.bands) == len(self.delays.indices)
        return alone or bool(self.structure.ruled_out())

    def state(self) -> State:
        """EP's, with its powers spread evenly over the delays."""
        state, size = self.found.last.step.state, self.delays.size
        flat = (state.variance / size)[..., None].expand(-1, -1, -1, size).flatten(2)
        structure = self.structure._replace(by_link=state.structure.by_link)
        return state._replace(
            variance=flat,
            level=state.level / size,
            structure=structure,
            opening_odds=state.log_odds,
        )

    def radio(self) -> Radio:
        radio = self.found.last.radio
        return radio._replace(heard=radio.heard._replace(delays=self.delays))


def after_ep(ep: Network, heard: Problem, delays: Delays, schedule: Schedule) -> list[Start]:
    """For each frame."""
    measure = partial(measure_delay_structure, delays=delays, slots=heard.pilots.shape[-2])
    solutions = ep.find(heard, schedule.opening, schedule.opening_shortlist, schedule.sampler)
    return [Start(found, delays, measure(found.last.step.cavity)) for found in solutions]


def groups(starts: dict[int, Start]) -> Iterator[tuple[list[int], Radio, State]]:
    """Frames with equally many bins, as a batch. One with a fault is alone."""
    alike = defaultdict[tuple[int, int], list[int]](list)
    for b, start in starts.items():
        last = start.found.last
        alike[last.step.state.variance.shape[-1], -1 if last.radio.is_ideal() else b].append(b)
    for frames in alike.values():
        radios = [starts[b].radio() for b in frames]
        radio = radios[0]._replace(heard=Batch.of([each.heard for each in radios]))
        yield frames, radio, _joined([starts[b].state() for b in frames])


def _joined(states: list[State]) -> State:
    users = len(states[0].log_odds)
    own = [x._replace(candidates=x.candidates + b * users) for b, x in enumerate(states)]
    *fields, structures, odds = zip(*own, strict=True)
    structure = Structure(*map(torch.cat, zip(*structures, strict=True)))
    return State._make([*map(torch.cat, fields), structure, torch.cat(odds)])
