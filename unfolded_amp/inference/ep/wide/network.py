"""EP over angle and delay: after EP, each bin splits into delays, and more layers follow."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.delays import WIDEST, Delays
from unfolded_amp.inference.driver import iterate
from unfolded_amp.inference.ep.frames import (
    Solution,
    Units,
    conclude,
    prepare,
    to_everyone,
    true_values,
)
from unfolded_amp.inference.ep.impaired import solve_further
from unfolded_amp.inference.ep.network import Network
from unfolded_amp.inference.ep.settings import WidebandSettings
from unfolded_amp.inference.ep.wide.extra import on_other_subcarriers
from unfolded_amp.inference.ep.wide.layer import GridLayer
from unfolded_amp.inference.ep.wide.objective import grid_loss, work_loss
from unfolded_amp.inference.ep.wide.schedule import (
    GOAL,
    HASTY,
    MANY_SUBCARRIERS,
    TRAINING,
    USUAL,
    Schedule,
)
from unfolded_amp.inference.ep.wide.solver import AngleDelayEp, Start
from unfolded_amp.inference.ep.wide.structure import measure_delay_structure
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.numerics.fusing import fusable, fusing
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.replay import uncut
from unfolded_amp.numerics.signals import power
from unfolded_amp.numerics.unrolled import Unrolled

LEARNING = 4  # layers in a row, in one step of training


class GridNetwork(GridLayer, Unrolled):
    """Its methods are those of EP's `Network`, with the subcarriers' `indices` [B, P] too."""

    side_information = Network.side_information

    def __init__(self, empty: bool) -> None:
        super().__init__(empty)
        self.ep = Network()

    def learned(self) -> nn.Module:
        """The parts that training changes."""
        return nn.ModuleDict({"prior": self.prior, "judge": self.judge})

    def solver(
        self, problem: Problem, start: Start, settings: WidebandSettings, isolated: bool = False
    ) -> AngleDelayEp:
        layer, steps = partial(self.run_layer, self), (settings.iterations, settings.damping)
        return AngleDelayEp(problem, layer, *steps, isolated, start, not self.prior.empty)

    def starts(
        self,
        settings: WidebandSettings,
        received: Tensor,
        pilots: Tensor,
        indices: Tensor,
        schedule: Schedule,
        **told: Tensor,
    ) -> list[Start]:
        """For each frame. Where haste may not be tried, the usual schedule takes its place."""
        problem, units = prepare(settings, received, pilots, **told)
        delays = Delays.over(indices[0], settings.band_limit(pilots.shape[-2]))
        if schedule is HASTY and not (self.prior.empty and len(delays.indices) >= MANY_SUBCARRIERS):
            schedule = USUAL
        starts = self._after_ep(problem, units.each(), delays, schedule)
        return [
            self._as_usual(each) if schedule is HASTY and not _may_hurry(each) else each
            for each in starts
        ]

    def _after_ep(
        self, problem: Problem, units: list[Units], delays: Delays, schedule: Schedule
    ) -> list[Start]:
        measure = partial(measure_delay_structure, delays=delays, slots=problem.pilots.shape[-2])
        solutions = self.ep.find(
            problem, schedule.opening, schedule.opening_shortlist, schedule.sampler
        )
        return [
            Start(own, found, delays, measure(found.last.step.cavity), schedule)
            for own, found in zip(units, solutions, strict=True)
        ]

    def _as_usual(self, start: Start) -> Start:
        if start.schedule is not HASTY:
            return start
        return self._after_ep(start.found.last.radio.heard, [start.units], start.delays, USUAL)[0]

    def unroll(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        (start,) = self.starts(settings, received, pilots, schedule=USUAL, **told)
        problem, units = start.as_corrected()
        for step, *_ in iterate(self.solver(problem, start, settings), stop=False):
            by_bin = start.delays.synthesise(step.belief.amplitudes(step.cavity, start.delays))
            channel = to_everyone(by_bin, problem, units, step, received)
            yield Stage(channel, like(step.state.log_odds[None], received.real))

    def loss(
        self,
        settings: WidebandSettings,
        frame: Frame,
        weights: tuple[float, float],
        step: int,
        **told: Tensor,
    ) -> Tensor:
        """For each frame."""
        with torch.no_grad(), fusing(self._is_fusable(settings, frame)):
            starts = self.starts(settings, frame.received, frame.pilots, schedule=TRAINING, **told)
        frames = (Frame(*(each[b, None] for each in frame)) for b in range(len(starts)))
        each = zip(starts, frames, strict=True)
        losses = [self._loss(settings, *own, weights, step) for own in each]
        return like(torch.stack(losses), frame.noise_variance)

    def _loss(
        self,
        settings: WidebandSettings,
        start: Start,
        frame: Frame,
        weights: tuple[float, float],
        step: int,
    ) -> Tensor:
        random, count = torch.Generator().manual_seed(step), min(LEARNING, settings.iterations)
        place = torch.rand((), generator=random) ** 2  # the early layers do the most
        problem, units = start.as_corrected()
        course = iterate(self.solver(problem, start, settings, isolated=True), stop=False)
        with torch.no_grad(), fusing(self._is_fusable(settings, frame)):
            for _ in range(int(place * (settings.iterations - count + 1))):
                next(course)
        truth, slots = true_values(frame, problem, units), frame.pilots.shape[-2]
        steps = [next(course).state for _ in range(count)]
        terms = [grid_loss(each, truth, start.delays, slots, weights, random) for each in steps]
        terms += [work_loss(each, start.delays) for each in steps if self.prior.empty]
        return torch.stack(terms).sum() / count

    def _is_fusable(self, settings: WidebandSettings, frame: Frame) -> bool:
        return settings.fused and fusable(frame.received, self.parameters())

    def estimate(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        starts = uncut(partial(self.starts, settings, received, pilots, schedule=HASTY, **told))
        _warn_of_scraps(starts[0].delays, settings.band_limit(pilots.shape[-2]))
        frames = zip(starts, received.split(1), pilots.split(1), strict=True)
        return Estimate.concatenate([self._estimate(settings, *each) for each in frames])

    def _estimate(
        self, settings: WidebandSettings, start: Start, received: Tensor, pilots: Tensor
    ) -> Estimate:
        found, amplitudes = self._further(settings, start)
        estimate = conclude([found], [start.units], settings, received, pilots)
        if (wanted := settings.extra_indices) is None:
            return estimate
        if estimate.status == Status.DIVERGED:
            return with_no_extra_channel(estimate, len(wanted))
        radio, problem, step = found.last
        by_bin = on_other_subcarriers(wanted, start.delays, found.channel, amplitudes)
        extra = to_everyone(by_bin, problem, start.units.corrected(radio), step, received)
        return estimate._replace(extra_channel=extra)

    def _further(self, settings: WidebandSettings, start: Start) -> tuple[Solution, Tensor | None]:
        """With the atoms' means, unless EP's own estimate promises to be better."""
        if start.is_flat():
            return start.found, None
        ep = partial(self.solver, start=start, settings=settings)
        last, layers, _ = solve_further(ep, start.wide_radio())
        step, narrow = last.step, start.found
        if start.schedule is HASTY:
            easy = start.is_easy(step.state.log_odds) and step.belief.error.mean() <= GOAL
            if not (easy and step.calm and step.settled):
                return self._further(settings, uncut(partial(self._as_usual, start)))
        means = step.belief.amplitudes(step.cavity, start.delays)
        by_bin, error = start.delays.synthesise(means), step.belief.error.mean()
        nmse = error / (error + power(by_bin).mean((0, 2)).sum())
        steady = layers > 1 and step.same_decisions()
        wide = Solution(last, by_bin, nmse, narrow.layers + layers, steady)
        if wide.expected_nmse() < narrow.expected_nmse():
            return wide, means
        narrow = uncut(partial(self._as_usual, start)).found
        return narrow._replace(layers=narrow.layers + layers), None


def _may_hurry(start: Start) -> bool:
    clean = not (start.found.last.radio.faults or start.is_flat())
    return clean and start.is_easy(start.narrow.state.log_odds)


def with_no_extra_channel(estimate: Estimate, count: int) -> Estimate:
    frames, _, *size = estimate.channel.shape
    return estimate._replace(extra_channel=estimate.channel.new_zeros(frames, count, *size))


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
