"""The course of one frame after EP: its cells split into delays, and more layers follow."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from unfolded_amp.inference.ep.cavity import Cavity
from unfolded_amp.inference.ep.loop import RULED_OUT, Pace, Step, advance, change, solve_for
from unfolded_amp.inference.ep.state import Problem, State
from unfolded_amp.inference.ep.wide.layer import PlaneBelief

REVIEW_EVERY = 5
# The change of Σ in one layer, relative to itself. Below it, the layers begin to fit interference.
SETTLED = 0.045

Layer = Callable[[Problem, State, Cavity, Tensor, int], PlaneBelief]
Record = TypeVar("Record")


def plane_steps(
    problem: Problem, state: State, layer: Layer, count: int, damping: float, isolated: bool = False
) -> Iterator[Step[PlaneBelief]]:
    """From EP's last state. If `isolated`, a gradient passes only to the next layer's means."""
    assert problem.delays
    size, opening = problem.delays.size, state.log_odds
    flat = (state.variance / size)[..., None].expand(-1, -1, -1, size).flatten(2)
    state = state._replace(variance=flat, level=state.level / size)
    doubtful, calm, pace = opening > RULED_OUT, False, Pace(1 - damping, 1 - damping)
    for index in range(count):
        reviewed = calm or index % REVIEW_EVERY == REVIEW_EVERY - 1
        state, cavity = solve_for(problem, state, doubtful, reviewed)
        before, seen = (_detached(state), _detached(cavity)) if isolated else (state, cavity)
        belief = layer(problem, before, seen, opening, index)
        state, pace = advance(problem, before, belief, cavity, pace)
        calm = index > 0 and change(before, state, cavity, problem) < SETTLED
        yield Step(before.candidates, cavity, belief, state, calm and reviewed)
        doubtful = torch.maximum(before.log_odds, state.log_odds) > RULED_OUT


def _detached(record: Record) -> Record:
    if isinstance(record, Tensor):
        return record.detach()  # type: ignore[return-value]
    return type(record)(*map(_detached, record))  # type: ignore[call-overload]
