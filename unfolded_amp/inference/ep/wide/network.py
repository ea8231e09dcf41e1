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
from unfolded_amp.inference.driver import Run, iterate, solve
from unfolded_amp.inference.ep.frames import (
    Solution,
    Units,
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
from unfolded_amp.inference.ep.wide.haste import (
    HASTY,
    MANY_SUBCARRIERS,
    HastyEp,
    may_hurry,
    proved_easy,
)
from unfolded_amp.inference.ep.wide.layer import GridLayer
from unfolded_amp.inference.ep.wide.objective import grid_loss, work_loss
from unfolded_amp.inference.ep.wide.opening import Start, after_ep, groups
from unfolded_amp.inference.ep.wide.schedule import TRAINING, USUAL, Schedule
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
        self,
        problem: Problem,
        settings: WidebandSettings,
        first: State,
        schedule: Schedule = USUAL,
        kind: type[AngleDelayEp] = AngleDelayEp,
    ) -> AngleDelayEp:
        layer, steps = partial(self.run_layer, self), (settings.iterations, settings.damping)
        isolated, everywhere = schedule is TRAINING, not self.prior.empty
        return kind(problem, layer, *steps, isolated, first, schedule, everywhere)

    def unroll(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        heard, (units,), delays = _prepare(settings, received, pilots, **told)
        (start,) = after_ep(self.ep, heard, delays, USUAL)
        problem, units = start.radio().problem(), units.corrected(start.radio())
        for step, *_ in iterate(self.solver(problem, settings, start.state()), stop=False):
            by_bin = delays.synthesise(step.belief.amplitudes(step.cavity, delays))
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
        fused = settings.fused and fusable(frame.received, self.parameters())
        with torch.no_grad(), fusing(fused):
            heard, units, delays = _prepare(settings, frame.received, frame.pilots, **told)
            starts = after_ep(self.ep, heard, delays, TRAINING)
        losses, drawn = {}, random.get_state()
        for frames, radio, first in groups(dict(enumerate(starts))):
            problem = radio.problem()
            course = iterate(self.solver(problem, settings, first, TRAINING), stop=False)
            with torch.no_grad(), fusing(fused):
                for _ in range(int(place * (settings.iterations - count + 1))):
                    next(course)
            steps = [Corrected(radio, problem, next(course).state) for _ in range(count)]
            for row, b in enumerate(frames):
                own, alone = [of_frames(x, [row]).step for x in steps], problem.some([row])
                sent = Frame(*(each[b, None] for each in frame))
                truth = true_values(sent, alone, units[b].corrected(radio))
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
        heard, units, delays = _prepare(settings, received, pilots, **told)
        _warn_of_scraps(delays, settings.band_limit(pilots.shape[-2]))
        solved = self._in_haste(settings, heard, delays)
        if rest := [b for b in range(len(units)) if b not in solved]:
            others = heard.some(rest) if solved else heard
            solved |= zip(rest, self._as_usual(settings, others, delays), strict=True)
        found, amplitudes = zip(*(solved[b] for b in range(len(units))), strict=True)
        estimate = conclude(list(found), units, settings, received, pilots)
        if (wanted := settings.extra_indices) is None:
            return estimate
        estimate = with_no_extra_channel(estimate, len(wanted))
        assert estimate.extra_channel is not None
        for b in (estimate.status != Status.DIVERGED).nonzero()[:, 0].tolist():
            radio, problem, step = found[b].last
            by_bin = on_other_subcarriers(wanted, delays, found[b].channel, amplitudes[b])
            own = units[b].corrected(radio)
            estimate.extra_channel[b] = to_everyone(by_bin, problem, own, step, received)[0]
        return estimate

    def _in_haste(
        self, settings: WidebandSettings, heard: Problem, delays: Delays
    ) -> dict[int, Found]:
        """The frames that prove easy."""
        if not self.prior.empty or len(delays.indices) < MANY_SUBCARRIERS:
            return {}
        found, hasty = {}, partial(self.solver, settings=settings, schedule=HASTY, kind=HastyEp)
        for b, start in enumerate(uncut(partial(after_ep, self.ep, heard, delays, HASTY))):
            if may_hurry(start):
                ep = partial(hasty, first=start.state())
                # A slight fault may be why it falls behind, so the tests for those come first.
                run = solve_further(ep, solve(CorrectingEp(start.radio(), ep)))
                if proved_easy(run.state):
                    found[b] = _better(start, run)
        return {b: each for b, each in found.items() if each[1] is not None}

    def _as_usual(self, settings: WidebandSettings, heard: Problem, delays: Delays) -> list[Found]:
        starts = uncut(partial(after_ep, self.ep, heard, delays, USUAL))
        found: list[Found] = [(each.found, None) for each in starts]
        for frames, radio, first in groups({b: x for b, x in enumerate(starts) if not x.is_flat()}):
            ep = partial(self.solver, settings=settings, first=first)
            runs = solve_together(ep, CorrectingEp(radio, ep).init(), list(range(len(frames))))
            for row, b in enumerate(frames):
                alone = partial(ep, first=starts[b].state())
                found[b] = _better(starts[b], solve_further(alone, runs[row]))
        return found


def _prepare(
    settings: WidebandSettings, received: Tensor, pilots: Tensor, indices: Tensor, **told: Tensor
) -> tuple[Problem, list[Units], Delays]:
    heard, units = prepare(settings, received, pilots, **told)
    return heard, units.each(), Delays.over(indices[0], settings.band_limit(pilots.shape[-2]))


def _better(start: Start, run: Run[Corrected]) -> Found:
    """Of EP's solution and that of the layers after it, by the error that each expects."""
    step, narrow, error = run.state.step, start.found, run.state.step.belief.error.mean()
    means = step.belief.amplitudes(step.cavity, start.delays)
    by_bin, layers = start.delays.synthesise(means), narrow.layers + run.steps
    nmse = error / (error + power(by_bin).mean((0, 2)).sum())
    wide = Solution(run.state, by_bin, nmse, layers, run.steps > 1 and step.same_decisions())
    if wide.expected_nmse() < narrow.expected_nmse():
        return wide, means
    return narrow._replace(layers=layers), None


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
