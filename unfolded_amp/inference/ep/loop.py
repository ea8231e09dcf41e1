"""The course of one frame: maximum likelihood, coarse layers, and fine ones where they can help."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from unfolded_amp.inference.ep.cavity import Cavity, Likelihood, leave_out
from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.likeliest import MIN_NOISE, maximum_likelihood
from unfolded_amp.inference.ep.state import Problem, State
from unfolded_amp.inference.ep.structure import measure_structure
from unfolded_amp.inference.networks.elementwise import elementwise

START_SWEEPS, START_TOLERANCE = 30, 0.02
OPENING = 3  # coarse layers that every frame gets
RULED_OUT = -7.0  # log-odds; a user that stays below for two layers is dropped
REVIEW_EVERY, RETURN_SURPRISE = 4, 3.5  # layers, and the `surprise` that brings it back
SWING = 0.05  # the least `_pull` that counts as an overshoot
# The change of Σ in one layer, relative to itself. Further layers gain some hundredths of a dB.
SETTLED = 1.5e-2
# The same if the sites stay whole. What follows is a slow drift in which faint users vouch for
# each other: it raises every probability, and seldom finds a sender.
SETTLED_COARSE = 3e-2

Layer = Callable[[Problem, State, Cavity, int], Belief]


class Proposal(Protocol):
    """What the loop reads of a layer's belief."""

    @property
    def log_odds(self) -> Tensor: ...
    @property
    def power(self) -> Tensor: ...
    @property
    def noise_variance(self) -> Tensor: ...
    def variance(self) -> Tensor: ...


AnyBelief = TypeVar("AnyBelief", bound=Proposal, covariant=True)


class Step(NamedTuple, Generic[AnyBelief]):
    """A layer's input, its belief, and the state that follows."""

    candidates: Tensor
    cavity: Cavity
    belief: AnyBelief
    state: State
    settled: bool  # the layer changed next to nothing; with bins, even after a review


class Pace(NamedTuple):
    """The share of the way that a layer moves.

    All users answer a common misfit at once, and so may overshoot. It slows while they do.
    """

    share: float
    most: float
    pull: float = 0.0

    def after(self, pull: float) -> "Pace":
        swung = pull * self.pull < 0 and abs(pull) > max(abs(self.pull) / 2, SWING)
        return Pace(min(self.share * (0.5 if swung else 1.2), self.most), self.most, pull)


def steps(
    problem: Problem, layer: Layer, count: int, damping: float, isolated: bool = False
) -> Iterator[Step[Belief]]:
    """The opening and `count` more layers. If `isolated`, no gradient passes between them."""
    state, cavity = start(problem)
    bins = problem.received.shape[-1] // problem.array.sites
    fine = problem.array.calibrated and not state.structure.ruled_out()
    tolerance = SETTLED if fine else SETTLED_COARSE
    calm, reviewed, pace = False, False, Pace(1 - damping, 1 - damping)
    for index in range(OPENING + count):
        belief = layer(problem, state, cavity, index - OPENING * (fine and index >= OPENING))
        passed = Belief(*map(Tensor.detach, belief)) if isolated else belief
        before, (state, pace) = state, advance(problem, state, passed, cavity, pace)
        calm = index >= OPENING + fine and change(before, state, cavity, problem) < tolerance
        yield Step(before.candidates, cavity, belief, state, calm and (reviewed or not fine))
        if index + 1 == OPENING + count:
            return

        if fine and index + 1 == OPENING:
            state = state._replace(variance=state.variance.expand(-1, -1, bins))
        reviewed = calm or (index > OPENING and (index - OPENING) % REVIEW_EVERY == 2)
        doubtful = torch.maximum(before.log_odds, state.log_odds) > RULED_OUT
        state, cavity = solve_for(problem, state, doubtful, reviewed)


def until_settled(course: Iterator[Step[AnyBelief]]) -> Iterator[Step[AnyBelief]]:
    for step in course:
        yield step
        if step.settled:
            return


def start(problem: Problem) -> tuple[State, Cavity]:
    """From each site's likeliest powers, which are sound for any gains and any load."""
    found = [
        maximum_likelihood(
            own, problem.pilots, START_SWEEPS, START_TOLERANCE, problem.noise_variance
        )
        for own in problem.received.chunk(problem.array.sites, -1)
    ]
    variance = torch.stack([each.powers for each in found], 1)[..., None].to(problem.dtype)
    noise = torch.stack([each.noise_variance for each in found])
    cavity = problem.cavity(variance, noise)
    error = cavity.likelihood.standard_error()
    level = variance + error
    log_odds = (1.5 * ((level / error).amax((1, 2)) - 5)).clamp_max(6)
    everyone = torch.arange(len(variance), device=variance.device)
    structure = measure_structure(cavity, problem.pilots.shape[1])
    return State(variance, noise, log_odds, level, everyone, structure), cavity


def surprise(cells: Likelihood) -> Tensor:
    """[K]: for a silent user, it exceeds t with a chance below about exp(-t)."""
    by_link = cells.pooled().surprise()[..., 0]
    by_cell = cells.surprise().amax(-1) - math.log(cells.energy.shape[-1])
    return torch.maximum(by_link, by_cell).amax(-1) - math.log(by_link.shape[-1])


def advance(
    problem: Problem, state: State, belief: Proposal, cavity: Cavity, pace: Pace
) -> tuple[State, Pace]:
    users, wanted = state.candidates, belief.variance()
    pace = pace.after(_pull(state.variance, wanted, cavity))
    known = problem.noise_variance
    noise = belief.noise_variance if known is None else known.expand(problem.array.sites)
    return state._replace(
        variance=_damped(state.variance, wanted, pace.share)[0],
        noise_variance=noise.clamp_min(MIN_NOISE),
        log_odds=state.log_odds.index_copy(0, users, belief.log_odds),
        level=state.level.index_copy(0, users, belief.power.mean(-1, keepdim=True)),
    ), pace


@elementwise
def _damped(now: Tensor, wanted: Tensor, share: Any) -> tuple[Tensor]:
    # Damping amplitudes, not powers, lets a silent user's variance fall twice as fast.
    return ((now + 1e-30).sqrt().lerp(wanted.sqrt(), share).square(),)


@torch.no_grad()
def _pull(now: Tensor, wanted: Tensor, cavity: Cavity) -> float:
    """The growth of Σ that the belief asks for, over the users' part of it."""
    q = cavity.sensitivity.flatten()
    taken = q.dot(now.flatten())
    return float((q.dot(wanted.flatten()) - taken) / (taken + now[0].numel()))


def solve_for(problem: Problem, state: State, kept: Tensor, review: bool) -> tuple[State, Cavity]:
    """Without the users that are ruled out, unless a review finds that the signal asks for them."""
    kept = kept.index_fill(0, state.log_odds.argmax()[None], True)
    state = state.among(kept.nonzero()[:, 0])
    if not review:
        return state, problem.cavity(state.variance, state.noise_variance, state.candidates)
    look = problem.solver(state.variance, state.noise_variance, state.candidates)
    with torch.no_grad():
        for some in problem.groups((~kept).nonzero()[:, 0]):
            silent = state.variance.new_zeros(len(some), *state.variance.shape[1:])
            cells = leave_out(look(some), silent, problem.dtype).likelihood
            kept[some] = surprise(cells) > RETURN_SURPRISE
    state = state.among(kept.nonzero()[:, 0])
    return state, leave_out(look(state.candidates), state.variance, problem.dtype)


@torch.no_grad()
def change(before: State, after: State, cavity: Cavity, problem: Problem) -> float:
    """Of the shares q v, per slot, and of the noise's and the users' chances."""
    step = (after.variance - before.variance).abs_().flatten()
    moved = cavity.sensitivity.flatten().dot(step) / after.variance[0].numel()
    noise = (after.noise_variance - before.noise_variance).abs() / cavity.posterior.floor
    chances = (after.log_odds.sigmoid() - before.log_odds.sigmoid()).abs().max()
    return float(moved / problem.pilots.shape[1] + noise.mean() + chances / 5)
