"""From the detector's symbols to packets, and back to symbols."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_amp.link.ldpc import SUREST
from unfolded_amp.link.loop import Words, word_odds
from unfolded_amp.link.packets import Packets
from unfolded_amp.link.tracking import blind_harmonic, track, turning
from unfolded_amp.numerics.signals import power

FITS = 12.0  # the `word_odds` that a packet needs, beside its checks and its CRC
SCALES = 1.0, 0.5, 0.25  # on the ratios, which may be too sure


@dataclass
class PacketCode:
    packets: Packets
    users: int
    pilot_length: int
    common_offset: float

    @cached_property
    def _scrambling(self) -> Tensor:
        return self.packets.scrambling(range(self.users))

    def unknown(self, users: Tensor) -> Words:
        packets, offsets = self.packets, torch.full((len(users),), self.common_offset)
        uses = torch.arange(packets.slots * packets.subcarriers).expand(len(users), -1)
        rotation = turning(offsets, self.pilot_length, self.pilot_length + packets.slots)
        return Words.unknown(users, uses, packets.bits, rotation.to(torch.complex64))

    def decode(self, words: Words, heard: Tensor, precision: Tensor) -> Words:
        code, qam = self.packets.code(), self.packets.constellation()
        flips, done = self._scrambling[words.users], words.delivered.clone()
        mean, variance = torch.empty_like(heard), torch.zeros_like(precision)
        mean[done] = qam.modulate(code.encode(words.bits[done]) ^ flips[done])

        harmonics = 2 * precision * heard * mean.conj()
        harmonics[~done] = blind_harmonic(qam, heard[~done], precision[~done])
        harmonics = harmonics.unflatten(1, (self.packets.slots, -1)).sum(2)
        rotation = track(harmonics, torch.where(done, 1, 4), words.rotation, self.common_offset)
        turned = rotation[:, self.pilot_length :].repeat_interleave(self.packets.subcarriers, 1)
        # What is not known of the phase is further noise.
        sure = power(turned).clamp(1e-6, 1)
        heard, precision = (
            heard * turned.conj() / sure,
            precision * sure / (1 + precision * (1 - sure)),
        )

        bits, tried = words.bits.clone(), (~done).nonzero()[:, 0]
        signs, given = 1 - 2 * flips[tried].float(), (heard[tried], precision[tried])
        llr = (qam.demodulate(*given) * signs).clamp(-SUREST, SUREST)
        posterior, bits[tried], valid = code.decode(llr)
        mean[tried], variance[tried] = qam.moments(*given, (posterior - llr) * signs)

        word = code.encode(bits[tried[valid]])
        odds = torch.stack([word_odds(scale * llr[valid], word, code.bits) for scale in SCALES])
        new = tried[valid][fits := odds.amax(0) > FITS]
        done[new], mean[new], variance[new] = True, qam.modulate(word[fits] ^ flips[new]), 0
        return words._replace(
            mean=mean * turned,
            variance=variance + power(mean) * (1 - sure),
            bits=bits,
            delivered=done,
            rotation=rotation,
        )
