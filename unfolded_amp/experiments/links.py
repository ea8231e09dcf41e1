"""A sweep's data phase: from its `decoder` and `packets` to those of each point."""

import itertools
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.sources import code_digest
from unfolded_amp.link.decoders import DECODERS, Decoder, decoder
from unfolded_amp.link.packets import Packets
from unfolded_amp.metrics.own import Metric, Value
from unfolded_amp.metrics.packets import PACKET_COLUMNS, packet_values
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.simulator import Simulator


class Link(NamedTuple):
    decoder: str
    packets: Packets

    def after(self, receiver: Receiver, simulator: Simulator) -> "Decoding":
        own = decoder(self.decoder, self.packets, receiver, array=simulator.system.array)
        return Decoding(self, own, simulator)

    def values(self) -> dict[str, Any]:
        return {"decoder": self.decoder, "packets": self.packets.model_dump()}

    def columns(self) -> dict[str, Any]:
        own = self.packets.model_dump(exclude={"subcarriers"})
        return {"decoder": self.decoder} | {f"packets.{name}": each for name, each in own.items()}


def links(decoders: Any, packets: dict[str, Any], subcarriers: int) -> Iterator[Link | None]:
    """Every combination of the lists, or else None alone."""
    if not (decoders or packets):
        yield None
        return
    if set(as_list(packets.get("subcarriers", subcarriers))) != {subcarriers}:
        raise InputError(
            f"packets.subcarriers={packets['subcarriers']}, but the frames have {subcarriers}: "
            "the data use the pilots' subcarriers"
        )
    lists = {name: as_list(each) for name, each in packets.items()} | {"subcarriers": [subcarriers]}
    for name, *values in itertools.product(as_list(decoders or "joint"), *lists.values()):
        if name not in DECODERS:
            raise unknown("decoder", name, DECODERS)
        try:
            packet = Packets(**dict(zip(lists, values, strict=True)))
        except InputError as error:
            raise InputError(f"packets: {error}") from None
        yield Link(name, packet)


def only_link(decoders: Any, packets: dict[str, Any], subcarriers: int) -> Link | None:
    link, *others = links(decoders, packets, subcarriers)
    if others:
        raise InputError("this job takes one decoder, and one value for each key of packets")
    return link


def packet_metrics() -> list[Metric]:
    """Their stored values hold only as long as the decoders' code does."""
    return [Metric(name, f"{name} {code_digest(Decoding)}") for name in PACKET_COLUMNS]


class Decoding(NamedTuple):
    """A job's `DataPhase`."""

    link: Link
    decoder: Decoder
    simulator: Simulator

    def load_kernels(self) -> None:
        self.decoder.load_kernels()

    def sent(self, trials: range, used: list[int], first: int | None) -> tuple[Tensor, Tensor]:
        return self.decoder.packets.sent(self.simulator, trials, used, torch.complex128, first)

    def delivered(
        self, estimate: Estimate, frame: Frame, sent: Tensor, data: Tensor
    ) -> tuple[Estimate, dict[str, list[Value]]]:
        found, packets = [], self.decoder.packets
        for trial, slots in enumerate(estimate.slots.tolist()):
            own = itemgetter((trial, None))
            received, pilots, *truth = map(own, frame)
            cut = Frame(received[:, :, :slots], pilots[:, :, :slots], *truth)
            found.append(self.decoder.following(estimate.map(own), cut, own(data)))
        delivered, bits, estimates, *_ = zip(*found, strict=True)
        uses = packets.subcarriers * (estimate.slots + packets.slots)
        values = packet_values(torch.cat(delivered), torch.cat(bits), frame.active, sent, uses)
        return Estimate.concatenate(estimates)._replace(detections={}), values
