"""Receivers of packets: the usual one, the joint one, and their bound."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple

import torch
from pydantic import PositiveInt
from torch import Tensor

from unfolded_amp.core.array import LINE, ArraySettings
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.inference.driver import trusted
from unfolded_amp.link.joint import Decoded, PacketFrame
from unfolded_amp.link.loop import load_detector
from unfolded_amp.link.packets import Packets, mismatch
from unfolded_amp.numerics.fusing import fusing
from unfolded_amp.numerics.precision import without_autocast
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.ep import Ep
from unfolded_amp.receivers.inputs import Array, as_batch, as_tensor, is_plain, unbatch


class Delivery(NamedTuple):
    """The packets that have come. Read the fields by name: more may be added.

    Model: a packet is `delivered` only if it is a codeword, passes its CRC, and fits the signal.
    Assumes: that `bits` are used only where `delivered`. Elsewhere they are a guess, or zero.
    Settings: none.
    Shapes: as below, for K users, after the input's batch axes.
    """

    delivered: Tensor  # [..., K] bool
    bits: Tensor  # [..., K, bits] of 0 and 1
    estimate: Estimate  # the users and their channels, which `joint` has refined
    status: Tensor  # [...] CONVERGED if all users have delivered, and the estimate is trusted
    rounds: Tensor  # [...]


class DecoderSettings(ArraySettings):
    rounds: PositiveInt = 40  # at most


class Decoder(ABC):
    """Called as `decoder(received, pilots, data)`, with any side information for its receiver."""

    Settings: ClassVar[type[ArraySettings]] = ArraySettings
    sees_truth: ClassVar[bool] = False

    def __init__(self, packets: Packets, receiver: Receiver, **settings: Any) -> None:
        self.packets, self.settings = packets, self.Settings(**settings)
        self.receiver = receiver.on_array(self.settings.array or LINE)

    @abstractmethod
    def decode(self, frame: PacketFrame, estimate: Estimate) -> Decoded: ...

    def __call__(self, received: Array, pilots: Array, data: Array, **told: Any) -> Delivery:
        """From [..., P, G, M], [..., P, G, K] and the data's signal [..., P, slots, M]."""
        self._checked(received, pilots, data)
        return self._from(self.receiver(received, pilots, **told), received, pilots, data)

    def run_on(self, frame: Any, data: Array, **told: Any) -> Delivery:
        """For a frame or a capture. Only an oracle looks at its truth."""
        self._checked(frame.received, frame.pilots, data)
        return self.following(self.receiver.run_on(frame, **told), frame, data)

    def following(self, estimate: Estimate, frame: Any, data: Array) -> Delivery:
        """From the pilot receiver's estimate of that frame."""
        return self._from(estimate, frame.received, frame.pilots, data)

    def load_kernels(self) -> None:
        self.receiver.load_kernels()
        self.packets.code().decode(torch.ones(1, self.packets.coded_bits))
        load_detector()

    def _from(self, estimate: Estimate, received: Array, pilots: Array, data: Array) -> Delivery:
        heard, sent, batch = self._checked(received, pilots, data)
        plain, array = is_plain(received), self.settings.array or self.receiver.antenna_array()
        estimate = estimate._replace(channel=estimate.channel[None]) if plain else estimate
        given = estimate.map(lambda x: x.detach().cpu().reshape(-1, *x.shape[len(batch) :]))
        given = given._replace(active=given.active.bool())

        def decode(trial: int) -> tuple[Estimate, Tensor, Tensor, Tensor]:
            own = given.map(lambda tensor: tensor[trial])
            with torch.no_grad(), without_autocast(), fusing(True):
                frame = PacketFrame.of(
                    heard[trial].cpu(), sent[trial].cpu(), self.packets, array, own
                )
                words, own, rounds = self.decode(frame, own)
            delivered = torch.zeros_like(own.active).index_copy(0, words.users, words.delivered)
            bits = words.bits.new_zeros(len(delivered), self.packets.bits)
            bits = bits.index_copy(0, words.users, words.bits).to(torch.uint8)
            return own.map(lambda tensor: tensor[None]), delivered, bits, torch.tensor(rounds)

        estimates, *found = zip(*parallel_map(decode, range(len(heard))), strict=True)
        joined = Estimate.concatenate(estimates).map(lambda tensor: tensor.to(heard.device))
        delivered, bits, rounds = (
            torch.stack(each).view((*batch, *each[0].shape)).to(heard.device) for each in found
        )
        estimate = unbatch(joined, batch, plain)
        whole = (delivered == estimate.active).all(-1)
        status = torch.where(whole, Status.CONVERGED, Status.UNEXPLAINED)
        status = status.where(trusted(estimate.status), estimate.status)
        return Delivery(delivered, bits, estimate, status, rounds)

    def _checked(
        self, received: Array, pilots: Array, data: Array
    ) -> tuple[Tensor, Tensor, torch.Size]:
        """The pilots' and the data's signal as one, and the pilots, with one batch axis."""
        plain, data = is_plain(received), as_tensor("data", data)
        received, pilots, batch = as_batch(received, pilots)
        (_, subcarriers, _, antennas), packets = received.shape, self.packets
        if subcarriers != packets.subcarriers:
            raise InputError(mismatch(packets, subcarriers))
        wanted = [*batch, subcarriers, packets.slots, antennas][plain:]
        if list(data.shape) != wanted:
            raise InputError(
                f"data must be [..., P, slots, M] = {wanted} for these packets and this frame, "
                f"not {list(data.shape)}"
            )
        data = data.to(received).reshape(len(received), subcarriers, -1, antennas)
        return torch.cat([received, data], 2).detach(), pilots.detach(), batch


class Lmmse(Decoder):
    """The pilot receiver, then LMMSE detection, then decoding.

    Model: the estimate's error is noise, whose level in each angular bin is fitted to the data.
    Assumes: that the pilot receiver has found the users.
    Settings: `array`, by default the receiver's.
    Shapes: [..., P, G, M], [..., P, G, K] and [..., P, slots, M] in; a `Delivery` out.
    """

    def decode(self, frame: PacketFrame, estimate: Estimate) -> Decoded:
        return frame.through(estimate, 1)


class Joint(Decoder):
    """Activity, channels and data in one loop, which starts from the pilot receiver's estimate.

    Model: EP's for the channels, with the symbols as further pilots, and a frequency offset each.
    Assumes: a channel that otherwise stands still through the packet.
    Settings: `rounds`, and `array`, by default the receiver's.
    Shapes: [..., P, G, M], [..., P, G, K] and [..., P, slots, M] in; a `Delivery` out.
    """

    Settings = DecoderSettings
    settings: DecoderSettings

    def decode(self, frame: PacketFrame, estimate: Estimate) -> Decoded:
        # Other receivers may be bound to the number of users, or to the truth of the whole frame.
        own = isinstance(self.receiver, Ep)
        receiver = self.receiver if own else _shipped_ep().on_array(frame.problem.array)

        def again(received: Tensor, pilots: Tensor) -> Estimate:
            found: Estimate = receiver(received.to(estimate.channel), pilots.to(estimate.channel))
            return found

        return frame.jointly(estimate, again, _shipped_ep().layer, self.settings.rounds)


class OracleDecoder(Decoder):
    """Detection with soft cancellation and decoding in turn, through the true channels.

    Model: the loop of `joint`, with nothing to estimate but the noise and any frequency offsets.
    Assumes: it knows who is active, and their channels: call it as `run_on(frame, data)`.
    Settings: `rounds`, and `array`.
    Shapes: a `Frame` and [..., P, slots, M] in; a `Delivery` out.
    """

    Settings = DecoderSettings
    settings: DecoderSettings
    sees_truth = True

    def __call__(self, received: Array, pilots: Array, data: Array, **told: Any) -> Delivery:
        raise InputError("the oracle needs the truth: call decoder.run_on(frame, data)")

    def following(self, estimate: Estimate, frame: Any, data: Array) -> Delivery:
        """It keeps only the radio's faults of that estimate."""
        if frame.channel is None or frame.active is None:
            raise InputError("the oracle needs the truth, with its `channel` and `active`")
        active, channel = as_tensor("active", frame.active), as_tensor("channel", frame.channel)
        zero = torch.zeros_like(estimate.status)
        true = Estimate(active.bool(), active.float(), channel, estimate.slots, zero, zero, {})
        return super().following(true._replace(faults=estimate.faults), frame, data)

    def decode(self, frame: PacketFrame, estimate: Estimate) -> Decoded:
        return frame.through(estimate, self.settings.rounds)


DECODERS: dict[str, type[Decoder]] = {"lmmse": Lmmse, "joint": Joint, "oracle": OracleDecoder}


@cache
def _shipped_ep() -> Any:
    return catalogue.receiver("ep")


def decoder(
    name: str, packets: Packets, receiver: str | int | Receiver = "ep", **settings: Any
) -> Decoder:
    """`lmmse`, `joint` or `oracle`, after that pilot receiver. Keywords are its settings."""
    if name not in DECODERS:
        raise unknown("decoder", name, DECODERS)
    if not isinstance(packets, Packets):
        raise InputError(f"packets must be a ua.Packets, not {packets!r:.60}")
    first = receiver if isinstance(receiver, Receiver) else catalogue.receiver(receiver)
    return DECODERS[name](packets, first, **settings)
