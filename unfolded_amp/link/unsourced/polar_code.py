"""From the detector's symbols to messages, and back to symbols."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_amp.link.loop import Words, word_odds
from unfolded_amp.link.polar import Polar
from unfolded_amp.link.unsourced.codebook import Codebook

SHORT_LIST = 8  # which most words need no more than
HOPELESS = 0.95  # the share of a word's bits that its symbols must be expected to carry
SURE = 6.0  # the log-odds beyond which no better word is sought


@dataclass
class PolarCode:
    """QPSK. A word counts by its posterior odds, since the checks alone pass many wrong ones."""

    book: Codebook
    polar: Polar
    bits: int
    list_size: int

    def unknown(self, indices: Tensor) -> Words:
        uses = self.book.pattern(indices)[0]
        return Words.unknown(indices, uses, self.bits, torch.ones(len(indices), 1))

    def decode(self, words: Words, heard: Tensor, precision: Tensor) -> Words:
        signs = 1 - 2 * self.book.pattern(words.users)[1].float()
        llr = 8**0.5 * torch.view_as_real(heard * precision).flatten(1) * signs
        bits, word = words.bits.clone(), self.polar.encode(words.bits)
        odds = word_odds(llr, word, self.bits)
        # The mutual information, by Brännström's fit (2005) for a bit in Gaussian noise.
        carried = 2 * ((1 - 2 ** (-0.3073 * (4 * precision) ** 0.8935)) ** 1.1064).sum(1)
        for size in sorted({min(SHORT_LIST, self.list_size), self.list_size}):
            tried = ((odds < SURE) & (carried > HOPELESS * self.bits)).nonzero()[:, 0]
            found, passed = self.polar.decode(llr[tried], size)
            rival = self.polar.encode(found)
            own = word_odds(llr[tried], rival, self.bits)
            at = tried[better := passed & (own > odds[tried])]
            bits[at], word[at], odds[at] = found[better], rival[better], own[better]

        parts = (llr / 2).tanh().lerp(1 - 2 * word.float(), odds.sigmoid()[:, None]) * signs
        mean = torch.view_as_complex(parts.unflatten(1, (-1, 2))) / 2**0.5
        # One variance for all of a word's symbols: EP is unsteady with each weak symbol's own.
        variance = (1 - parts.square().mean(1, keepdim=True)).expand_as(precision)
        return words._replace(mean=mean, variance=variance, bits=bits, delivered=odds > 0)
