"""The joint receiver's loop: channels, then symbols, then codewords, each from the last of these.

Packets and unsourced access differ in how they estimate the channels, which is an `Air`, and in
their `Code`.
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_amp.core.estimate import Status
from unfolded_amp.inference.driver import RUNNING, Solver

STEEPEST = 0.6  # the slope of a symbol's mean in what was heard, up to which EP takes it out
KNOWN = 1e-6  # a variance below which a symbol counts as known


class Words(NamedTuple):
    """What is believed of each candidate's n symbols, as they went through the channel."""

    users: Tensor  # [C] their pilots' indices
    uses: Tensor  # [C, n] of the channel, counted subcarrier first
    mean: Tensor  # [C, n] the posterior's
    variance: Tensor
    prior_mean: Tensor  # [C, n] the same with the detector's own message divided out
    prior_variance: Tensor
    bits: Tensor  # [C, bits] the best guess
    delivered: Tensor  # [C]
    rotation: Tensor  # [C, slots] by a frequency offset, over the pilots and the data; or [C, 1]

    @classmethod
    def unknown(cls, users: Tensor, uses: Tensor, bits: int, rotation: Tensor) -> "Words":
        mean = torch.zeros(uses.shape, dtype=torch.complex64)
        variance, payload = torch.ones_like(mean.real), torch.zeros(len(users), bits).bool()
        return cls(users, uses, mean, variance, mean, variance, payload, users < 0, rotation)

    def of(self, kept: Tensor) -> "Words":
        return Words(*(each[kept] for each in self))

    def joined(self, others: "Words") -> "Words":
        return Words(*map(torch.cat, zip(self, others, strict=True)))


class View(NamedTuple):
    """What the detector needs of the channels h, in units of the noise."""

    gram: Tensor  # [P, C, C] hᴴ h
    matched: Tensor  # [C, n] hᴴ e, where e is what the symbols' means leave of that channel use
    weights: Tensor  # [uses] the usual noise over each one's own


class Air(Protocol):
    def explains(self, words: Words) -> bool:
        """Whether the delivered words are all there is, and the channels have settled."""

    def observe(self, words: Words) -> tuple[Self, Words, View]:
        """Estimates the channels, with the symbols as further pilots. Candidates may change."""


class Code(Protocol):
    def decode(self, words: Words, heard: Tensor, precision: Tensor) -> Words:
        """The posterior, from each symbol as `heard` in noise of that inverse variance."""


AnyAir = TypeVar("AnyAir", bound=Air)


class Round(NamedTuple, Generic[AnyAir]):
    air: AnyAir
    words: Words
    idle: int = 0  # rounds since the last that delivered more than any before it
    most: int = 0


@dataclass
class JointLoop(Solver[Round[AnyAir]]):
    air: AnyAir
    code: Code
    words: Words
    max_steps: int
    patience: int  # idle rounds

    def init(self) -> Round[AnyAir]:
        return Round(self.air, self.words, most=int(self.words.delivered.sum()))

    def step(self, last: Round[AnyAir], index: int) -> Round[AnyAir]:
        air, words, view = last.air.observe(last.words)
        if len(words.users):
            heard, precision = detect(view, words)
            words = _divided(self.code.decode(words, heard, precision), heard, precision)
        count = int(words.delivered.sum())
        return Round(air, words, 0 if count > last.most else last.idle + 1, max(count, last.most))

    def terminate(self, before: Round[AnyAir], after: Round[AnyAir]) -> Status:
        if not after.words.mean.isfinite().all():
            return Status.DIVERGED
        if after.air.explains(after.words):
            return Status.CONVERGED
        return Status.UNEXPLAINED if after.idle >= self.patience else RUNNING


def detect(view: View, words: Words) -> tuple[Tensor, Tensor]:
    """MMSE with soft cancellation: each symbol as it was heard [C, n], and with what precision."""
    from unfolded_amp.kernels.detection import condition  # Numba is slow to import

    uses, order = words.uses.flatten().sort(stable=True)
    starts = torch.searchsorted(uses, torch.arange(len(view.weights) + 1))
    weights = view.weights[words.uses]
    variance = (words.prior_variance * (words.prior_variance > KNOWN)).double() * weights
    given = (
        view.matched.to(torch.complex128),
        (words.mean - words.prior_mean).to(torch.complex128),
        variance,
    )
    gram, users = view.gram.to(torch.complex128).contiguous(), order // words.uses.shape[1]
    arrays = gram, starts, users, *(each.flatten()[order] for each in given)
    u, q = (
        torch.empty_like(each).index_copy_(0, order, each).view(variance.shape)
        for each in map(torch.from_numpy, condition(*(each.numpy() for each in arrays)))
    )
    q = q.clamp_min(1e-12)
    precision = weights * q / (1 - q * variance).clamp_min(1e-12)
    return (words.prior_mean + u / q).to(torch.complex64), precision.clamp_max(1e6).float()


def load_detector() -> None:
    one = torch.ones(1, 1)
    words = Words.unknown(one[0].long(), 0 * one.long(), 1, one)
    detect(View(one[None], one, one[0]), words)


def _divided(words: Words, heard: Tensor, precision: Tensor) -> Words:
    """By expectation propagation, so that a symbol's own noise does not come back to it."""
    slope = (words.variance * precision).clamp_max(STEEPEST)
    mean = words.mean - slope / (1 - slope) * (heard - words.mean)
    return words._replace(prior_mean=mean, prior_variance=words.variance / (1 - slope))


def word_odds(llr: Tensor, word: Tensor, bits: int) -> Tensor:
    """The log-odds of a codeword [..., n], one of 2^bits, against random bits.

    If the ratios' signs are random, the chance that any codeword reaches t is under exp(-t),
    however wrong their sizes. Silence gives the all-zero word no odds at all.
    """
    return logsigmoid(llr.where(~word, -llr)).sum(-1) + (llr.shape[-1] - bits) * math.log(2)
