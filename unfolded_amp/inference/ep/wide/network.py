"""EP over angle and delay: after EP, each bin splits into delays, and more layers follow."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.delays import WIDEST, Delays
from unfolded_amp.inference.driver import iterate, solve
from unfolded_amp.inference.ep.frames import (
    Found,
    Units,
    conclude,
    prepare,
    to_everyone,
    true_values,
)
from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.network import SHORTLIST, Network, Propagation
from unfolded_amp.inference.ep.settings import EpSettings, WidebandSettings
from unfolded_amp.inference.ep.state import Step, advance, change
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.ep.wide.extra import on_other_subcarriers
from unfolded_amp.inference.ep.wide.layer import GridBelief, GridLayer
from unfolded_amp.inference.ep.wide.objective import grid_loss
from unfolded_amp.inference.ep.wide.structure import measure_delay_structure
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import power
from unfolded_amp.numerics.unrolled import Unrolled

OPENING_SETTINGS = EpSettings()
LEARNING = 4  # layers in a row, in one step of training
# The change of Σ in one layer, relative to itself. Below it, the layers begin to fit interference.
SETTLED = 0.045

Record = TypeVar("Record")


class Start(NamedTuple):
    """A frame after EP."""

    problem: Problem
    units: Units
    narrow: Step[Belief]
    found: Found
    delays: Delays
    structure: Structure  # in delay

    def wide_problem(self) -> Problem:
        return self.problem._replace(delays=self.delays)


@dataclass
class AngleDelayEp(Propagation[GridBelief]):
    """If `isolated`, a gradient passes only to the next layer's means."""

    start: Start

    shortlist = SHORTLIST._replace(first_review=4, review_every=5)

    def init(self) -> Step[GridBelief]:
        state, size = self.start.narrow.state, self.start.delays.size
        flat = (state.variance / size)[..., None].expand(-1, -1, -1, size).flatten(2)
        state = state._replace(
            variance=flat, level=state.level / size, structure=self.start.structure
        )
        return self._first(state, self.start.narrow.cavity)

    def step(self, last: Step[GridBelief], index: int) -> Step[GridBelief]:
        problem, (state, cavity, reviewed) = self.problem, self.gaussian_step(last, index)
        before, seen = (_detached(state), _detached(cavity)) if self.isolated else (state, cavity)
        belief = self.layer(problem, before, seen, self.start.narrow.state.log_odds, index)
        state, pace = advance(problem, before, belief, cavity, last.pace)
        calm = index > 0 and change(before, state, cavity, problem) < SETTLED
        settled = calm and reviewed
        return Step(before.candidates, cavity, belief, state, pace, before.log_odds, calm, settled)


class GridNetwork(GridLayer, Unrolled):
    """Its methods are those of EP's `Network`, with the subcarriers' `indices` [1, P] too."""

    side_information = Network.side_information

    def __init__(self) -> None:
        super().__init__()
        self.ep = Network()

    def learned(self) -> nn.Module:
        """The parts that training changes."""
        return nn.ModuleDict({"prior": self.prior, "judge": self.judge})

    def solver(
        self, start: Start, settings: WidebandSettings, isolated: bool = False
    ) -> AngleDelayEp:
        problem, layer = start.wide_problem(), partial(self.run_layer, self)
        return AngleDelayEp(problem, layer, settings.iterations, settings.damping, isolated, start)

    def start(
        self,
        settings: WidebandSettings,
        received: Tensor,
        pilots: Tensor,
        indices: Tensor,
        **told: Tensor,
    ) -> Start:
        problem, units = prepare(settings, received, pilots, **told)
        narrow, found = self.ep.find(problem, OPENING_SETTINGS)
        slots = pilots.shape[-2]
        delays = Delays.over(indices[0], settings.band_limit(slots))
        structure = measure_delay_structure(narrow.cavity, delays, slots)
        return Start(problem, units, narrow, found, delays, structure)

    def unroll(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        start = self.start(settings, received, pilots, **told)
        for step, *_ in iterate(self.solver(start, settings), stop=False):
            by_bin = start.delays.synthesise(step.belief.amplitudes(step.cavity, start.delays))
            channel = to_everyone(by_bin, start.problem, start.units, step, received)
            yield Stage(channel, like(step.state.log_odds[None], received.real))

    def loss(
        self,
        settings: WidebandSettings,
        frame: Frame,
        weights: tuple[float, float],
        step: int,
        **told: Tensor,
    ) -> Tensor:
        random, count = torch.Generator().manual_seed(step), min(LEARNING, settings.iterations)
        place = torch.rand((), generator=random) ** 2  # the early layers do the most
        with torch.no_grad():
            start = self.start(settings, frame.received, frame.pilots, **told)
            course = iterate(self.solver(start, settings, isolated=True), stop=False)
            for _ in range(int(place * (settings.iterations - count + 1))):
                next(course)
        truth, slots = true_values(frame, start.problem, start.units), frame.pilots.shape[-2]
        terms = [
            grid_loss(next(course).state, truth, start.delays, slots, weights, random)
            for _ in range(count)
        ]
        return like(torch.stack(terms).mean(), frame.noise_variance)

    def estimate(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        start = self.start(settings, received, pilots, **told)
        problem, units, _, found, delays, structure = start
        _warn_of_scraps(delays, settings.band_limit(pilots.shape[-2]))
        step: Step[Belief | GridBelief] = start.narrow
        amplitudes = None
        if len(delays.bands) < len(delays.indices) and not structure.ruled_out():
            last, layers, _ = solve(self.solver(start, settings))
            means = last.belief.amplitudes(last.cavity, delays)
            by_bin, error = delays.synthesise(means), last.belief.error.mean()
            nmse = error / (error + power(by_bin).mean((0, 2)).sum())
            found = found._replace(layers=found.layers + layers)
            if nmse < found.nmse:
                problem, step, amplitudes = start.wide_problem(), last, means
                found = Found(by_bin, nmse, found.layers, layers > 1 and last.same_decisions())

        estimate = conclude(problem, units, step, found, settings, received, pilots)
        if settings.extra_indices is None or estimate.status == Status.DIVERGED:
            return estimate
        by_bin = on_other_subcarriers(settings.extra_indices, delays, found.channel, amplitudes)
        return estimate._replace(extra_channel=to_everyone(by_bin, problem, units, step, received))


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


def _detached(record: Record) -> Record:
    if isinstance(record, Tensor):
        return record.detach()  # type: ignore[return-value]
    return type(record)(*map(_detached, record))  # type: ignore[call-overload]
