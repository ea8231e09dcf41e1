"""ODMA's settings, and the rule for those that are left out."""

import math
from typing import Annotated, NamedTuple, Self

from pydantic import Field, PositiveInt, model_validator

from unfolded_amp.core.settings import Probability
from unfolded_amp.link.unsourced.code import CodeSettings

MOST_PILOT_BITS = 20
MOST_SYMBOLS = 2048


class Chosen(NamedTuple):
    pilot_bits: int
    pilot_uses: int
    pilot_energy: float
    symbols: int


class OdmaSettings(CodeSettings):
    pilot_bits: Annotated[int, Field(ge=2, le=MOST_PILOT_BITS)] | None = None
    pilot_uses: PositiveInt | None = None
    pilot_energy: Probability | None = None  # its share of a codeword's
    symbols: Annotated[int, Field(ge=2, le=MOST_SYMBOLS)] | None = None  # of QPSK; a power of two
    check_bits: Annotated[int, Field(ge=0, le=32)] = 10
    list_size: PositiveInt = 128
    rounds: PositiveInt = 60

    def chosen(self) -> Chosen:
        antennas, load = self.design()
        # Few users may share a pilot.
        ample = min(max(16, load.bit_length() + 5), MOST_PILOT_BITS)
        bits = self.pilot_bits or max(min(ample, self.bits - 4), 2)
        # At the same energy, a longer pilot only keeps the users further apart.
        uses = self.pilot_uses or min(
            math.ceil(self.uses / 4.4), max(1024, 2 * load), 2 ** (bits - 1)
        )
        crowding = load * self.bits / (self.uses * antennas)
        energy = min((0.24 + 0.16 * crowding**2) * math.sqrt(100 / self.bits), 0.6)

        # A rate near 1/3, unless a use would then have far fewer users than antennas, or more.
        carried, room = max(self.bits - bits, 1) + self.check_bits, max(self.uses - uses, 2)
        symbols = 2 ** round(math.log2(1.5 * carried))
        if (share := load * symbols / (room * antennas)) <= 0.25:
            symbols *= 2
        elif share > 1.1 and carried <= 0.8 * symbols:
            symbols //= 2
        symbols = min(symbols, 2 ** (room.bit_length() - 1), MOST_SYMBOLS)
        return Chosen(bits, uses, self.pilot_energy or energy, self.symbols or symbols)

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        (bits, uses, _, symbols), carried = self.chosen(), self.bits + self.check_bits
        if symbols.bit_count() > 1:
            raise ValueError(f"symbols={symbols}: a polar code needs a power of two")
        if bits >= self.bits:
            raise ValueError(f"bits={self.bits} leaves no data after the {bits} that pick a pilot")
        if uses > 2**bits:
            raise ValueError(f"pilot_uses={uses} exceeds the {2**bits} rows of the pilots' DFT")
        if uses + symbols > self.uses:
            raise ValueError(
                f"a pilot of {uses} uses and {symbols} symbols do not fit in uses={self.uses}"
            )
        if carried - bits > 2 * symbols:
            raise ValueError(
                f"{carried - bits} data and check bits do not fit in the {symbols} QPSK symbols "
                f"that follow a pilot of {uses} uses: give more uses or symbols, or fewer bits"
            )
        if self.active and self.active >= self.uses:
            raise ValueError(
                f"active={self.active} users need more than uses={self.uses}: their channels "
                "alone would take one use each"
            )
        if self.active and 4 * self.active > 2**bits:
            raise ValueError(
                f"active={self.active} users would often share one of the {2**bits} pilots that "
                f"{bits} of bits={self.bits} can pick: give more bits"
            )
        return self
