"""Channels that are taken as they were given. Their errors count as noise."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_amp.link.loop import View, Words
from unfolded_amp.numerics.signals import power

STEPS, TIED = 12, 4
LOWEST = 0.05  # a bin's noise, over the one level of all
QUIETEST = 1e-9  # the least noise, for a signal of unit power
LOUD = 2.5  # times the usual noise: a channel use that gets a level of its own


def on_grid(values: Tensor, subcarriers: int) -> Tensor:
    """From each candidate's symbols [C, n] to [P, T, C], in double precision."""
    precise = values.to(torch.complex128) if values.is_complex() else values.double()
    return precise.unflatten(1, (-1, subcarriers)).permute(2, 1, 0)


def view_of(channel: Tensor, noise: Tensor, matched: Tensor, weights: Tensor) -> View:
    """From [P, C, M], [P, 1, M], [P, T, C] and [P, T]."""
    gram = (channel.conj() / noise) @ channel.mT
    return View(gram, matched.permute(2, 1, 0).flatten(1), weights.T.flatten())


class GivenChannels(NamedTuple):
    data: Tensor  # [P, T, M] by angular bin
    channel: Tensor  # [P, C, M]
    noise: Tensor  # [P, 1, M]
    weights: Tensor  # [P, T]

    @classmethod
    def fitted(cls, data: Tensor, channel: Tensor) -> Self:
        """The noise of each bin and subcarrier, by maximum likelihood for Gaussian symbols.

        It takes in the estimate's error and any missed users, whichever receiver made it.
        """
        signal, weights = channel.mH @ channel, torch.ones_like(data.real[..., 0])
        by_bin = (0.3 * power(data).mean() + QUIETEST).expand(data.shape[-1])
        by_subcarrier, floor = data.real.new_ones(len(data), 1), by_bin * 0 + QUIETEST
        for index in range(STEPS):
            inverse = torch.linalg.inv(signal + torch.diag_embed(noise := by_subcarrier * by_bin))
            heard = power(data @ inverse) * noise[:, None]
            expected = inverse.diagonal(0, 1, 2).real * noise
            by_use = heard.sum(2) / expected.sum(1, keepdim=True)
            loud = by_use / by_use.median(1, keepdim=True).values.clamp_min(QUIETEST)
            weights = 1 / loud.where(loud > LOUD, 1)
            heard = (heard * weights[..., None]).mean(1)
            common = heard.sum() / expected.sum()
            step = (heard.sum(1) / expected.sum(1) / common).nan_to_num(1)[:, None]
            by_subcarrier = (by_subcarrier * step.clamp(0.1, 10)).clamp_min(1e-2)
            # Alone, a bin that a user covers could fall to zero. So they begin with one level.
            step = common if index < TIED else heard.sum(0) / expected.sum(0)
            by_bin = (by_bin * step.clamp(0.1, 10)).maximum(floor)
            floor = (LOWEST * by_bin).clamp_min(QUIETEST) if index == TIED - 1 else floor
        return cls(data, channel, noise[:, None], weights * data.any(2))

    def explains(self, words: Words) -> bool:
        return bool(words.delivered.all())

    def left(self, words: Words) -> Tensor:
        return self.data - on_grid(words.mean, len(self.data)) @ self.channel

    def observe(self, words: Words) -> tuple[Self, Words, View]:
        matched = self.left(words) / self.noise @ self.channel.mH
        return self, words, view_of(self.channel, self.noise, matched, self.weights)
