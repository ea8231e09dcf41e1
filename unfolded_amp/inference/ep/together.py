"""EP's layers on all the frames of a batch at once. A frame that has settled drops out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Status
from unfolded_amp.inference.cavity import Cavity, Likelihood
from unfolded_amp.inference.driver import RUNNING, Run, Solver, solve
from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.state import Pace, State, Step
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.gaussian import Posterior, Problem

Ep = Callable[[Problem], Solver[Step[Any]]]


class Group(NamedTuple):
    frames: list[int]  # of the batch, that the last layer worked on
    problem: Problem
    step: Step[Belief]
    ended: dict[int, Run[Step[Belief]]]  # the others

    def some(self, places: list[int]) -> "Group":
        frames = [self.frames[each] for each in places]
        return Group(frames, self.problem.some(places), of_frames(self.step, places), self.ended)

    def runs(self, places: list[int], steps: int) -> dict[int, Run[Step[Belief]]]:
        """With those frames ended too."""
        settled = self.step.settled.tolist()
        return self.ended | {
            self.frames[each]: Run(
                of_frames(self.step, [each]), steps, Status.CONVERGED if settled[each] else RUNNING
            )
            for each in places
        }


@dataclass
class Together(Solver[Group]):
    ep: Ep
    first: Group

    def __post_init__(self) -> None:
        plain = self.ep(self.first.problem)
        self.max_steps, self.opening = plain.max_steps, plain.opening

    def init(self) -> Group:
        return self.first

    def step(self, last: Group, index: int) -> Group:
        if done := _places(last.step.settled):
            last = last.some(_places(~last.step.settled))._replace(ended=last.runs(done, index))
        return last._replace(step=self.ep(last.problem).step(last.step, index))

    def terminate(self, before: Group, after: Group) -> Status:
        return Status.CONVERGED if after.step.settled.all() else RUNNING


def alike(ep: Ep, problem: Problem, first: Step[Belief], chosen: Tensor) -> Iterator[Together]:
    """For the `chosen` frames [B]: those whose sites will split into bins, and the others."""
    whole, flat = (
        Group(list(range(len(chosen))), problem, first, {}),
        first.state.structure.ruled_out(),
    )
    for places in filter(None, (_places(chosen & flat), _places(chosen & ~flat))):
        yield Together(ep, whole.some(places))


def solve_together(solver: Together) -> dict[int, Run[Step[Belief]]]:
    """By the frames' places in the batch."""
    group, steps, _ = solve(solver)
    return group.runs(list(range(len(group.frames))), steps)


def _places(mask: Tensor) -> list[int]:
    return [place for place, each in enumerate(mask.tolist()) if each]


def of_frames(step: Step[Belief], places: list[int]) -> Step[Belief]:
    """The same step as if the batch had only those frames, whose places rise."""
    state, cavity, belief, owners = step.state, step.cavity, step.belief, step.state.owners()
    if len(places) == owners.frames:
        return step
    frames = owners.frame.new_tensor(places)
    rows = torch.isin(owners.frame, frames).nonzero()[:, 0]
    users, sites = (
        torch.arange(size, device=rows.device).add(frames[:, None], alpha=size).flatten()
        for size in (owners.users, state.variance.shape[1])
    )

    def pick(chosen: Tensor, *values: Tensor, axis: int = 0) -> list[Tensor]:
        return [each.index_select(axis, chosen) for each in values]

    candidates = torch.searchsorted(users, step.candidates[rows])
    *posterior, unexplained = pick(rows, *cavity.posterior[:2], cavity.unexplained, axis=1)
    variance, by_link = cavity.variance[rows], state.structure.by_link[users]
    return Step(
        candidates,
        Cavity(
            Posterior(*posterior, *pick(sites, *cavity.posterior[2:])),
            variance,
            unexplained,
            Likelihood(*pick(rows, *cavity.likelihood)),
            *pick(rows, *cavity[4:]),
        ),
        belief and Belief(*pick(rows, *belief[:-1]), belief.noise_variance[sites]),
        State(
            state.variance[rows],
            state.noise_variance[sites],
            *pick(users, state.log_odds, state.level),
            candidates,
            Structure(by_link, *pick(frames, *state.structure[1:])),
        ),
        Pace(*pick(frames, *step.pace)),
        step.earlier_odds[users],
        *pick(frames, step.calm, step.settled),
    )
