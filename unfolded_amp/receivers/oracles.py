"""Genie-aided bounds, which see the truth. No other receiver does."""

from abc import abstractmethod
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.array import ArraySettings
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.linear import least_squares, lmmse
from unfolded_amp.numerics.precision import in_double
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.base import Receiver, checked
from unfolded_amp.receivers.inputs import Array, as_batch, as_tensor, is_plain, unbatch
from unfolded_amp.receivers.live import Part
from unfolded_amp.receivers.on_array import OnArray


class Oracle(Receiver):
    """Called as `oracle(received, pilots, truth)`, where `truth` has the fields of a `Frame`."""

    needs: tuple[str, ...] = ("active",)

    @abstractmethod
    def channels(self, received: Tensor, pilots: Tensor, truth: dict[str, Tensor]) -> Tensor:
        """[P, Ka, M] for one frame, given the pilots and the truth of the active users alone."""

    def forward(
        self,
        received: Array,
        pilots: Array,
        truth: Any = None,
        *,
        gains: Array | None = None,
        noise_variance: Array | float | None = None,
    ) -> Estimate:
        checked(self, gains, noise_variance)
        plain = is_plain(received)
        received, pilots, batch = as_batch(received, pilots)
        count, subcarriers, _, users = pilots.shape
        shapes = {
            "active": (users,),
            "channel": (subcarriers, users, received.shape[-1]),
            "noise_variance": (subcarriers,),
        }
        known = {}
        for name in self.needs:
            if getattr(truth, name, None) is None:
                raise InputError(f"this oracle needs the truth, with its `{name}`")
            values = as_tensor(name, getattr(truth, name))
            if received.is_mps:  # which has no double precision
                values = values.to(torch.complex64 if values.is_complex() else torch.float32)
            values = values.to(received.device)
            values = values[None] if plain and values.ndim < len(shapes[name]) else values
            if values.shape != (*batch, *shapes[name]):
                raise InputError(
                    f"the true {name} should be {[*batch, *shapes[name]]}, not {list(values.shape)}"
                )
            if name == "noise_variance" and (values < 0).any():
                raise InputError("the true noise_variance is negative: give it linearly, not in dB")
            known[name] = values.reshape(count, *shapes[name])

        estimate = self._on_live_parts(partial(self._solve, known), received, pilots)
        return unbatch(estimate, batch, plain)

    def _solve(
        self, known: dict[str, Tensor], received: Tensor, pilots: Tensor, part: Part
    ) -> Estimate:
        count, subcarriers, slots, users = pilots.shape
        channel = received.new_zeros(count, subcarriers, users, received.shape[-1])
        active = known["active"][part.trials][:, part.users].bool()
        for trial, own_users in enumerate(active):
            if own_users.any():
                own = {name: values[part.trials][trial] for name, values in known.items()}
                if "channel" in own:
                    live = own["channel"][:, part.users[own_users]][part.subcarriers]
                    own["channel"] = live[..., part.antennas]
                if "noise_variance" in own:
                    own["noise_variance"] = own["noise_variance"][part.subcarriers]
                own |= self.told_of_part({}, part)
                channel[trial][:, own_users] = self.channels(
                    received[trial], pilots[trial][..., own_users], own
                )
        ones = torch.ones(count, dtype=torch.int64, device=received.device)
        score = active.to(received.real.dtype)
        return Estimate(active, score, channel, ones * slots, ones * Status.CONVERGED, ones, {})

    def run_on(self, frame: Any, **told: Tensor) -> Estimate:
        estimate: Estimate = self(frame.received, frame.pilots, frame, **told)
        return estimate

    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        return self.forward(received, pilots)  # which says that the truth is missing


class OracleLs(Oracle):
    """Least squares on the active users.

    Model: their channels have no prior. With G below Ka, it takes the solution of least norm.
    Assumes: it knows who is active.
    Settings: none.
    Shapes: [..., P, G, M], [..., P, G, K] and a `Frame` in; an `Estimate` of [..., P, K, M] out.
    """

    def channels(self, received: Tensor, pilots: Tensor, truth: dict[str, Tensor]) -> Tensor:
        return least_squares(pilots, received)


class OracleMmse(Oracle, OnArray):
    """LMMSE in the angular domain.

    Model: each entry is an independent Gaussian, with one variance for all subcarriers.
    Assumes: it knows the noise, and each user's power in each bin of the `array`.
    Settings: `array`.
    Shapes: [..., P, G, M], [..., P, G, K] and a `Frame` in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = ArraySettings
    settings: ArraySettings
    needs = ("active", "channel", "noise_variance")

    def channels(self, received: Tensor, pilots: Tensor, truth: dict[str, Tensor]) -> Tensor:
        variance = power(self.to_angular(in_double(truth["channel"]))).mean(0).T  # [M, Ka]
        subcarriers = zip(self.to_angular(received), pilots, truth["noise_variance"], strict=True)
        bins = [lmmse(s, y.T[..., None], variance, noise)[..., 0].T for y, s, noise in subcarriers]
        return self.to_antennas(torch.stack(bins))
