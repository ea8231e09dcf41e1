"""The one loop of the iterative receivers: it counts the steps, stops, and sets the status."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Status
from unfolded_amp.core.iterators import last

State = TypeVar("State")
RUNNING = Status.MAX_ITERATIONS  # which it is, once the steps run out


class Solver(Protocol[State]):
    """An iteration on one problem: a frame, or a batch whose frames end one by one."""

    max_steps: int

    def init(self) -> State: ...

    def step(self, state: State, index: int) -> State: ...

    def terminate(self, before: State, after: State) -> Status | Tensor:
        """RUNNING, or the reason to stop after that step. For a batch, one for each frame."""


class Run(NamedTuple, Generic[State]):
    state: State
    steps: Tensor  # a number, or [B]
    status: Tensor


def iterate(solver: Solver[State], stop: bool = True) -> Iterator[Run[State]]:
    """The run after each step. Without `stop` it takes them all, as training may need."""
    state = solver.init()
    for index in range(solver.max_steps):
        new = solver.step(state, index)
        verdict = torch.as_tensor(solver.terminate(state, new) if stop else RUNNING)
        if index == 0:
            steps, status = torch.zeros_like(verdict), torch.full_like(verdict, RUNNING)
        running = status == RUNNING
        steps, status = steps + running, verdict.where(running, status)
        if status.ndim:  # a frame that has ended, or diverges, keeps its last sound state
            new = _select(running & (status != Status.DIVERGED), new, state)
        state = new
        yield Run(state, steps, status)
        if not (status == RUNNING).any():
            return


def solve(solver: Solver[State]) -> Run[State]:
    return last(iterate(solver))


def final_status(converged: bool, finite: bool, fits: Callable[[], bool] = lambda: True) -> Status:
    """Of one frame's estimate. The goodness-of-fit test `fits` is run only on a finite one."""
    if not finite:
        return Status.DIVERGED
    if not fits():
        return Status.UNEXPLAINED
    return Status.CONVERGED if converged else Status.MAX_ITERATIONS


def _select(frames: Tensor, new: Any, old: Any) -> Any:
    """`torch.where` through nested records. One that is empty at first has nothing to keep."""
    if frames.all():
        return new
    if isinstance(new, Tensor):
        return torch.where(frames.view(-1, *[1] * (new.ndim - 1)), new, old)
    chosen = [_select(frames, *pair) for pair in zip(new, old or new, strict=True)]
    return tuple(chosen) if type(new) is tuple else type(new)(*chosen)
