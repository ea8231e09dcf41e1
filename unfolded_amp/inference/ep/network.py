"""Expectation propagation: Gaussian steps and a learned prior, in turn.

It starts from maximum likelihood. Coarse layers follow, with a variance for each user and site,
and then fine ones, with a variance for each angular bin, where they can help.
"""

from abc import ABC
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.cavity import Cavity, cavity_of, leave_out
from unfolded_amp.inference.covariance import maximum_likelihood
from unfolded_amp.inference.driver import RUNNING, Solver, iterate, solve
from unfolded_amp.inference.ep.frames import (
    Solution,
    conclude,
    prepare,
    to_everyone,
    true_values,
)
from unfolded_amp.inference.ep.impaired import CorrectingEp, solve_impaired
from unfolded_amp.inference.ep.layer import Belief, EpLayer
from unfolded_amp.inference.ep.objective import layer_loss
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.small_cells import is_due, second_opinion
from unfolded_amp.inference.ep.state import AnyBelief, Pace, State, Step, advance, change
from unfolded_amp.inference.ep.structure import measure_structure
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.shortlist import Shortlist, activity_statistic
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.replay import uncut
from unfolded_amp.numerics.signals import power
from unfolded_amp.numerics.unrolled import Unrolled

START_SWEEPS, START_TOLERANCE = 30, 0.02
OPENING = 3  # coarse layers that every frame gets
# A user whose log-odds stay low for two layers is dropped, until its `activity_statistic` is high.
SHORTLIST = Shortlist(least=-7.0, fewest=1, first_review=OPENING + 3, review_every=4, bar=3.5)
# The change of Σ in one layer, relative to itself. Further layers gain some hundredths of a dB.
SETTLED = 1.5e-2
# The same if the sites stay whole. What follows is a slow drift in which faint users vouch for
# each other: it raises every probability, and seldom finds an active user.
SETTLED_COARSE = 3e-2
LEARNING_EVERY = 3  # layers, in one step of training


@dataclass
class Propagation(Solver[Step[AnyBelief]], ABC):
    """What EP over angle and EP over angle and delay share."""

    problem: Problem
    layer: Callable[..., AnyBelief]
    max_steps: int
    damping: float
    isolated: bool  # cuts the gradient between layers, for training

    shortlist: ClassVar[Shortlist] = SHORTLIST

    def gaussian_step(self, last: Step[AnyBelief], index: int) -> tuple[State, Cavity, bool]:
        """For the shortlisted users; and whether the others were reviewed."""
        problem, state = self.problem, last.state
        choose = partial(self.shortlist.choose, state.log_odds, earlier=last.earlier_odds)
        state = state.among(choose())
        if not (last.calm or self.shortlist.reviews(index)):
            solved = problem.solve(state.variance, state.noise_variance, state.candidates)
            return state, leave_out(solved, state.variance, problem.dtype), False
        posterior = problem.solver(state.variance, state.noise_variance, state.candidates)

        def review(dropped: Tensor) -> Tensor:
            statistics = torch.zeros_like(dropped, dtype=problem.dtype)
            for some in problem.chunks(dropped.nonzero()[:, 0]):
                silent = state.variance.new_zeros(len(some), *state.variance.shape[1:])
                cavity = leave_out(posterior(some), silent, problem.dtype)
                statistics[some] = activity_statistic(cavity.likelihood)
            return statistics

        state = state.among(choose(review))
        return state, leave_out(posterior(state.candidates), state.variance, problem.dtype), True

    def terminate(self, before: Step[AnyBelief], after: Step[AnyBelief]) -> Status:
        return Status.CONVERGED if after.settled else RUNNING

    def _first(self, state: State, cavity: Cavity) -> Step[Any]:
        pace = Pace(1 - self.damping, 1 - self.damping)
        return Step[Any](state.candidates, cavity, None, state, pace, state.log_odds)


@dataclass
class AngularEp(Propagation[Belief]):
    log_odds: Tensor | None = None  # [K] that hold in place of the network's

    opening = OPENING

    def init(self) -> Step[Belief]:
        state, cavity = uncut(partial(start, self.problem))
        return self._first(
            state if self.log_odds is None else state._replace(log_odds=self.log_odds), cavity
        )

    def step(self, last: Step[Belief], index: int) -> Step[Belief]:
        problem, state = self.problem, last.state
        fine = problem.array.calibrated and not state.structure.ruled_out()
        if fine and index == OPENING:
            bins = problem.received.shape[-1] // problem.array.sites
            last = last._replace(state=state._replace(variance=state.variance.expand(-1, -1, bins)))
        before, cavity, reviewed = (
            self.gaussian_step(last, index) if index else (state, last.cavity, False)
        )
        belief = self.layer(problem, before, cavity, index - OPENING * (fine and index >= OPENING))
        if self.log_odds is not None:
            belief = belief._replace(log_odds=self.log_odds[before.candidates])
        passed = Belief(*map(Tensor.detach, belief)) if self.isolated else belief
        state, pace = advance(problem, before, passed, cavity, last.pace)
        tolerance = SETTLED if fine else SETTLED_COARSE
        calm = index >= OPENING + fine and change(before, state, cavity, problem) < tolerance
        settled = calm and (reviewed or not fine)
        return Step(before.candidates, cavity, belief, state, pace, before.log_odds, calm, settled)


def start(problem: Problem) -> tuple[State, Cavity]:
    """From each site's maximum-likelihood powers, which are sound for any gains and any load."""
    found = [
        maximum_likelihood(
            own, problem.pilots, START_SWEEPS, START_TOLERANCE, problem.noise_variance
        )
        for own in problem.received.chunk(problem.array.sites, -1)
    ]
    variance = torch.stack([each.powers for each in found], 1)[..., None].to(problem.dtype)
    noise = torch.stack([each.noise_variance for each in found])
    cavity = cavity_of(problem, variance, noise)
    error = cavity.likelihood.standard_error()
    level = variance + error
    log_odds = (1.5 * ((level / error).amax((1, 2)) - 5)).clamp_max(6)
    everyone = torch.arange(len(variance), device=variance.device)
    structure = measure_structure(cavity, problem.pilots.shape[1])
    return State(variance, noise, log_odds, level, everyone, structure), cavity


class Network(EpLayer, Unrolled):
    """Its methods take one frame with a batch axis, and any side information as keywords."""

    side_information = ("gains", "noise_variance")

    def solver(
        self,
        problem: Problem,
        settings: EpSettings,
        isolated: bool = False,
        log_odds: Tensor | None = None,
    ) -> AngularEp:
        layer, count = partial(self.run_layer, self), OPENING + settings.iterations
        return AngularEp(problem, layer, count, settings.damping, isolated, log_odds)

    def unroll(
        self, settings: EpSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        problem, units = prepare(settings, received, pilots, **told)
        for step, layers, _ in iterate(self.solver(problem, settings), stop=False):
            if layers > OPENING:
                channel = to_everyone(_mean(step), problem, units, step, received)
                yield Stage(channel, like(step.state.log_odds[None], received.real))

    def loss(
        self,
        settings: EpSettings,
        frame: Frame,
        weights: tuple[float, float],
        step: int,
        **told: Tensor,
    ) -> Tensor:
        """No gradient crosses a layer, and only some layers take part, which keeps a step cheap."""
        problem, units = prepare(settings, frame.received, frame.pilots, **told)
        truth = true_values(frame, problem, units)
        course, terms = iterate(self.solver(problem, settings, isolated=True)), []
        for index in range(OPENING + settings.iterations):
            with torch.set_grad_enabled(learning := (step + index) % LEARNING_EVERY == 0):
                taken = next(course).state
            if learning:
                terms.append(layer_loss(taken, truth, problem.pilots.shape[1], *weights))
            if taken.settled:
                break
        return like(torch.stack(terms).mean(), frame.noise_variance)

    def estimate(
        self, settings: EpSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        problem, units = prepare(settings, received, pilots, **told)
        return conclude(self.find(problem, settings), units, settings, received, pilots)

    def find(self, heard: Problem, settings: EpSettings) -> Solution:
        ep = partial(self.solver, settings=settings)
        last, layers, _ = solve_impaired(ep, heard)
        if is_due(heard, odds := last.step.state.log_odds):
            radio = last.radio.without_bins()
            _, problem, first = CorrectingEp(radio, ep).init()
            if (verdict := second_opinion(problem, first, odds)) is not None:
                last, layers, _ = solve(CorrectingEp(radio, partial(ep, log_odds=verdict)))
        step = last.step
        steady = step.same_decisions()
        return Solution(last, _mean(step), _predicted_nmse(step), layers - OPENING, steady)


def _mean(step: Step[Belief]) -> Tensor:
    return step.belief.channel(step.cavity) * step.belief.log_odds.sigmoid()[:, None]


def _predicted_nmse(step: Step[Belief]) -> Tensor:
    odds, error = step.belief.log_odds, step.belief.error.mean(-1)
    energy = power(step.belief.channel(step.cavity)).mean((0, 2))
    doubt = (odds.sigmoid() * (error + (-odds).sigmoid() * energy)).sum()
    return doubt / (odds.sigmoid() * (error + energy)).sum().clamp_min(1e-30) + 1e-30
