"""EP on a real radio's frame: between the layers, it fits the radio's faults and undoes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from unfolded_amp.core.estimate import Status
from unfolded_amp.inference.driver import RUNNING, Run, Solver, solve
from unfolded_amp.inference.ep.state import Step
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.model import SLIGHT, Radio
from unfolded_amp.inference.radio.residual import Residual, WideResidual
from unfolded_amp.numerics.signals import power

ROUNDS = 3  # runs of EP, each from the faults that the last one ended with
OPENING_STEPS = 12
# Changes of the corrected frame: the share of its power that makes the users found so far stale,
# and the share of its noise that no longer matters.
LARGE, SMALL = 0.02, 0.02

Ep = Callable[..., Solver[Step[Any, Any]]]  # of a problem


class Corrected(NamedTuple):
    radio: Radio
    problem: Problem  # with its faults undone
    step: Step[Any, Any]


def solve_with_faults(ep: Ep, radio: Radio) -> Run[Corrected] | None:
    """None if there are none, or if none lasts."""
    for _ in range(ROUNDS if radio.faults else 0):
        opened = _opening(radio, ep)
        run = solve(CorrectingEp(opened.radio, ep), opened)
        radio = run.state.radio
        if not radio.faults or _distance(opened, run.state.problem) < LARGE:
            break
    return run if radio.faults else None


def solve_further(ep: Ep, run: Run[Corrected]) -> Run[Corrected]:
    """Again, if a run over delays shows a slight fault. With short pilots, only such a run can."""
    for _ in range(ROUNDS - 1):
        radio = run.state.radio.with_another(_residual(run.state), SLIGHT)
        if radio.faults.keys() == run.state.radio.faults.keys():
            break
        run = solve(CorrectingEp(radio, ep))
    return run


@dataclass
class CorrectingEp(Solver[Corrected]):
    """Before each layer, a step for each fault. With none, it is plain EP."""

    radio: Radio
    ep: Ep

    def __post_init__(self) -> None:
        plain = self.ep(self.radio.heard)
        self.max_steps, self.opening = plain.max_steps, plain.opening

    def init(self) -> Corrected:
        problem = self.radio.problem()
        return Corrected(self.radio, problem, self.ep(problem).init())

    def step(self, last: Corrected, index: int) -> Corrected:
        radio = refit(last) if index and last.radio.faults else last.radio
        problem = radio.problem()
        return Corrected(radio, problem, self.ep(problem).step(last.step, index))

    def terminate(self, before: Corrected, after: Corrected) -> Status:
        if not after.step.settled.all():
            return RUNNING
        moved = _distance(before, after.problem) if after.radio.faults else 0
        return (
            RUNNING if moved > SMALL * after.step.state.noise_variance.mean() else Status.CONVERGED
        )


def _opening(radio: Radio, ep: Ep) -> Corrected:
    """Gross faults are fitted first under maximum-likelihood powers, which come cheap."""
    radio = radio.without_bins()
    for _ in range(OPENING_STEPS):
        last = CorrectingEp(radio.normalised(), ep).init()
        radio = refit(last)
        same = radio.faults.keys() == last.radio.faults.keys()
        if same and _distance(last, radio.problem()) < LARGE / 4:
            break
    return last


def refit(last: Corrected) -> Radio:
    if not last.step.state.variance.isfinite().all():
        return last.radio
    residual = _residual(last)
    if last.problem.delays:
        return last.radio.refitted(residual) if residual.has_bins() else last.radio
    radio = last.radio.refitted(residual)
    stale = radio.faults and _distance(last, radio.problem()) > LARGE
    return radio if stale else radio.with_another(residual)


def _residual(last: Corrected) -> Residual:
    state = last.step.state
    heard = state.variance.flatten(1).any(1)
    heard[:1] = True  # Σ needs a user
    users = state.candidates[heard]
    found = (state.log_odds[users] > 0).nonzero()[:, 0]
    fitted = users, state.variance[heard].detach(), state.noise_variance.detach(), found
    kind = WideResidual if last.problem.delays else Residual
    return kind(last.problem, last.radio.signal(), *fitted)


def _distance(last: Corrected, other: Problem) -> float:
    """The mean power by which that would change the misfit."""
    problem, state = last.problem, last.step.state
    powers = state.variance.mean((1, 2)) * (problem.delays.size if problem.delays else 1)
    turned = power(other.pilots - problem.pilots)[..., state.candidates].mean((0, 1))
    return float(power(other.received - problem.received).mean() + turned @ powers.to(turned))
