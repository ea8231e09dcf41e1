"""EP over angle and delay: after EP, each bin splits into delays, and more layers follow."""

import warnings
from collections.abc import Iterator
from functools import cache, partial

import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.delays import WIDEST, Delays
from unfolded_amp.inference.driver import Run, iterate
from unfolded_amp.inference.ep.frames import (
    Solution,
    conclude,
    prepare,
    to_everyone,
    true_values,
)
from unfolded_amp.inference.ep.impaired import Corrected, CorrectingEp, solve_further
from unfolded_amp.inference.ep.network import Network
from unfolded_amp.inference.ep.settings import WidebandSettings
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.ep.together import of_frames, solve_together
from unfolded_amp.inference.ep.wide.extra import on_other_subcarriers
from unfolded_amp.inference.ep.wide.layer import GridLayer
from unfolded_amp.inference.ep.wide.objective import grid_loss, work_loss
from unfolded_amp.inference.ep.wide.opening import Start, after_ep, as_usual, groups
from unfolded_amp.inference.ep.wide.schedule import (
    GOAL,
    HASTY,
    MANY_SUBCARRIERS,
    TRAINING,
    USUAL,
    Schedule,
    looks_easy,
)
from unfolded_amp.inference.ep.wide.solver import AngleDelayEp
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.numerics.fusing import fusable, fusing
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.replay import uncut
from unfolded_amp.numerics.signals import power
from unfolded_amp.numerics.unrolled import Unrolled

LEARNING = 4  # layers in a row, in one step of training

Found = tuple[Solution, Tensor | None]  # with the atoms' means, unless EP's own estimate stands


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
        self, problem: Problem, settings: WidebandSettings, first: State, schedule: Schedule
    ) -> AngleDelayEp:
        layer, steps = partial(self.run_layer, self), (settings.iterations, settings.damping)
        isolated, everywhere = schedule is TRAINING, not self.prior.empty
        return AngleDelayEp(problem, layer, *steps, isolated, first, schedule, everywhere)

    def starts(
        self,
        settings: WidebandSettings,
        received: Tensor,
        pilots: Tensor,
        indices: Tensor,
        schedule: Schedule,
        **told: Tensor,
    ) -> list[Start]:
        """For each frame. Haste is tried only on many subcarriers."""
        problem, units = prepare(settings, received, pilots, **told)
        delays = Delays.over(indices[0], settings.band_limit(pilots.shape[-2]))
        if schedule is HASTY and not (self.prior.empty and len(delays.indices) >= MANY_SUBCARRIERS):
            schedule = USUAL
        return after_ep(self.ep, problem, units.each(), delays, schedule)

    def unroll(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        (start,) = self.starts(settings, received, pilots, schedule=USUAL, **told)
        problem, units = start.radio().problem(), start.units.corrected(start.radio())
        for step, *_ in iterate(self.solver(problem, settings, start.state(), USUAL), stop=False):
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
        random, count = torch.Generator().manual_seed(step), min(LEARNING, settings.iterations)
        place = torch.rand((), generator=random) ** 2  # the early layers do the most
        with (
            torch.no_grad(),
            fusing(fused := settings.fused and fusable(frame.received, self.parameters())),
        ):
            starts = self.starts(settings, frame.received, frame.pilots, schedule=TRAINING, **told)
        losses, drawn, delays = {}, random.get_state(), starts[0].delays
        for frames, radio, first in groups(dict(enumerate(starts))):
            course = iterate(
                self.solver(problem := radio.problem(), settings, first, TRAINING), stop=False
            )
            with torch.no_grad(), fusing(fused):
                for _ in range(int(place * (settings.iterations - count + 1))):
                    next(course)
            steps = [Corrected(radio, problem, next(course).state) for _ in range(count)]
            for row, b in enumerate(frames):
                own, units = (
                    [of_frames(x, [row]).step for x in steps],
                    starts[b].units.corrected(radio),
                )
                truth = true_values(Frame(*(x[b, None] for x in frame)), problem.some([row]), units)
                random.set_state(drawn)  # or a frame's loss would depend on its neighbours
                terms = [
                    grid_loss(x, truth, delays, frame.pilots.shape[-2], weights, random)
                    for x in own
                ]
                terms += [work_loss(x, delays) for x in own if self.prior.empty]
                losses[b] = torch.hstack(terms).sum() / count
        return like(torch.stack([losses[b] for b in sorted(losses)]), frame.noise_variance)

    def estimate(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        starts = uncut(partial(self.starts, settings, received, pilots, schedule=HASTY, **told))
        _warn_of_scraps(starts[0].delays, settings.band_limit(pilots.shape[-2]))
        found, amplitudes = zip(*self._further(settings, starts), strict=True)
        estimate = conclude(
            list(found), [each.units for each in starts], settings, received, pilots
        )
        if (wanted := settings.extra_indices) is None:
            return estimate
        estimate = with_no_extra_channel(estimate, len(wanted))
        assert estimate.extra_channel is not None
        for b in (estimate.status != Status.DIVERGED).nonzero()[:, 0].tolist():
            (radio, problem, step), (units, _, delays, *_) = found[b].last, starts[b]
            by_bin = on_other_subcarriers(wanted, delays, found[b].channel, amplitudes[b])
            estimate.extra_channel[b] = to_everyone(
                by_bin, problem, units.corrected(radio), step, received
            )[0]
        return estimate

    def _further(self, settings: WidebandSettings, starts: list[Start]) -> list[Found]:
        found: list[Found] = [(each.found, None) for each in starts]
        for frames, radio, first in groups({b: x for b, x in enumerate(starts) if not x.is_flat()}):
            ep = partial(
                self.solver, settings=settings, first=first, schedule=starts[frames[0]].schedule
            )
            runs = solve_together(ep, CorrectingEp(radio, ep).init(), list(range(len(frames))))
            for row, b in enumerate(frames):
                found[b] = self._concluded(settings, starts[b], runs[row])
        return found

    def _concluded(self, settings: WidebandSettings, start: Start, run: Run[Corrected]) -> Found:
        def again(problem: Problem) -> AngleDelayEp:
            return self.solver(problem, settings, first(), start.schedule)

        first, usual = cache(start.state), partial(uncut, partial(as_usual, self.ep, start))
        last, layers, _ = solve_further(again, run)
        step, narrow, error = last.step, start.found, last.step.belief.error.mean()
        if start.schedule is HASTY and not (
            step.calm & step.settled & (error <= GOAL) and looks_easy(last.problem, step.state)
        ):
            return self._further(settings, [usual()])[0]
        means = step.belief.amplitudes(step.cavity, start.delays)
        by_bin = start.delays.synthesise(means)
        nmse = error / (error + power(by_bin).mean((0, 2)).sum())
        steady = layers > 1 and step.same_decisions()
        wide = Solution(last, by_bin, nmse, narrow.layers + layers, steady)
        if wide.expected_nmse() < narrow.expected_nmse():
            return wide, means
        narrow = usual().found
        return narrow._replace(layers=narrow.layers + layers), None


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
