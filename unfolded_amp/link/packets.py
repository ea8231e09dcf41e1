"""What an active user sends after its pilot: one packet, through the same channel."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import PositiveInt, model_validator
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Settings
from unfolded_amp.link.ldpc import CRC, Ldpc, fitting_bits, ldpc
from unfolded_amp.link.qam import Qam
from unfolded_amp.numerics.resources import require_extra
from unfolded_amp.receivers.inputs import Array, as_tensor
from unfolded_amp.simulation.simulator import Simulator, as_indices

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4}


class Packets(Settings):
    """A payload, a 16-bit CRC, the 5G LDPC code, each user's own scrambling, and QAM.

    Model: one codeword fills the slots of all subcarriers, subcarrier first, at unit power.
    Assumes: the 'sionna' extra, and a code rate from 1/5 to 0.925.
    Settings: the payload's `bits`, the data's `slots` and `subcarriers`, and the `modulation`.
    Shapes: `modulate` takes [..., K, bits] and gives [..., P, slots, K].
    """

    bits: PositiveInt = 240
    slots: PositiveInt = 32
    subcarriers: PositiveInt = 8
    modulation: Literal["qpsk", "16qam"] = "qpsk"

    @model_validator(mode="after")
    def _fits(self) -> Self:
        require_extra("sionna", "sionna", "ua.Packets")
        if self.bits in (fitting := fitting_bits(self.coded_bits)):
            return self
        each = self.coded_bits // self.slots
        slots = [n for n in range(1, 25_344 // each + 1) if self.bits in fitting_bits(n * each)]
        options = {"bits": (fitting, self.bits), "slots": (slots, self.slots)}
        nearest = [
            f"{name}={min(values, key=lambda value: abs(value - given))}"
            for name, (values, given) in options.items()
            if values
        ]
        raise ValueError(
            f"{self.bits} bits and a CRC of {CRC} do not fit a 5G LDPC codeword of "
            f"{self.coded_bits} bits ({self.slots} slots x {self.subcarriers} subcarriers of "
            f"{self.modulation}). The nearest that fits is "
            + (", or ".join(nearest) or "within 8,432 bits in 25,344")
        )

    @property
    def coded_bits(self) -> int:
        return self.slots * self.subcarriers * BITS_PER_SYMBOL[self.modulation]

    def code(self) -> Ldpc:
        return ldpc(self.bits, self.coded_bits, BITS_PER_SYMBOL[self.modulation])

    def constellation(self) -> Qam:
        return Qam(BITS_PER_SYMBOL[self.modulation])

    def modulate(self, bits: Array) -> Tensor:
        """All K users' symbols. A user's place among them sets its scrambling."""
        payload = as_bits("bits", bits, "K", self.bits)
        words = self.code().encode(payload.flatten(0, -2).cpu()).unflatten(0, payload.shape[:-1])
        symbols = self.constellation().modulate(words ^ self.scrambling(range(words.shape[-2])))
        return symbols.unflatten(-1, (self.slots, -1)).transpose(-1, -3).to(payload.device)

    def sent(
        self,
        simulator: Simulator,
        trials: Iterable[int],
        slots: int | Sequence[int],
        dtype: torch.dtype = torch.complex64,
        first_slots: int | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Random payloads [N, K, bits], and the data's signal [N, P, T, M] after G `slots`.

        It goes on from `simulator.frames(trials, slots)`, whose active users alone are heard.
        """
        system, indices = simulator.system, as_indices(trials)
        if system.subcarriers != self.subcarriers:
            raise InputError(mismatch(self, system.subcarriers))
        bits = torch.stack([simulator.payloads(each, system.users, self.bits) for each in indices])
        each = zip(indices, np.broadcast_to(slots, len(indices)).tolist(), bits, strict=True)
        data = [simulator.data(i, g, self.modulate(own), first_slots) for i, g, own in each]
        return bits, torch.stack(data).to(dtype)

    def scrambling(self, users: Any) -> Tensor:
        """[users, coded bits]: 5G's Gold sequence for the RNTI k + 1, by TS 38.211, 6.3.1.1."""
        rnti = np.append(np.asarray(users, np.int64) + 1, 0)
        seeds = (rnti << 15) % 2**31 + (rnti >> 16)  # more users than RNTIs use the cell's bits
        seeds[-1] = 1  # the last row is the register that all share
        registers = np.zeros((1600 + self.coded_bits + 31, len(seeds)), bool)
        registers[:31] = seeds >> np.arange(31)[:, None] & 1
        for n in range(0, len(registers) - 58, 28):
            a, b, c, d = (registers[n + tap : n + tap + 28] for tap in range(4))
            registers[n + 31 : n + 59] = a ^ d ^ ((b ^ c) & (rnti > 0))
        sequences = registers[1600 : 1600 + self.coded_bits].T
        return torch.from_numpy(sequences[:-1] ^ sequences[-1])


def mismatch(packets: Packets, subcarriers: int) -> str:
    return (
        f"the packets are on {packets.subcarriers} subcarriers, but the frame has {subcarriers}: "
        f"give ua.Packets(subcarriers={subcarriers})"
    )


def as_bits(name: str, values: Array, rows: str, length: int) -> Tensor:
    bits = as_tensor(name, values)
    if bits.ndim < 2 or bits.shape[-1] != length:
        raise InputError(f"{name} must be [..., {rows}, {length}], not {list(bits.shape)}")
    if ((bits != 0) & (bits != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1")
    return bits.bool()
