"""From a frame in the caller's units to a wideband estimate, a layer's view of it, or a loss."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.ep.delays import WIDEST, Delays
from unfolded_amp.ep.layer import Belief
from unfolded_amp.ep.loop import Step
from unfolded_amp.ep.network import (
    Found,
    Network,
    conclude,
    follow,
    prepare,
    to_everyone,
    true_values,
)
from unfolded_amp.ep.settings import EpSettings, WidebandSettings
from unfolded_amp.ep.state import Problem, State
from unfolded_amp.ep.wide.extra import on_other_subcarriers
from unfolded_amp.ep.wide.layer import PlaneBelief, PlaneLayer
from unfolded_amp.ep.wide.loop import plane_steps
from unfolded_amp.ep.wide.objective import plane_loss
from unfolded_amp.ep.wide.structure import measure_delay_structure
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import power
from unfolded_amp.numerics.unrolled import Unrolled

OPENING_SETTINGS = EpSettings()
WORSE = 1.25  # than the error that EP expects: beyond that, EP's estimate stands
LEARNING = 4  # layers in a row, in one step of training


class PlaneNetwork(PlaneLayer, Unrolled):
    """Its methods are those of EP's `Network`, with the subcarriers' `indices` [1, P] too."""

    tag, side_information = "w1:", Network.side_information

    def __init__(self) -> None:
        super().__init__()
        self.ep = Network()

    def steps(
        self, problem: Problem, state: State, settings: WidebandSettings, isolated: bool = False
    ) -> Iterator[Step[PlaneBelief]]:
        layer = partial(self.run_layer, self)
        return plane_steps(problem, state, layer, settings.iterations, settings.damping, isolated)

    def unroll(
        self,
        settings: WidebandSettings,
        received: Tensor,
        pilots: Tensor,
        indices: Tensor,
        **told: Tensor,
    ) -> Iterator[Stage]:
        problem, units = prepare(settings, received, pilots, **told)
        narrow, _ = self.ep.find(problem, OPENING_SETTINGS)
        delays = _delays(indices, pilots, settings)
        for step in self.steps(*_widened(problem, narrow, delays), settings):
            by_bin = delays.synthesise(step.belief.amplitudes(step.cavity, delays))
            channel = to_everyone(by_bin, problem, step)[None] * units.channel
            yield Stage(like(channel, received), like(step.state.log_odds[None], received.real))

    def loss(
        self,
        settings: WidebandSettings,
        frame: Frame,
        weights: tuple[float, float],
        step: int,
        indices: Tensor,
        **told: Tensor,
    ) -> Tensor:
        problem, units = prepare(settings, frame.received, frame.pilots, **told)
        truth, slots = true_values(frame, problem, units), problem.pilots.shape[1]
        with torch.no_grad():
            narrow, _ = self.ep.find(problem, OPENING_SETTINGS)
        delays = _delays(indices, frame.pilots, settings)
        course = self.steps(*_widened(problem, narrow, delays), settings, isolated=True)
        random, count = torch.Generator().manual_seed(step), min(LEARNING, settings.iterations)
        place = torch.rand((), generator=random) ** 2  # the early layers do the most
        with torch.no_grad():
            for _ in range(int(place * (settings.iterations - count + 1))):
                next(course)
        terms = [
            plane_loss(next(course), truth, delays, slots, weights, random) for _ in range(count)
        ]
        return like(torch.stack(terms).mean(), frame.noise_variance)

    def estimate(
        self,
        settings: WidebandSettings,
        received: Tensor,
        pilots: Tensor,
        indices: Tensor,
        **told: Tensor,
    ) -> Estimate:
        problem, units = prepare(settings, received, pilots, **told)
        narrow, found = self.ep.find(problem, OPENING_SETTINGS)
        delays, amplitudes = _delays(indices, pilots, settings), None
        _warn_of_scraps(delays, settings.largest_system // pilots.shape[-2])
        wide, state = _widened(problem, narrow, delays)
        step: Step[Belief | PlaneBelief] = narrow
        if len(delays.bands) < len(delays.indices) and not state.structure.ruled_out():
            last, layers, steady = follow(self.steps(wide, state, settings))
            means = last.belief.amplitudes(last.cavity, delays)
            by_bin, error = delays.synthesise(means), last.belief.error.mean((1, 2)).sum()
            nmse = error / (error + power(by_bin).mean((0, 2)).sum())
            if nmse < WORSE * found.nmse:
                problem, step, amplitudes = wide, last, means
                found = Found(by_bin, nmse, found.layers + layers, steady)

        estimate = conclude(problem, units, step, found, settings, received, pilots)
        if settings.extra_indices is None or estimate.status == Status.DIVERGED:
            return estimate
        by_bin = on_other_subcarriers(settings.extra_indices, delays, found.channel, amplitudes)
        extra = to_everyone(by_bin, problem, step)[None] * units.channel
        return estimate._replace(extra_channel=like(extra, received))


def _delays(indices: Tensor, pilots: Tensor, settings: WidebandSettings) -> Delays:
    return Delays.over(indices[0], settings.largest_system // pilots.shape[-2])


def _warn_of_scraps(delays: Delays, most: int) -> None:
    fewest = min(len(band.offsets) for band in delays.bands)
    if 4 * fewest < min(len(delays.indices), most, WIDEST // 2):
        warnings.warn(
            f"the subcarriers fall into a band of only {fewest}, since a band spans under {WIDEST} "
            f"steps, and the step that divides all their distances is {delays.step}. The estimate "
            "is poorer there, perhaps more so than predicted_nmse_db says",
            InputWarning,
            stacklevel=2,
        )


def _widened(problem: Problem, narrow: Step[Belief], delays: Delays) -> tuple[Problem, State]:
    structure = measure_delay_structure(narrow.cavity, delays, problem.pilots.shape[1])
    return problem._replace(delays=delays), narrow.state._replace(structure=structure)
