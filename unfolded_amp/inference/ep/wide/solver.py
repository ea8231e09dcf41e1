"""The layers over angle and delay, on a frame that EP has been through."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.frames import Solution, Units
from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.network import Propagation
from unfolded_amp.inference.ep.state import Step, advance, change
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.ep.wide.cavity import GridCavity, SolvedGrid
from unfolded_amp.inference.ep.wide.layer import GridBelief, GridStep
from unfolded_amp.inference.ep.wide.schedule import (
    CLEARED,
    FALL,
    GOAL,
    HASTY,
    STILL,
    Schedule,
    looks_easy,
)
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.model import Radio

Record = TypeVar("Record")


class Start(NamedTuple):
    """A frame after EP."""

    units: Units
    found: Solution
    delays: Delays
    structure: Structure  # in delay
    schedule: Schedule

    @property
    def narrow(self) -> Step[Belief, Cavity]:
        return self.found.last.step

    def is_flat(self) -> bool:
        """Whether the delays have nothing to add."""
        alone = len(self.delays.bands) == len(self.delays.indices)
        return alone or bool(self.structure.ruled_out())

    def is_easy(self, log_odds: Tensor) -> bool:
        dimensions = self.delays.width() * self.found.last.problem.pilots.shape[1]
        return looks_easy(self.structure, log_odds, dimensions)

    def wide_radio(self) -> Radio:
        radio = self.found.last.radio
        return radio._replace(heard=radio.heard._replace(delays=self.delays))

    def as_corrected(self) -> tuple[Problem, Units]:
        radio = self.wide_radio()
        return radio.problem(), self.units.corrected(radio)


@dataclass
class AngleDelayEp(Propagation[GridBelief, GridCavity]):
    """If `isolated`, a gradient passes only to the next layer's means."""

    start: Start
    everywhere: bool  # every bin counts as occupied

    def init(self) -> GridStep:
        state, size = self.start.narrow.state, self.start.delays.size
        flat = (state.variance / size)[..., None].expand(-1, -1, -1, size).flatten(2)
        state = state._replace(
            variance=flat, level=state.level / size, structure=self.start.structure
        )
        return self._first(state, self.start.narrow.cavity)

    def step(self, last: GridStep, index: int) -> GridStep:
        problem, schedule, odds = self.problem, self.start.schedule, last.state.log_odds
        kept = partial(schedule.shortlist.kept, odds, earlier=last.earlier_odds)
        listed, reviewed = kept(), last.calm | schedule.shortlist.reviews(index)
        state = last.state.among(listed.nonzero()[:, 0])
        solved = SolvedGrid(problem, state)
        recalled = cache(lambda: kept(solved.review) & ~listed)
        if reviewed:
            odds = odds.where(~recalled(), odds.clamp_min(schedule.fresh_odds))
            state = state.among((listed | recalled()).nonzero()[:, 0])._replace(log_odds=odds)
        cavity = solved.cavity(state, self.everywhere)
        before, seen = (_detached(state), _detached(cavity)) if self.isolated else (state, cavity)
        belief = self.layer(problem, before, seen, self.start.narrow.state.log_odds, index)
        state, pace = advance(problem, before, belief, cavity, last.pace)
        calm = (change(before, state, cavity, problem) < schedule.tolerance) & (index > 0)
        settled = calm & reviewed
        step = Step(before.candidates, cavity, belief, state, pace, before.log_odds, calm, settled)
        return self._in_haste(last, step, index, recalled) if schedule is HASTY and index else step

    def _in_haste(
        self, last: GridStep, step: GridStep, index: int, recalled: Callable[[], Tensor]
    ) -> GridStep:
        """It ends once it falls behind, or is calm and a review under the same Σ finds nobody."""
        error = step.belief.error.mean()
        still = (error > STILL * last.belief.error.mean()) & (index > 1)
        calm = still & (step.calm | (error > GOAL))  # so far from the goal, a user may be missing
        behind = error > max(FALL**index, GOAL) or not self.start.is_easy(step.state.log_odds)
        ended = behind or (calm and not recalled().any())
        if ended:  # Those who left early still have the odds of that time.
            odds, kept = step.state.log_odds, step.candidates
            odds = (odds - CLEARED).index_copy(0, kept, odds[kept])
            step = step._replace(state=step.state._replace(log_odds=odds))
        return step._replace(calm=calm, settled=torch.full_like(calm, bool(ended)))


def _detached(record: Record) -> Record:
    if isinstance(record, Tensor):
        return record.detach()  # type: ignore[return-value]
    return type(record)(*map(_detached, record))  # type: ignore[call-overload]
