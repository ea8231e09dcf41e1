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
from unfolded_amp.inference.radio.model import Radio
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.replay import uncut
from unfolded_amp.numerics.signals import power
from unfolded_amp.numerics.unrolled import Unrolled

OPENING_SETTINGS = EpSettings()
LEARNING = 4  # layers in a row, in one step of training
# The change of Σ in one layer, relative to itself. Below it, the layers begin to fit interference.
SETTLED = 0.045

Record = TypeVar("Record")


class Start(NamedTuple):
    """A frame after EP."""

    units: Units
    found: Solution
    delays: Delays
    structure: Structure  # in delay

    @property
    def narrow(self) -> Step[Belief]:
        return self.found.last.step

    def wide_radio(self) -> Radio:
        radio = self.found.last.radio
        return radio._replace(heard=radio.heard._replace(delays=self.delays))

    def as_corrected(self) -> tuple[Problem, Units]:
        radio = self.wide_radio()
        return radio.problem(), self.units.corrected(radio)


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
        calm = (change(before, state, cavity, problem) < SETTLED) & (index > 0)
        settled = calm & reviewed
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
        self, problem: Problem, start: Start, settings: WidebandSettings, isolated: bool = False
    ) -> AngleDelayEp:
        layer = partial(self.run_layer, self)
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
        (found,), slots = self.ep.find(problem, OPENING_SETTINGS), pilots.shape[-2]
        delays = Delays.over(indices[0], settings.band_limit(slots))
        structure = measure_delay_structure(found.last.step.cavity, delays, slots)
        return Start(units, found, delays, structure)

    def unroll(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Iterator[Stage]:
        start = self.start(settings, received, pilots, **told)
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
        random, count = torch.Generator().manual_seed(step), min(LEARNING, settings.iterations)
        place = torch.rand((), generator=random) ** 2  # the early layers do the most
        with torch.no_grad():
            start = self.start(settings, frame.received, frame.pilots, **told)
            problem, units = start.as_corrected()
            course = iterate(self.solver(problem, start, settings, isolated=True), stop=False)
            for _ in range(int(place * (settings.iterations - count + 1))):
                next(course)
        truth, slots = true_values(frame, problem, units), frame.pilots.shape[-2]
        terms = [
            grid_loss(next(course).state, truth, start.delays, slots, weights, random)
            for _ in range(count)
        ]
        return like(torch.stack(terms).mean(), frame.noise_variance)

    def estimate(
        self, settings: WidebandSettings, received: Tensor, pilots: Tensor, **told: Tensor
    ) -> Estimate:
        start = uncut(partial(self.start, settings, received, pilots, **told))
        units, found, delays, structure = start
        _warn_of_scraps(delays, settings.band_limit(pilots.shape[-2]))
        amplitudes = None
        if len(delays.bands) < len(delays.indices) and not structure.ruled_out():
            ep = partial(self.solver, start=start, settings=settings)
            last, layers, _ = solve_further(ep, start.wide_radio())
            step = last.step
            means = step.belief.amplitudes(step.cavity, delays)
            by_bin, error = delays.synthesise(means), step.belief.error.mean()
            nmse = error / (error + power(by_bin).mean((0, 2)).sum())
            found = found._replace(layers=found.layers + layers)
            wide = Solution(last, by_bin, nmse, found.layers, layers > 1 and step.same_decisions())
            if wide.expected_nmse() < found.expected_nmse():
                found, amplitudes = wide, means

        estimate = conclude([found], [units], settings, received, pilots)
        if settings.extra_indices is None or estimate.status == Status.DIVERGED:
            return estimate
        radio, problem, step = found.last
        by_bin = on_other_subcarriers(settings.extra_indices, delays, found.channel, amplitudes)
        extra = to_everyone(by_bin, problem, units.corrected(radio), step, received)
        return estimate._replace(extra_channel=extra)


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
