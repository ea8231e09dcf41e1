"""EP's first network, which stored checkpoints hold. It takes no side information."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.driver import RUNNING, Solver, iterate
from unfolded_amp.inference.ep.first.evidence import State
from unfolded_amp.inference.ep.first.gaussian import GaussianModel
from unfolded_amp.inference.ep.first.layer import EpLayer, Step, initial_state
from unfolded_amp.inference.ep.first.objective import Truth, layer_loss
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.numerics.replay import last_step
from unfolded_amp.numerics.signals import normalise, power, to_angular, to_antennas
from unfolded_amp.numerics.unrolled import Unrolled

SILENT_LOG_ODDS = -30.0
# With many entries a user, the last layers are too sure. This scale suits P M = 512.
LOG_ODDS_SCALE = 0.6


@dataclass
class FirstEp(Solver[Step]):
    model: GaussianModel
    layer: Callable[..., Step]
    max_steps: int

    def init(self) -> Step:
        nothing: Any = None
        return Step(initial_state(self.model), nothing, nothing, nothing)

    def step(self, last: Step, index: int) -> Step:
        return self.layer(self.model, last.state, index)

    def terminate(self, before: Step, after: Step) -> Status:
        return RUNNING  # it was trained for a fixed depth


class FirstNetwork(EpLayer, Unrolled):
    """Its methods take one frame with a batch axis, as those of `Network` do."""

    side_information = ()

    def steps(
        self, model: GaussianModel, settings: EpSettings, isolated: bool = False
    ) -> Iterator[Step]:
        layer = partial(self.run_layer, partial(self, damping=settings.damping, isolated=isolated))
        return (run.state for run in iterate(FirstEp(model, layer, settings.iterations)))

    def unroll(self, settings: EpSettings, received: Tensor, pilots: Tensor) -> Iterator[Stage]:
        model, unit, _ = _prepare(received, pilots, settings)
        for step in self.steps(model, settings):
            yield Stage(
                to_antennas(step.state.channel(), settings.array) * unit, step.state.log_odds
            )

    def loss(
        self, settings: EpSettings, frame: Frame, weights: tuple[float, float], step: int
    ) -> Tensor:
        model, unit, signal_unit = _prepare(frame.received, frame.pilots, settings)
        truth = Truth(
            powers=power(to_angular(frame.channel / unit, settings.array)).mean(1),
            active=frame.active,
            noise_variance=frame.noise_variance.mean(-1) / signal_unit.flatten() ** 2,
        )
        slots, layers = frame.received.shape[-2], settings.iterations
        steps, terms = self.steps(model, settings, isolated=True), []
        for index in range(layers):
            learning = index == layers - 1 or (step + index) % 2 == 0
            with torch.set_grad_enabled(learning):
                taken = next(steps)
            if learning:
                terms.append(layer_loss(taken, truth, slots, *weights))
        return torch.stack(terms).mean()

    def estimate(self, settings: EpSettings, received: Tensor, pilots: Tensor) -> Estimate:
        model, channel_unit, signal_unit = _prepare(received, pilots, settings)
        before, step = last_step(lambda: pairwise(chain([None], self.steps(model, settings))))
        assert step is not None
        decisions = [each.state.log_odds > 0 for each in (before, step) if each]
        state = _polished(model, step.state)
        channel = state.channel().to(received.dtype)
        sound = channel.isfinite().flatten(1).all(1) & state.log_odds.isfinite().all(1)
        # No pilot or no signal is no evidence, and the network has never met it.
        heard = (pilots != 0).any(2).any(1) & ((received != 0).flatten(1).any(1) & sound)[:, None]
        entries = received.shape[1] * received.shape[3]
        scale = min((settings.log_odds_scale or LOG_ODDS_SCALE) * (512 / entries) ** 0.25, 1)
        log_odds = (scale * state.log_odds).where(heard, SILENT_LOG_ODDS)
        channel = channel.where(heard[:, None, :, None], 0)
        doubt = (
            (state.variance * state.unexplained().mean(1)).where(heard[..., None], 0).sum((1, 2))
        )
        predicted = (doubt + 1e-30) / (doubt + power(channel).mean(1).sum((1, 2)) + 1e-30)

        active = log_odds.sigmoid() > settings.belief_threshold
        settled = (decisions[0] == decisions[-1]).all(1) & (len(decisions) > 1)
        status = torch.where(settled, Status.CONVERGED, Status.MAX_ITERATIONS)
        return Estimate(
            active=active,
            score=log_odds,
            channel=to_antennas(channel, settings.array) * channel_unit,
            slots=torch.full_like(status, received.shape[-2]),
            status=status.where(sound, Status.DIVERGED),
            iterations=torch.full_like(status, settings.iterations),
            detections={},
            noise_variance=state.noise_variance.flatten().where(sound, 1)
            * signal_unit.flatten() ** 2,
            probability=log_odds.sigmoid(),
            predicted_nmse_db=10 * predicted.log10().to(log_odds),
        )


def _polished(model: GaussianModel, state: State) -> State:
    """The last solve again in double precision: single cannot resolve a small 1 - q v."""
    if model.pilots.is_mps:  # which has no other
        return state
    exact = GaussianModel(model.received.to(torch.complex128), model.pilots.to(torch.complex128))
    posterior = exact.posterior(state.variance.double(), state.noise_variance.double())
    return state._replace(posterior=posterior)


def _prepare(
    received: Tensor, pilots: Tensor, settings: EpSettings
) -> tuple[GaussianModel, Tensor, Tensor]:
    """The angular problem at unit power, and the units of its channel and of its signal."""
    (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
    model = GaussianModel(to_angular(received, settings.array), pilots)
    return model, signal_unit / pilot_unit, signal_unit
