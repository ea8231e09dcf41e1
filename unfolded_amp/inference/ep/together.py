"""EP's layers on all the frames of a batch at once. A frame that has settled drops out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Status
from unfolded_amp.inference.driver import RUNNING, Run, Solver, solve
from unfolded_amp.inference.ep.impaired import Corrected, CorrectingEp, Ep
from unfolded_amp.inference.ep.state import Pace, State, Step
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.radio.model import Radio


class Group(NamedTuple):
    frames: list[int]  # of the batch, that the last layer worked on
    last: Corrected  # of those. Only a lone frame may have faults.
    ended: dict[int, Run[Corrected]]  # the others

    def runs(self, places: list[int], steps: int) -> dict[int, Run[Corrected]]:
        """With the frames at those places ended too."""
        statuses = [Status.CONVERGED if x else RUNNING for x in self.last.step.settled.tolist()]
        own = {self.frames[b]: Run(of_frames(self.last, [b]), steps, statuses[b]) for b in places}
        return self.ended | own


@dataclass
class Together(Solver[Group]):
    solver: CorrectingEp
    first: Group

    def __post_init__(self) -> None:
        self.max_steps, self.opening = self.solver.max_steps, self.solver.opening

    def init(self) -> Group:
        return self.first

    def step(self, group: Group, index: int) -> Group:
        going = (~group.last.step.settled).nonzero()[:, 0].tolist()
        if going and (done := sorted(set(range(len(group.frames))) - set(going))):
            frames = [group.frames[b] for b in going]
            group = Group(frames, of_frames(group.last, going), group.runs(done, index))
        return group._replace(last=self.solver.step(group.last, index))

    def terminate(self, before: Group, after: Group) -> Status:
        return self.solver.terminate(before.last, after.last)


def alike(ep: Ep, first: Corrected, frames: list[int]) -> Iterator[Together]:
    """For those of the frames whose sites may split into bins, and for the rest."""
    even = first.step.state.structure.ruled_out().tolist()
    for kind in (False, True):
        if some := [b for b in frames if even[b] == kind]:
            own = of_frames(first, some)
            yield Together(CorrectingEp(own.radio, ep), Group(some, own, {}))


def solve_together(ep: Ep, first: Corrected, frames: list[int]) -> dict[int, Run[Corrected]]:
    runs: dict[int, Run[Corrected]] = {}
    for group, steps, _ in map(solve, alike(ep, first, frames)):
        runs |= group.runs(list(range(len(group.frames))), steps)
    return runs


def of_frames(whole: Corrected, places: list[int]) -> Corrected:
    """As if the batch had only those frames, whose places rise."""
    if len(places) == whole.problem.frames():
        return whole
    problem = whole.problem.some(places)
    return Corrected(Radio(problem, {}), problem, _step_of(whole.step, places))


def _step_of(step: Step[Any, Any], places: list[int]) -> Step[Any, Any]:
    state, cavity, belief, owners = step.state, step.cavity, step.belief, step.state.owners()
    frames = owners.frame.new_tensor(places)
    rows = torch.isin(owners.frame, frames).nonzero()[:, 0]
    users, sites = (
        torch.arange(size, device=rows.device).add(frames[:, None], alpha=size).flatten()
        for size in (owners.users, state.variance.shape[1])
    )

    def pick(*values: Tensor) -> list[Tensor]:
        return [each.index_select(0, frames) for each in values]

    candidates = torch.searchsorted(users, step.candidates[rows])
    return Step(
        candidates,
        cavity.among(rows, sites),
        belief and belief.among(rows, sites),
        State(
            state.variance[rows],
            state.noise_variance[sites],
            state.log_odds[users],
            state.level[users],
            candidates,
            Structure(state.structure.by_link[users], *pick(*state.structure[1:])),
            None if state.opening_odds is None else state.opening_odds[users],
        ),
        Pace(*pick(*step.pace)),
        step.earlier_odds[users],
        *pick(step.calm, step.settled),
    )
