"""The one loop of the iterative receivers: it counts the steps, stops, and sets the status."""

from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Reason, Status
from unfolded_amp.numerics.replay import last_step

State = TypeVar("State")
RUNNING = Status.MAX_ITERATIONS  # which it is, once the steps run out


class Solver(Protocol[State]):
    """An iteration on one problem: a frame, or a batch whose frames end one by one."""

    max_steps: int
    opening: int = 0  # of those, the first few that do not count as iterations

    def init(self) -> State: ...

    def step(self, state: State, index: int) -> State: ...

    def terminate(self, before: State, after: State) -> Status | Tensor:
        """RUNNING, or the reason to stop after that step. For a batch, one for each frame."""


class Run(NamedTuple, Generic[State]):
    state: State
    steps: Any  # an int and a `Status`, or for a batch two tensors [B]
    status: Any


def iterate(
    solver: Solver[State], stop: bool = True, start: State | None = None
) -> Iterator[Run[State]]:
    """The run after each step. Without `stop` it takes them all, as training may need."""
    run, running = Run(solver.init() if start is None else start, 0, RUNNING), torch.tensor(True)
    for index in range(solver.max_steps):
        state = solver.step(run.state, index)
        status = solver.terminate(run.state, state) if stop else RUNNING
        if isinstance(status, Tensor):  # a frame that has ended keeps its last sound state
            running = running.to(status.device).expand_as(status)
            status = status.where(running, run.status)
            if not (moving := running & (status != Status.DIVERGED)).all():
                state = _select(moving, state, run.state)
            run, running = Run(state, run.steps + running, status), status == RUNNING
            ended = not running.any()
        else:
            run, ended = Run(state, index + 1, status), status != RUNNING
        yield run
        if ended:
            return


def solve(solver: Solver[State], start: State | None = None) -> Run[State]:
    return last_step(lambda: iterate(solver, start=start), solver.opening)


def trusted(status: Tensor) -> Tensor:
    """Whether each frame's run came to an ordinary end."""
    return (status == Status.CONVERGED) | (status == RUNNING)


def with_reason(estimate: Estimate, reason: Tensor) -> Estimate:
    """After the goodness-of-fit test. A status that already tells of a failure stays."""
    failed = trusted(estimate.status) & (reason != Reason.NONE)
    status = estimate.status.masked_fill(failed, Status.UNEXPLAINED)
    return estimate._replace(status=status, reason=reason)


def _select(frames: Tensor, new: Any, old: Any) -> Any:
    """`torch.where` through nested records. One that is empty at first has nothing to keep."""
    if isinstance(new, Tensor):
        return torch.where(frames.view(-1, *[1] * (new.ndim - 1)), new, old)
    chosen = [_select(frames, *pair) for pair in zip(new, old or new, strict=True)]
    return tuple(chosen) if type(new) is tuple else type(new)(*chosen)
