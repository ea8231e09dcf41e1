"""From a frame in the caller's units to an estimate, a layer's view of it, or a training loss."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import LINE, ArraySettings
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.ep.fit import explained
from unfolded_amp.inference.ep.layer import Belief, EpLayer
from unfolded_amp.inference.ep.loop import OPENING, AnyBelief, Proposal, Step, steps, until_settled
from unfolded_amp.inference.ep.objective import Truth, layer_loss
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.state import Problem
from unfolded_amp.numerics.precision import in_double, like
from unfolded_amp.numerics.signals import even_noise, normalise, power, to_angular, to_antennas
from unfolded_amp.numerics.unrolled import Unrolled

LEARNING_EVERY = 3  # layers, in one step of training


class Units(NamedTuple):
    """The caller's, in those of a `Problem`."""

    channel: Tensor
    noise_variance: Tensor


class Found(NamedTuple):
    channel: Tensor  # [P, K, M] the candidates' posterior mean, by angular bin
    nmse: Tensor  # that it expects
    layers: int
    steady: bool  # the last one changed no decision


class Network(EpLayer, Unrolled):
    """Its methods take one frame with a batch axis, and any side information as keywords."""

    tag, side_information = "2:", ("gains", "noise_variance")

    def steps(
        self, problem: Problem, settings: EpSettings, isolated: bool = False
    ) -> Iterator[Step[Belief]]:
        layer = partial(self.run_layer, self)
        return steps(problem, layer, settings.iterations, settings.damping, isolated)

    def unroll(
        self, settings: EpSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        problem, units = prepare(settings, received, pilots, **told)
        for index, step in enumerate(self.steps(problem, settings)):
            if index >= OPENING:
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
        course, terms = self.steps(problem, settings, isolated=True), []
        for index in range(OPENING + settings.iterations):
            with torch.set_grad_enabled(learning := (step + index) % LEARNING_EVERY == 0):
                taken = next(course)
            if learning:
                terms.append(layer_loss(taken, truth, problem.pilots.shape[1], *weights))
            if taken.settled:
                break
        return like(torch.stack(terms).mean(), frame.noise_variance)

    def estimate(
        self, settings: EpSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        problem, units = prepare(settings, received, pilots, **told)
        step, found = self.find(problem, settings)
        return conclude(problem, units, step, found, settings, received, pilots)

    def find(self, problem: Problem, settings: EpSettings) -> tuple[Step[Belief], Found]:
        step, layers, steady = follow(self.steps(problem, settings))
        return step, Found(_mean(step), _predicted_nmse(step), layers - OPENING, steady)


def follow(course: Iterator[Step[AnyBelief]]) -> tuple[Step[AnyBelief], int, bool]:
    """Until it settles: its last step, their number, and whether that changed no decision."""
    decisions, layers = deque[Tensor](maxlen=2), 0
    for step in until_settled(course):
        decisions.append(step.state.log_odds > 0)
        layers += 1
    return step, layers, len(decisions) == 2 and torch.equal(*decisions)


def conclude(
    problem: Problem,
    units: Units,
    step: Step[Proposal],
    found: Found,
    settings: EpSettings,
    received: Tensor,
    pilots: Tensor,
) -> Estimate:
    state, status = step.state, Status.CONVERGED if found.steady else Status.MAX_ITERATIONS
    if not (found.channel.isfinite().all() and state.log_odds.isfinite().all()):
        return silence(received, pilots, Status.DIVERGED)
    fitted = state.variance, state.noise_variance, state.log_odds, state.candidates
    if not explained(problem, *fitted):
        status = Status.UNEXPLAINED

    log_odds = like(state.log_odds[None] * (settings.log_odds_scale or 1), received.real)
    noise = state.noise_variance.mean() * units.noise_variance
    one = torch.ones(1, dtype=torch.int64, device=received.device)
    return Estimate(
        active=log_odds.sigmoid() > settings.belief_threshold,
        score=log_odds,
        channel=to_everyone(found.channel, problem, units, step, received),
        slots=one * received.shape[-2],
        status=one * status,
        iterations=one * found.layers,
        detections={},
        noise_variance=like(noise[None], log_odds),
        probability=log_odds.sigmoid(),
        predicted_nmse_db=like(10 * found.nmse[None].log10(), log_odds),
    )


def silence(received: Tensor, pilots: Tensor, status: Status) -> Estimate:
    """Nobody, for one frame that holds no evidence."""
    _, subcarriers, slots, users = pilots.shape
    log_odds, zero = received.real.new_full((1, users), -30), received.real.new_zeros(1)
    one = torch.ones(1, dtype=torch.int64, device=received.device)
    channel = received.new_zeros(1, subcarriers, users, received.shape[-1])
    counts = one * slots, one * status, 0 * one
    return Estimate(log_odds > 0, log_odds, channel, *counts, {}, zero, log_odds.sigmoid(), zero)


def prepare(
    settings: ArraySettings,
    received: Tensor,
    pilots: Tensor,
    gains: Tensor | None = None,
    noise_variance: Tensor | None = None,
) -> tuple[Problem, Units]:
    array, dtype = settings.array or LINE, received.real.dtype
    received, pilots = in_double(received), in_double(pilots)
    if noise_variance is not None:
        received, pilots, noise_variance = even_noise(received, pilots, in_double(noise_variance))
    (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
    units = Units((signal_unit / pilot_unit).squeeze(), signal_unit.square().squeeze())
    if noise_variance is not None:
        noise_variance = noise_variance[0] / units.noise_variance
    if gains is not None:
        if (sites := gains.shape[-1]) not in (1, array.sites):
            raise InputError(
                f"gains are for {sites} sites, but the receiver's array has {array.sites}: "
                f"set array={{'sites': {sites}}}, or scheme.array.sites={sites} in a shell"
            )
        gains = (in_double(gains[0]) / units.channel.square()).clamp(1e-14, 1e10)
        gains = gains.expand(-1, array.sites)[..., None]
    angular = to_angular(received[0], array)
    return Problem(angular, pilots[0], array, gains, noise_variance, dtype), units


def true_values(frame: Frame, problem: Problem, units: Units) -> Truth:
    return Truth(
        channel=to_angular(in_double(frame.channel[0]) / units.channel, problem.array),
        active=frame.active[0].to(problem.received.device),
        noise_variance=in_double(frame.noise_variance).mean() / units.noise_variance,
    )


def to_everyone(
    found: Tensor, problem: Problem, units: Units, step: Step[Proposal], received: Tensor
) -> Tensor:
    """From the candidates' channels by angular bin to all users' [1, P, K, M] for the caller."""
    own = like(to_antennas(found, problem.array) * units.channel, received)
    whole = own.new_zeros(len(found), len(step.state.log_odds), found.shape[-1])
    return whole.index_copy_(1, step.candidates.to(own.device), own)[None]


def _mean(step: Step[Belief]) -> Tensor:
    return step.belief.channel(step.cavity) * step.belief.log_odds.sigmoid()[:, None]


def _predicted_nmse(step: Step[Belief]) -> Tensor:
    odds, error = step.belief.log_odds, step.belief.error.mean(-1)
    energy = power(step.belief.channel(step.cavity)).mean((0, 2))
    doubt = (odds.sigmoid() * (error + (-odds).sigmoid() * energy)).sum()
    return doubt / (odds.sigmoid() * (error + energy)).sum().clamp_min(1e-30) + 1e-30
