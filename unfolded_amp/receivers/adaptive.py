"""Scheme 4 (Algorithm 3): collect slots until the estimate explains the signal."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from pydantic import PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.base import Receiver, checked, each_trial
from unfolded_amp.receivers.inputs import Array, as_batch, as_tensor, unbatch
from unfolded_amp.receivers.live import Part
from unfolded_amp.receivers.on_array import OnArray
from unfolded_amp.receivers.side_information import as_told
from unfolded_amp.receivers.turbo import Turbo, TurboSettings


class SlotSettings(Settings):
    first_slots: PositiveInt = 12  # G₀: no attempt is made on fewer, unless they are all there is
    max_slots: PositiveInt = 40

    @model_validator(mode="after")
    def _valid_slots(self) -> Any:
        return self._ordered("first_slots", "max_slots")


class AdaptiveReceiver(Receiver):
    """Tries one more slot at a time. Given whole frames, it uses as few slots as it can.

    The status is CONVERGED when the rule was met, and MAX_SLOTS when the slots ran out first,
    unless the last attempt diverged or met only, or mostly, noise.
    A subclass whose `attempt` takes side information as keywords names it in `side_information`.
    """

    settings: SlotSettings

    @abstractmethod
    def attempt(
        self, received: Tensor, pilots: Tensor, previous: Estimate | None
    ) -> tuple[Estimate, bool]:
        """The estimate for a batch of one, and whether it is good enough to stop.

        `previous` is the attempt on one slot fewer, if there was one.
        """

    def takes_any_size(self) -> bool:
        return True

    def slot_limit(self) -> int | None:
        return self.settings.max_slots

    def stream(
        self, *, gains: Array | None = None, noise_variance: Array | float | None = None
    ) -> "Stream":
        """Start a frame that arrives slot by slot."""
        return Stream(self, checked(self, gains, noise_variance))

    def estimate(self, received: Received, pilots: Pilots, **told: Tensor) -> Estimate:
        return each_trial(self._estimate_trial, received, pilots, **told)

    def _estimate_trial(self, received: Tensor, pilots: Tensor, **told: Tensor) -> Estimate:
        last = min(self.settings.max_slots, received.shape[-2])
        slots, estimate = min(self.settings.first_slots, last), None
        while True:
            heard = received[:, :, :slots], pilots[:, :, :slots]
            estimate, stop = self.decide(*heard, estimate, last, **told)
            if stop:
                return estimate
            slots += 1

    def decide(
        self, received: Tensor, pilots: Tensor, previous: Estimate | None, last: int, **told: Tensor
    ) -> tuple[Estimate, bool]:
        """One attempt with its status set, and whether to stop, given the last slot allowed."""
        estimate, stop = self._try(received, pilots, previous, last, told)
        return self.judged(estimate, received, pilots, told) if stop else estimate, stop

    def _try(
        self,
        received: Tensor,
        pilots: Tensor,
        previous: Estimate | None,
        last: int,
        told: Mapping[str, Tensor],
    ) -> tuple[Estimate, bool]:
        estimate, satisfied = self.attempt(received, pilots, previous, **told)
        if previous is not None:
            estimate = estimate._replace(iterations=estimate.iterations + previous.iterations)
        out_of_slots = received.shape[-2] >= last
        if estimate.status == Status.DIVERGED:
            return estimate, out_of_slots
        if estimate.status in (Status.ONLY_NOISE, Status.MOSTLY_NOISE):
            return estimate, satisfied or out_of_slots
        unmet = Status.MAX_SLOTS if out_of_slots else Status.MAX_ITERATIONS
        status = torch.full_like(estimate.status, Status.CONVERGED if satisfied else unmet)
        return estimate._replace(status=status), satisfied or out_of_slots


class Stream:
    """One frame, slot by slot. `estimate` is the latest, and None before `first_slots`."""

    def __init__(self, receiver: AdaptiveReceiver, given: Mapping[str, Any]) -> None:
        self._receiver, self._given = receiver, given
        self._told: dict[str, Tensor] = {}
        self._slots: list[tuple[Tensor, Tensor]] = []
        self._latest: Estimate | None = None
        self._attempt: tuple[Estimate, Part] | None = None  # the latest, on the live part
        self.done = False

    @property
    def estimate(self) -> Estimate | None:
        return self._latest and unbatch(self._latest, torch.Size())

    def feed(self, received: Array, pilots: Array) -> bool:
        """Add one slot, [P, M] and [P, K], and say whether the users may stop sending pilots."""
        if self.done:
            raise InputError("this stream has stopped: call stream() again for the next frame")
        received, pilots = as_tensor("received", received), as_tensor("pilots", pilots)
        if received.ndim != 2 or pilots.ndim not in (1, 2):
            shapes = f"{list(received.shape)} and {list(pilots.shape)}"
            raise InputError(f"a slot is [P, M] with pilots [P, K], not {shapes}")
        slot = as_batch(received.unsqueeze(-2), pilots.unsqueeze(-2))[:2]
        if self._slots and [part.shape for part in slot] != [p.shape for p in self._slots[0]]:
            raise InputError("this slot differs from the first in P, M or K")
        self._told = as_told(self._given, *slot, torch.Size())
        self._slots.append(slot)

        if len(self._slots) >= self._receiver.settings.first_slots:
            received, pilots = (torch.cat(parts, -2) for parts in zip(*self._slots, strict=True))
            self._latest = self._receiver._on_live_parts(self._decide, received, pilots)
        return self.done

    def _decide(self, received: Tensor, pilots: Tensor, part: Part) -> Estimate:
        previous, before = self._attempt or (None, part)
        same = {
            name: torch.equal(*both)
            for name, *both in zip(Part._fields[1:], part[1:], before[1:], strict=True)
        }
        if previous is None or not all(same.values()):  # or else the new slot was blank
            goes_on = same["subcarriers"] and same["antennas"] and same["users"]
            settings, told = self._receiver.settings, self._receiver.told_of_part(self._told, part)
            previous, stop = self._receiver.decide(
                received, pilots, previous if goes_on else None, settings.max_slots, **told
            )
            self.done = stop and len(part.slots) >= settings.first_slots
        self._attempt = previous, part
        return previous


class AdaptiveSettings(TurboSettings, SlotSettings):
    residual_ratio: PositiveFloat = 1.45  # ε, per entry and over the noise variance
    noise_variance: PositiveFloat | None = None  # in the caller's units, if it is known
    # Otherwise Turbo estimates it, and may mistake missed users for noise. So its estimate
    # is believed only down to this SNR.
    min_snr_db: float = 20.0
    warm_start: bool = False  # a shortcut: keep the users found with one slot fewer


class Adaptive(AdaptiveReceiver, OnArray):
    """Scheme 4: runs Turbo afresh on each G until the residual is about as small as the noise.

    Model: Turbo's.
    Assumes: what Turbo does, and an SNR above `min_snr_db` unless it is given `noise_variance`.
    Settings: `AdaptiveSettings`; Turbo's, `first_slots`, `max_slots` and the stopping rule's.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
        Its `slots` says how many of the G it used. `stream()` takes them one by one.
    """

    Settings = AdaptiveSettings
    settings: AdaptiveSettings
    estimates_by_angle = True

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.turbo = Turbo(**self.settings.model_dump(include=set(TurboSettings.model_fields)))

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | self.turbo.current_settings()

    def side_information(self) -> dict[str, bool]:
        return {"noise_variance": False} if self.settings.noise_variance is None else {}

    def attempt(
        self,
        received: Tensor,
        pilots: Tensor,
        previous: Estimate | None,
        noise_variance: Tensor | None = None,
    ) -> tuple[Estimate, bool]:
        settings = self.settings
        if settings.warm_start and previous is not None:
            estimate = self.turbo.estimate_from(previous, received, pilots)
        else:
            estimate = self.turbo.estimate(received, pilots)
        ceiling = power(received).mean() / (1 + 10 ** (settings.min_snr_db / 10))
        noise = settings.noise_variance or ceiling.clamp(max=estimate.noise_variance)
        noise = noise if noise_variance is None else noise_variance.mean()
        residual = power(received - pilots @ estimate.channel).mean()
        return estimate, bool(residual <= settings.residual_ratio * noise)
