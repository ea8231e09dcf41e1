"""Expectation propagation with a learned prior, on a fixed or an adaptive pilot length."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from typing import Any, ClassVar

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.faults import no_faults
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.settings import Probability
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.covariance import load_kernel
from unfolded_amp.inference.ep.first.network import FirstNetwork
from unfolded_amp.inference.ep.frames import silence
from unfolded_amp.inference.ep.network import Network
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.products import PASSING_ENTRIES
from unfolded_amp.inference.sampling import load_sampler
from unfolded_amp.numerics.fusing import fusable, fusing
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.numerics.replay import is_replaying
from unfolded_amp.receivers.adaptive import AdaptiveReceiver, SlotSettings
from unfolded_amp.receivers.base import Receiver, each_trial, even_parts, in_batches
from unfolded_amp.receivers.losses import Loss
from unfolded_amp.receivers.on_array import OnArray
from unfolded_amp.receivers.side_information import of_trials
from unfolded_amp.receivers.weights import fill, tensors_of, weights_of

# P M G³, beyond which a frame is quicker alone: it is then solved in the span of its few users.
LONG_PILOTS = 2**23


class Ep(OnArray):
    """Expectation propagation: solves each G x G system exactly, and learns the prior.

    Model: each (user, angular bin) is CN(0, v) on all subcarriers. A network sets v from the
        evidence, alike in all bins unless the frame shows structure in angle. It also gives
        `probability`, whose log-odds are `score`.
    Assumes: white noise, and the `array`. It needs neither Ka, nor the channel model, nor the
        `gains` and the `noise_variance`, but uses the last two if they are known.
    Settings: `EpSettings`; chiefly `array`, `iterations`, `belief_threshold` and `weights`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = EpSettings
    settings: EpSettings
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 1e-4, "detection": 1.5}

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        with seeded():
            self.layer: Any = self._network()

    def _network(self) -> nn.Module:
        tensors = tensors_of(self.settings.weights, "ep")
        network = FirstNetwork() if tensors and "prior.embed_bin.bias" in tensors else Network()
        fill(dict(network.named_parameters()), tensors)
        return network.requires_grad_(self.settings.learn)

    def takes_any_size(self) -> bool:
        return True

    def side_information(self) -> dict[str, bool]:
        usable = super().side_information()
        return {name: usable[name] for name in self.layer.side_information if name in usable}

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | self._weights() | {"learn": False}

    def for_training(self, frame: Frame) -> Receiver:
        return self.with_settings(learn=True)

    def _weights(self) -> dict[str, str]:
        return {"weights": weights_of("ep", dict(self.layer.named_parameters()))}

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        outer = min(subcarriers * slots**2 * users, 4 * PASSING_ENTRIES)
        own = 16 * outer + 96 * antennas * slots**2 + 900 * users * antennas
        return own + super().memory(subcarriers, slots, users, antennas)

    def load_kernels(self) -> None:
        load_kernel()
        load_sampler()
        if self.settings.fused:
            load_fused_kernels(Ep)

    def unroll(self, received: Received, pilots: Pilots, **told: Tensor) -> Iterator[Stage]:
        trials = [
            self.layer.unroll(self.settings, received[b], pilots[b], **of_trials(told, b))
            for b in even_parts(len(received), 1)
        ]
        for stages in zip(*trials, strict=True):
            yield Stage(*map(torch.cat, zip(*stages, strict=True)))

    def training_loss(self, frame: Frame, weights: Loss, step: int, **told: Tensor) -> Tensor:
        def losses(part: slice) -> Tensor:
            own, terms = Frame(*(x[part] for x in frame)), (weights.channel, weights.detection)
            return self.layer.loss(self.settings, own, terms, step, **of_trials(told, part))

        size = self.frames_at_once(frame.received, frame.pilots)
        return torch.hstack(list(map(losses, even_parts(len(frame.received), size)))).mean()

    def frames_at_once(self, received: Tensor, pilots: Tensor, fused: bool = False) -> int:
        long = fused and received[0].numel() * received.shape[-2] ** 2 > LONG_PILOTS
        together = not (isinstance(self.layer, FirstNetwork) or long or is_replaying())
        return super().frames_at_once(received, pilots, fused) if together else 1

    def estimate(
        self,
        received: Received,
        pilots: Pilots,
        gains: Tensor | None = None,
        noise_variance: Tensor | None = None,
    ) -> Estimate:
        size = self.frames_at_once(received, pilots, self._is_fused(received, pilots))
        told = {"gains": gains, "noise_variance": noise_variance}
        return in_batches(self._estimate, size, received, pilots, **told)

    def _is_fused(self, received: Tensor, *others: Tensor) -> bool:
        return self.settings.fused and fusable(received, (*others, *self.parameters()))

    def _estimate(self, received: Tensor, pilots: Tensor, **told: Tensor) -> Estimate:
        if not (received.flatten(1).any(1) & pilots.flatten(1).any(1)).all():
            if len(received) > 1:
                return each_trial(self._estimate, received, pilots, **told)
            return silence(received, pilots, Status.CONVERGED)
        fused = self._is_fused(received, pilots, *told.values())
        # Inference mode spares each of the many small calls its bookkeeping.
        with fusing(fused), torch.inference_mode() if fused else nullcontext():
            estimate: Estimate = self.layer.estimate(self.settings, received, pilots, **told)
        estimate = estimate.map(torch.clone)
        return estimate._replace(faults=estimate.faults or no_faults(received, pilots))


@cache
def load_fused_kernels(kind: type[Ep]) -> None:
    """By a frame so small that it can rule nothing out, and so meets every one of them."""
    random = torch.Generator().manual_seed(0)
    received, pilots = torch.randn(2, 1, 4, 2, 4, dtype=torch.complex64, generator=random)
    kind(iterations=1).estimate(received, pilots)


class AdaptiveEpSettings(EpSettings, SlotSettings):
    first_slots: PositiveInt = 6
    target_nmse_db: float = -15.0
    target_pe: Probability = 1e-3


class AdaptiveEp(AdaptiveReceiver, OnArray):
    """EP on one more slot at a time, until its posterior predicts that both targets are met.

    Model: EP's. A residual test cannot serve here: with few slots, the fit is always exact.
    Assumes: what EP does.
    Settings: `AdaptiveEpSettings`; EP's, the two targets, `first_slots` and `max_slots`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
        Its `slots` says how many of the G it used. `stream()` takes them one by one.
    """

    Settings = AdaptiveEpSettings
    settings: AdaptiveEpSettings
    Fixed: ClassVar[type[Ep]] = Ep  # what it runs on each G

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        own = set(self.Fixed.Settings.model_fields)
        self.ep = self.Fixed(**self.settings.model_dump(include=own))

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | self.ep.current_settings()

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        last = min(slots, self.settings.max_slots)
        tried = range(min(self.settings.first_slots, last), last + 1)
        return max(self.ep.memory(subcarriers, each, users, antennas) for each in tried)

    def side_information(self) -> dict[str, bool]:
        return self.ep.side_information()

    def load_kernels(self) -> None:
        self.ep.load_kernels()

    def _estimate_trial(self, received: Tensor, pilots: Tensor, **told: Tensor) -> Estimate:
        estimate, whole = (
            super()._estimate_trial(received, pilots, **told),
            no_faults(received, pilots),
        )
        for name, found in (estimate.faults or {}).items():  # the slots left unused have none
            whole[name].view(-1)[: found.numel()] = found.flatten()
        return estimate._replace(faults=whole)

    def attempt(
        self, received: Tensor, pilots: Tensor, previous: Estimate | None, **told: Tensor
    ) -> tuple[Estimate, bool]:
        estimate = self.ep.estimate(received, pilots, **told)
        expected_pe = torch.where(estimate.active, -estimate.score, estimate.score).sigmoid().mean()
        nmse_db = estimate.predicted_nmse_db
        # A frame with nobody in it has no channel to get right.
        accurate = not estimate.active.any() or (
            nmse_db is not None and nmse_db <= self.settings.target_nmse_db
        )
        trusted = estimate.status != Status.UNEXPLAINED
        return estimate, bool(trusted and accurate and expected_pe <= self.settings.target_pe)
