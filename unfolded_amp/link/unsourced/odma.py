"""On-off division multiple access (ODMA) with pilots and a polar code, under the joint loop."""

import math

import torch
from torch import Tensor

from unfolded_amp.inference.driver import solve
from unfolded_amp.link.loop import JointLoop, load_detector
from unfolded_amp.link.polar import polar
from unfolded_amp.link.qam import Qam
from unfolded_amp.link.unsourced.channels import NEWEST, Layout, RayleighChannels
from unfolded_amp.link.unsourced.code import (
    HEADROOM,
    UnsourcedCode,
    as_binary,
    as_number,
    checked_messages,
    checked_signal,
)
from unfolded_amp.link.unsourced.codebook import codebook
from unfolded_amp.link.unsourced.odma_settings import OdmaSettings
from unfolded_amp.link.unsourced.polar_code import PolarCode
from unfolded_amp.numerics.precision import without_autocast
from unfolded_amp.receivers.inputs import Array

PATIENCE = 5  # idle rounds, beyond those that it takes all users to become candidates
WIDEST = 1e-6  # a range of powers between directions, beyond which there may be no noise at all
STRONGEST = 4.0  # times the median, to which the power from any one direction is cut


class Odma(UnsourcedCode):
    """A message's first bits choose a pilot and a few channel uses, which carry the other bits.

    Model: independent Rayleigh fading, with a load, a power and a noise that it estimates.
    Assumes: channels that stand still for the frame.
    Settings: `OdmaSettings`. Those that are left out follow from the size and the load.
    Shapes: `encode` takes [Ka, bits] to [Ka, uses], and `decode` [uses, M] to [found, bits].
    """

    Settings = OdmaSettings
    settings: OdmaSettings

    def load_kernels(self) -> None:
        load_detector()
        polar(1, 4, 0).decode(torch.ones(1, 4), 1)

    def _parts(self) -> tuple[PolarCode, float, float]:
        """With the amplitudes of a pilot's entries, and of a symbol."""
        settings, own = self.settings, self.settings.chosen()
        book = codebook(own.pilot_bits, own.pilot_uses, own.symbols, settings.uses - own.pilot_uses)
        bits = settings.bits - own.pilot_bits
        inner = polar(bits, 2 * own.symbols, settings.check_bits)
        energy = settings.uses * HEADROOM
        powers = own.pilot_energy / own.pilot_uses, (1 - own.pilot_energy) / own.symbols
        code = PolarCode(book, inner, bits, settings.list_size)
        return code, math.sqrt(energy * powers[0]), math.sqrt(energy * powers[1])

    def encode(self, messages: Array) -> Tensor:
        bits, (code, of_pilots, of_data) = checked_messages(messages, self.settings), self._parts()
        indices, book = as_number(bits[:, : -code.bits]), code.book
        uses, flips = book.pattern(indices)
        with without_autocast():
            symbols = Qam(2).modulate(code.polar.encode(bits[:, -code.bits :]) ^ flips)
        data = symbols.new_zeros(len(bits), book.data_uses).scatter(1, uses, of_data * symbols)
        return torch.cat([of_pilots * book.pilots(indices).T, data], 1)

    def decode(self, received: Array, noise_variance: float | None = None) -> Tensor:
        signal, noise = checked_signal(received, noise_variance, self.settings)
        (code, of_pilots, of_data), load = self._parts(), self.settings.design()[1]
        book, symbols = code.book, self.settings.chosen().symbols
        most = min(4 * load + 200, book.size // 2)
        layout = Layout(book, of_pilots / of_data, symbols, code.bits, most, code.unknown)
        with torch.no_grad(), without_autocast():
            air = RayleighChannels.at_first(layout, _levelled(signal), noise, load)
            nobody = code.unknown(torch.arange(0))
            patience = PATIENCE + int(load / (NEWEST * book.pilot_uses))
            loop = JointLoop(air, code, nobody, self.settings.rounds, patience)
            air, words, *_ = solve(loop).state
        words = words.of(words.delivered & (air.users.log_odds > 0))
        first = as_binary(words.users, self.settings.bits - code.bits)
        return torch.cat([first, words.bits], 1).to(torch.uint8).unique(dim=0)


def _levelled(signal: Tensor) -> Tensor:
    """Without the excess of any direction that stands far out, as an interferer's does."""
    values, vectors = torch.linalg.eigh(signal.mH @ signal)
    # With fewer users than antennas, their own directions stand out. Cutting those does no harm.
    usual = values[-min(signal.shape) :].median().maximum(WIDEST * values[-1])
    scales = (STRONGEST * usual / values.clamp_min(1e-300)).clamp(0, 1).sqrt()
    return (signal @ (vectors * scales) @ vectors.mH).to(torch.complex64)
