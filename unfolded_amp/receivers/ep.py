"""Expectation propagation with a learned prior, on a fixed or an adaptive number of slots."""

from collections import deque
from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import Annotated, Any

import torch
import yaml
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.settings import Probability, Settings
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.ep.evidence import State
from unfolded_amp.ep.gaussian import KEPT_OUTER_PRODUCTS, GaussianModel
from unfolded_amp.ep.layer import EpLayer, Step, initial_state
from unfolded_amp.ep.objective import Truth, layer_loss
from unfolded_amp.numerics.signals import normalise, power, to_angular, to_antennas
from unfolded_amp.numerics.unrolled import Unrolled
from unfolded_amp.receivers.adaptive import AdaptiveReceiver, SlotSettings
from unfolded_amp.receivers.base import Receiver, each_trial
from unfolded_amp.receivers.losses import Loss

SILENT_LOG_ODDS = -30.0


@cache
def shipped_weights() -> str:
    text = resources.files("unfolded_amp.ep").joinpath("shipped.yaml").read_text(encoding="utf-8")
    return str(yaml.safe_load(text)["weights"])


class EpSettings(Settings):
    iterations: PositiveInt = 20
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.5
    belief_threshold: Probability = 0.5
    # With many entries a user, the last layers are too sure. This scale suits the shipped weights
    # at P M = 512. It rises to 1 by P M = 64, and changes no decision at the default threshold.
    log_odds_scale: PositiveFloat = 0.6
    weights: str = "shipped"  # or "untrained", or the text that training wrote
    learn: bool = False


class Ep(Receiver, Unrolled):
    """Expectation propagation: solves each bin's G x G system exactly, and learns the prior.

    Model: each (user, angular bin) is CN(0, v) on all subcarriers. A network sets v from the
        evidence, and gives `probability`, whose log-odds are `score`.
    Assumes: a uniform linear array, and a cell like those that it was trained on. It is told
        neither Ka, nor the noise, nor the channel model.
    Settings: `EpSettings`; chiefly `iterations`, `belief_threshold` and `weights`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = EpSettings
    settings: EpSettings

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # The same start each time, and none of the user's draws.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.layer = EpLayer(self.settings.damping)
        if (weights := self.settings.weights) != "untrained":
            self.layer.prior.decode(shipped_weights() if weights == "shipped" else weights)
        self.requires_grad_(self.settings.learn)

    def takes_any_size(self) -> bool:
        return True

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | {"weights": self.layer.prior.encode(), "learn": False}

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        outer = min(subcarriers * slots**2 * users, KEPT_OUTER_PRODUCTS)
        systems = subcarriers * antennas * slots**2
        own = 8 * outer + 48 * systems + 400 * users * antennas
        return own + super().memory(subcarriers, slots, users, antennas)

    def prepare(self, received: Tensor, pilots: Tensor) -> tuple[GaussianModel, Tensor, Tensor]:
        """The angular problem at unit power, and the units of its channel and of its signal."""
        (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
        return GaussianModel(to_angular(received), pilots), signal_unit / pilot_unit, signal_unit

    def steps(self, model: GaussianModel, isolated: bool = False) -> Iterator[Step]:
        state = initial_state(model)
        for index in range(self.settings.iterations):
            step = self.run_layer(self.layer, model, state, index, isolated)
            state = step.state
            yield step

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        model, unit, _ = self.prepare(received, pilots)
        for step in self.steps(model):
            yield Stage(to_antennas(step.state.channel()) * unit, step.state.log_odds)

    def training_loss(self, frame: Frame, weights: Loss, step: int) -> Tensor:
        """No gradient crosses a layer, and half the layers take part, which keeps a step cheap."""
        model, unit, signal_unit = self.prepare(frame.received, frame.pilots)
        truth = Truth(
            powers=power(to_angular(frame.channel / unit)).mean(1),
            active=frame.active,
            noise_variance=frame.noise_variance.mean(-1) / signal_unit.flatten() ** 2,
        )
        slots, layers = frame.received.shape[-2], self.settings.iterations
        steps, terms = self.steps(model, isolated=True), []
        for index in range(layers):
            learning = index == layers - 1 or (step + index) % 2 == 0
            with torch.set_grad_enabled(learning):
                taken = next(steps)
            if learning:
                terms.append(layer_loss(taken, truth, slots, weights.channel, weights.detection))
        return torch.stack(terms).mean()

    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        if received.is_cpu:  # a frame at a time stays in cache
            return each_trial(self._estimate, received, pilots)
        return self._estimate(received, pilots)

    def _estimate(self, received: Tensor, pilots: Tensor) -> Estimate:
        model, channel_unit, signal_unit = self.prepare(received, pilots)
        decisions: deque[Tensor] = deque(maxlen=2)
        for step in self.steps(model):
            decisions.append(step.state.log_odds > 0)
        state = _polished(model, step.state)
        channel = state.channel().to(received.dtype)
        sound = channel.isfinite().flatten(1).all(1) & state.log_odds.isfinite().all(1)
        # No pilot or no signal is no evidence, and the network has never met it.
        heard = (pilots != 0).any(2).any(1) & ((received != 0).flatten(1).any(1) & sound)[:, None]
        entries = received.shape[1] * received.shape[3]
        scale = min(self.settings.log_odds_scale * (512 / entries) ** 0.25, 1)
        log_odds = (scale * state.log_odds).where(heard, SILENT_LOG_ODDS)
        channel = channel.where(heard[:, None, :, None], 0)
        doubt = (
            (state.variance * state.unexplained().mean(1)).where(heard[..., None], 0).sum((1, 2))
        )
        predicted = (doubt + 1e-30) / (doubt + power(channel).mean(1).sum((1, 2)) + 1e-30)

        active = log_odds.sigmoid() > self.settings.belief_threshold
        settled = (decisions[0] == decisions[-1]).all(1) & (len(decisions) > 1)
        status = torch.where(settled, Status.CONVERGED, Status.MAX_ITERATIONS)
        return Estimate(
            active=active,
            score=log_odds,
            channel=to_antennas(channel) * channel_unit,
            slots=torch.full_like(status, received.shape[-2]),
            status=status.where(sound, Status.DIVERGED),
            iterations=torch.full_like(status, self.settings.iterations),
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


class AdaptiveEpSettings(EpSettings, SlotSettings):
    first_slots: PositiveInt = 6
    target_nmse_db: float = -15.0
    target_pe: Probability = 1e-3


class AdaptiveEp(AdaptiveReceiver):
    """EP on one more slot at a time, until its posterior predicts that both targets are met.

    Model: EP's. A residual test cannot serve here: with few slots, the fit is always exact.
    Assumes: what EP does.
    Settings: `AdaptiveEpSettings`; EP's, the two targets, `first_slots` and `max_slots`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
        Its `slots` says how many of the G it used. `stream()` takes them one by one.
    """

    Settings = AdaptiveEpSettings
    settings: AdaptiveEpSettings

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.ep = Ep(**self.settings.model_dump(include=set(EpSettings.model_fields)))

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | self.ep.current_settings()

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        return self.ep.memory(subcarriers, min(slots, self.settings.max_slots), users, antennas)

    def attempt(
        self, received: Tensor, pilots: Tensor, previous: Estimate | None
    ) -> tuple[Estimate, bool]:
        estimate = self.ep.estimate(received, pilots)
        expected_pe = torch.where(estimate.active, -estimate.score, estimate.score).sigmoid().mean()
        nmse_db = estimate.predicted_nmse_db
        # A frame with nobody in it has no channel to get right.
        accurate = not estimate.active.any() or (
            nmse_db is not None and nmse_db <= self.settings.target_nmse_db
        )
        return estimate, bool(accurate and expected_pe <= self.settings.target_pe)
