"""The layers over angle and delay, on a frame that EP has been through."""

from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from unfolded_amp.inference.ep.listing import Listing
from unfolded_amp.inference.ep.network import Propagation
from unfolded_amp.inference.ep.state import State, Step, advance, change
from unfolded_amp.inference.ep.wide.cavity import GridCavity, SolvedGrid
from unfolded_amp.inference.ep.wide.layer import GridBelief, GridStep
from unfolded_amp.inference.ep.wide.schedule import Schedule

Record = TypeVar("Record")


@dataclass
class AngleDelayEp(Propagation[GridBelief, GridCavity]):
    """If `isolated`, a gradient passes only to the next layer's means."""

    first: State
    schedule: Schedule
    everywhere: bool  # every bin counts as occupied

    def init(self) -> GridStep:
        return self._first(self.first, None)

    def step(self, last: GridStep, index: int) -> GridStep:
        listing = Listing.after(last, index, self.schedule.shortlist)
        solved = SolvedGrid(self.problem, listing.state)
        state = listing.recalling(solved.review(listing.reviewed()) > self.schedule.shortlist.bar)
        return self._through_layer(last, index, solved, state, listing.due)

    def _through_layer(
        self, last: GridStep, index: int, solved: SolvedGrid, state: State, reviewed: Tensor
    ) -> GridStep:
        problem, cavity = self.problem, solved.cavity(state, self.everywhere)
        before, seen = (_detached(state), _detached(cavity)) if self.isolated else (state, cavity)
        belief = self.layer(problem, before, seen, index)
        state, pace = advance(problem, before, belief, cavity, last.pace)
        calm = (change(before, state, cavity, problem) < self.schedule.tolerance) & (index > 0)
        settled = calm & reviewed
        return Step(before.candidates, cavity, belief, state, pace, before.log_odds, calm, settled)


def _detached(record: Record) -> Record:
    if not isinstance(record, tuple):
        return record if record is None else record.detach()  # type: ignore[attr-defined]
    return type(record)(*map(_detached, record))
