"""Expectation propagation over angle and delay, on a fixed or an adaptive pilot length."""

import math
from collections.abc import Iterator
from typing import ClassVar

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from unfolded_amp.core.estimate import Estimate, Stage
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.delays import OVERSAMPLING, Delays
from unfolded_amp.inference.ep.settings import BandSettings, WidebandSettings
from unfolded_amp.inference.ep.wide.network import GridNetwork, with_no_extra_channel
from unfolded_amp.inference.ep.wide.paths import path_powers
from unfolded_amp.inference.gaussian import MIN_NOISE, posterior
from unfolded_amp.numerics.precision import in_double, like
from unfolded_amp.numerics.signals import even_noise, normalise
from unfolded_amp.receivers.base import in_batches
from unfolded_amp.receivers.ep import AdaptiveEp, AdaptiveEpSettings, Ep, load_fused_kernels
from unfolded_amp.receivers.losses import Loss
from unfolded_amp.receivers.on_band import OnBand
from unfolded_amp.receivers.oracles import Oracle
from unfolded_amp.receivers.weights import fill, tensors_of, weights_of

# The shares of the training frames whose subcarriers are out of order, and that have gaps.
SHUFFLED, WITH_GAPS = 0.08, 0.1
ORACLE_OVERSAMPLING = 8


class Wideband(OnBand, Ep):
    """EP, and then EP over angle and delay, where each subcarrier is worth about a slot.

    Model: a user's channel in an angular bin is a sum of CN(0, v) paths on a grid of delays.
        A network sets each v from the evidence. If the frame shows no structure in delay, the
        estimate is EP's.
    Assumes: what EP does, and evenly spaced subcarriers unless it has `subcarrier_indices`.
        It needs no delay spread.
    Settings: `WidebandSettings`; EP's, `subcarrier_indices`, `extra_indices`, `largest_system`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
        Its `extra_channel` is [..., E, K, M], for E `extra_indices`.
    """

    Settings = WidebandSettings
    settings: WidebandSettings

    def _network(self) -> nn.Module:
        settings, tensors = self.settings, tensors_of(self.settings.weights, "wideband")
        network = GridNetwork(empty=tensors is None or "prior.empty.of_atom.bias" in tensors)
        own, ep = (dict(each.named_parameters()) for each in (network.learned(), network.ep))
        fill(own, tensors)
        fill(ep, tensors_of(settings.ep_weights, "ep", "ep_weights"))
        network.requires_grad_(False).learned().requires_grad_(settings.learn)
        return network

    def _weights(self) -> dict[str, str]:
        own, ep = (dict(each.named_parameters()) for each in (self.layer.learned(), self.layer.ep))
        return {"weights": weights_of("wideband", own), "ep_weights": weights_of("ep", ep)}

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        extra = 64 * len(self.settings.extra_indices or ()) * users * antennas
        size = subcarriers, slots, users, antennas
        return self.memory_in_delay(*size, OVERSAMPLING) + extra + super().memory(*size)

    def load_kernels(self) -> None:
        super().load_kernels()
        if self.settings.fused:
            load_fused_kernels(Wideband)

    def unroll(self, received: Received, pilots: Pilots, **told: Tensor) -> Iterator[Stage]:
        indices = self.indices(received.shape[1]).expand(len(received), -1)
        return super().unroll(received, pilots, indices=indices, **told)

    def training_loss(self, frame: Frame, weights: Loss, step: int, **told: Tensor) -> Tensor:
        count, subcarriers = frame.received.shape[:2]
        kept, places = _varied(subcarriers, torch.Generator().manual_seed(step))
        frame = Frame(*(each if each is frame.active else each[:, kept] for each in frame))
        told = {name: each if name == "gains" else each[:, kept] for name, each in told.items()}
        indices = self.indices(subcarriers)[places].expand(count, -1)
        return super().training_loss(frame, weights, step, indices=indices, **told)

    def estimate(
        self,
        received: Received,
        pilots: Pilots,
        gains: Tensor | None = None,
        noise_variance: Tensor | None = None,
        indices: Tensor | None = None,
    ) -> Estimate:
        indices = self.indices(received.shape[1]) if indices is None else indices
        told = {"gains": gains, "noise_variance": noise_variance}
        size = self.frames_at_once(received, pilots, self._is_fused(received, pilots))
        # The Gaussian step's kernels take a frame at a time, so each thread needs its own frames.
        size = min(size, math.ceil(len(received) / torch.get_num_threads()))
        indices = indices.expand(len(received), -1)
        return in_batches(self._estimate, size, received, pilots, indices=indices, **told)

    def _estimate(self, received: Tensor, pilots: Tensor, **told: Tensor) -> Estimate:
        estimate, wanted = super()._estimate(received, pilots, **told), self.settings.extra_indices
        if wanted is None or estimate.extra_channel is not None:
            return estimate
        return with_no_extra_channel(estimate, len(wanted))


def _varied(count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """The subcarriers that a training frame keeps, and where the receiver takes them to lie."""
    chance, share = torch.rand(2, generator=random).tolist()
    order, usual = torch.randperm(count, generator=random), torch.arange(count)
    if chance > 1 - WITH_GAPS:
        kept = order[: max(round(count * (0.4 + 0.6 * share)), 2)].sort().values
        return kept, kept
    return order if chance < SHUFFLED else usual, usual


class AdaptiveWidebandSettings(WidebandSettings, AdaptiveEpSettings):
    first_slots: PositiveInt = 1


class AdaptiveWideband(OnBand, AdaptiveEp):
    """`Wideband` on one more slot at a time, until it predicts that both targets are met.

    Model: that of `Wideband`.
    Assumes: what it does.
    Settings: `AdaptiveWidebandSettings`; its own, the two targets, `first_slots` and `max_slots`.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
        Its `slots` says how many of the G it used. `stream()` takes them one by one.
    """

    Settings = AdaptiveWidebandSettings
    settings: AdaptiveWidebandSettings
    Fixed: ClassVar[type[Ep]] = Wideband

    def estimate(self, received: Received, pilots: Pilots, **told: Tensor) -> Estimate:
        indices = told["indices"] if "indices" in told else self.indices(received.shape[1])
        return super().estimate(
            received, pilots, **told | {"indices": indices.expand(len(received), -1)}
        )


class OracleWidebandSettings(BandSettings):
    largest_system: PositiveInt = 384


class OracleWideband(OnBand, Oracle):
    """LMMSE over angle and delay.

    Model: each (user, angular bin, delay) is an independent Gaussian path.
    Assumes: it knows the noise and those paths' powers. They come from a sparse fit to the true
        channel, on a grid of eight delays for each subcarrier.
    Settings: `array`, `subcarrier_indices` and `largest_system`.
    Shapes: [..., P, G, M], [..., P, G, K] and a `Frame` in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = OracleWidebandSettings
    settings: OracleWidebandSettings
    needs = ("active", "channel", "noise_variance")

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        size = subcarriers, slots, users, antennas
        return self.memory_in_delay(*size, ORACLE_OVERSAMPLING) // 2 + super().memory(*size)

    def channels(self, received: Tensor, pilots: Tensor, truth: dict[str, Tensor]) -> Tensor:
        limit = self.settings.band_limit(pilots.shape[1])
        delays = Delays.over(truth["indices"], limit, ORACLE_OVERSAMPLING)
        signal, known, noise = even_noise(
            *map(in_double, (received, pilots, truth["noise_variance"]))
        )
        (signal, heard), (known, sent) = normalise(signal), normalise(known)
        true = self.to_angular(in_double(truth["channel"])) * (sent / heard)
        variance = path_powers(true, delays).flatten(1)[:, None]
        noise = (noise / heard.flatten() ** 2).clamp_min(MIN_NOISE)
        solved = posterior(self.to_angular(signal), known, variance, noise, delays)
        means = (solved.correlation[..., 0] * variance)[:, :, 0].unflatten(-1, (-1, delays.size))
        return like(self.to_antennas(delays.synthesise(means)) * (heard / sent), received)
