"""Expectation propagation: Gaussian steps and a learned prior, in turn.

It starts from maximum likelihood. Coarse layers follow, with a variance for each user and site,
and then fine ones, with a variance for each angular bin, where they can help.
"""

from abc import ABC
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.cavity import (
    Cavity,
    cavity_of,
    cavity_of_sites,
    leave_out,
    of_silent_users,
)
from unfolded_amp.inference.covariance import maximum_likelihood
from unfolded_amp.inference.driver import RUNNING, Run, Solver, iterate
from unfolded_amp.inference.ep.frames import (
    Solution,
    conclude,
    prepare,
    to_everyone,
    true_values,
)
from unfolded_amp.inference.ep.impaired import Corrected, CorrectingEp
from unfolded_amp.inference.ep.layer import Belief, EpLayer
from unfolded_amp.inference.ep.listing import Listing
from unfolded_amp.inference.ep.objective import layer_loss
from unfolded_amp.inference.ep.schedule import solve_frames
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.state import AnyBelief, AnyCavity, Pace, State, Step, advance, change
from unfolded_amp.inference.ep.structure import measure_structure
from unfolded_amp.inference.ep.together import alike
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.model import Radio
from unfolded_amp.inference.shortlist import Shortlist, activity_statistic
from unfolded_amp.numerics.fusing import is_fusing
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
class Propagation(Solver[Step[AnyBelief, AnyCavity]], ABC):
    """What EP over angle and EP over angle and delay share."""

    problem: Problem
    layer: Callable[..., AnyBelief]
    max_steps: int
    damping: float
    isolated: bool  # cuts the gradient between layers, for training

    def terminate(
        self, before: Step[AnyBelief, AnyCavity], after: Step[AnyBelief, AnyCavity]
    ) -> Status:
        return Status.CONVERGED if after.settled else RUNNING

    def _first(self, state: State, cavity: Cavity | None) -> Step[Any, Any]:
        most = state.log_odds.new_full((self.problem.frames(),), 1 - self.damping)
        pace, calm = Pace(most, most, 0 * most), most < 0
        return Step[Any, Any](
            state.candidates, cavity, None, state, pace, state.log_odds, calm, calm
        )


@dataclass
class AngularEp(Propagation[Belief, Cavity]):
    shortlist: Shortlist = SHORTLIST
    fixed: bool = False  # the log-odds that it starts with hold in place of the network's

    opening = OPENING

    def init(self) -> Step[Belief, Cavity]:
        return self._first(*uncut(partial(start, self.problem)))

    def step(self, last: Step[Belief, Cavity], index: int) -> Step[Belief, Cavity]:
        problem, state = self.problem, last.state
        fine = problem.array.calibrated and not state.structure.ruled_out().any()
        if fine and index == OPENING:
            bins = problem.received.shape[-1] // problem.array.sites
            last = last._replace(state=state._replace(variance=state.variance.expand(-1, -1, bins)))
        before, cavity, reviewed = (
            self.gaussian_step(last, index, fine) if index else (state, last.cavity, last.calm)
        )
        belief = self.layer(problem, before, cavity, index - OPENING * (fine and index >= OPENING))
        if self.fixed:
            belief = belief._replace(log_odds=before.log_odds[before.candidates])
        passed = Belief(*map(Tensor.detach, belief)) if self.isolated else belief
        state, pace = advance(problem, before, passed, cavity, last.pace)
        tolerance = SETTLED if fine else SETTLED_COARSE
        calm = last.calm
        if index >= OPENING + fine:
            calm = change(before, state, cavity, problem) < tolerance
        settled = calm & reviewed if fine else calm
        return Step(before.candidates, cavity, belief, state, pace, before.log_odds, calm, settled)

    def gaussian_step(
        self, last: Step[Belief, Cavity], index: int, fine: bool
    ) -> tuple[State, Cavity, Tensor]:
        """For the shortlisted users; and the frames whose others were reviewed."""
        problem, listing = self.problem, Listing.after(last, index, self.shortlist)
        state, due = listing.state, listing.due
        if is_fusing() and fine and index < OPENING:  # the bins start from the powers alone
            return state, cavity_of_sites(problem, *state[:2], state.candidates), due
        if not due.any():
            solved = problem.solve(state.variance, state.noise_variance, state.candidates)
            return state, leave_out(solved, state.variance, problem.dtype), due
        posterior = problem.solver(state.variance, state.noise_variance, state.candidates)
        statistics = torch.zeros_like(listing.dropped, dtype=problem.dtype)
        for some in problem.chunks(listing.reviewed().nonzero()[:, 0]):
            statistics[some] = activity_statistic(of_silent_users(posterior(some), problem.dtype))
        state = listing.recalling(statistics > self.shortlist.bar)
        return state, leave_out(posterior(state.candidates), state.variance, problem.dtype), due


def start(problem: Problem) -> tuple[State, Cavity]:
    """From each site's maximum-likelihood powers, which are sound for any gains and any load."""
    found = [
        maximum_likelihood(
            own, problem.pilots, START_SWEEPS, START_TOLERANCE, problem.noise_variance
        )
        for own in problem.received.chunk(problem.array.sites, -1)
    ]
    variance = torch.stack([x.powers.flatten() for x in found], 1)[..., None].to(problem.dtype)
    noise = torch.stack([each.noise_variance for each in found], -1).flatten()
    cavity = cavity_of(problem, variance, noise)
    error = cavity.likelihood.standard_error()
    level = variance + error
    log_odds = (1.5 * ((level / error).amax((1, 2)) - 5)).clamp_max(6)
    everyone = torch.arange(len(variance), device=variance.device)
    structure = measure_structure(cavity, problem.pilots.shape[-2], problem.frames())
    return State(variance, noise, log_odds, level, everyone, structure), cavity


class Network(EpLayer, Unrolled):
    """Its methods take a batch, but for `unroll` of one, and any side information as keywords."""

    side_information = ("gains", "noise_variance")

    def solver(
        self,
        problem: Problem,
        settings: EpSettings,
        isolated: bool = False,
        shortlist: Shortlist = SHORTLIST,
        fixed: bool = False,
    ) -> AngularEp:
        layer, count = partial(self.run_layer, self), OPENING + settings.iterations
        return AngularEp(problem, layer, count, settings.damping, isolated, shortlist, fixed)

    def unroll(
        self, settings: EpSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        problem, units = prepare(settings, received, pilots, **told)
        for step, layers, _ in iterate(self.solver(problem, settings), stop=False):
            if layers > OPENING:
                mean = step.belief.channel(step.cavity) * step.belief.log_odds.sigmoid()[:, None]
                channel = to_everyone(mean, problem, units, step, received)
                yield Stage(channel, like(step.state.log_odds[None], received.real))

    def loss(
        self,
        settings: EpSettings,
        frame: Frame,
        weights: tuple[float, float],
        step: int,
        **told: Tensor,
    ) -> Tensor:
        """For each frame. No gradient crosses a layer, and only some layers take part."""
        problem, units = prepare(settings, frame.received, frame.pilots, **told)
        truth, slots = true_values(frame, problem, units), problem.pilots.shape[-2]
        ep, frames = partial(self.solver, settings=settings, isolated=True), range(problem.frames())
        first, terms = CorrectingEp(Radio(problem, {}), ep).init(), [list[Tensor]() for _ in frames]
        for course in map(iterate, alike(ep, first, list(frames))):
            for index in range(OPENING + settings.iterations):
                with torch.set_grad_enabled(learning := (step + index) % LEARNING_EVERY == 0):
                    group, _, status = next(course)
                if learning:
                    losses = layer_loss(group.last.step, truth.some(group.frames), slots, *weights)
                    for b, each in zip(group.frames, losses, strict=True):
                        terms[b].append(each)
                if status != RUNNING:
                    break
        return like(torch.stack([torch.stack(each).mean() for each in terms]), frame.noise_variance)

    def estimate(
        self, settings: EpSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        problem, units = prepare(settings, received, pilots, **told)
        return conclude(self.find(problem, settings), units.each(), settings, received, pilots)

    def find(
        self,
        heard: Problem,
        settings: EpSettings,
        shortlist: Shortlist = SHORTLIST,
        sampler: bool = True,
    ) -> list[Solution]:
        ep = partial(self.solver, settings=settings, shortlist=shortlist)
        return list(map(_solution, solve_frames(ep, heard, sampler)))


def _solution(run: Run[Corrected]) -> Solution:
    last, step, layers = run.state, run.state.step, run.steps
    channel, chance = step.belief.channel(step.cavity), step.belief.log_odds.sigmoid()
    nmse = _predicted_nmse(step.belief, channel)
    return Solution(last, channel * chance[:, None], nmse, layers - OPENING, step.same_decisions())


def _predicted_nmse(belief: Belief, channel: Tensor) -> Tensor:
    odds, error, energy = belief.log_odds, belief.error.mean(-1), power(channel).mean((0, 2))
    doubt = (odds.sigmoid() * (error + (-odds).sigmoid() * energy)).sum()
    return doubt / (odds.sigmoid() * (error + energy)).sum().clamp_min(1e-30) + 1e-30
