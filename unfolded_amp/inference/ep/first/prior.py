"""A small network along the angular bins, in place of a model of the channel."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from unfolded_amp.inference.ep.first.evidence import BIN_FEATURES, FRAME_FEATURES, Evidence

WIDTH, USER_WIDTH = 16, 48


class Proposal(NamedTuple):
    log_odds: Tensor  # [B, K] of being active
    log_power: Tensor  # [B, K, M] of each entry's expected power
    noise_correction: Tensor  # [B, 1, 1] the log of a factor on the maximum-likelihood noise


class AlongBins(nn.Module):
    """A convolution of [B, K, M, WIDTH] along the bins, which wrap around."""

    def __init__(self, taps: int, spacing: int = 1) -> None:
        super().__init__()
        self.reach = taps // 2 * spacing
        self.convolution = nn.Conv2d(WIDTH, WIDTH, (1, taps), dilation=(1, spacing))

    def forward(self, values: Tensor) -> Tensor:
        bins = values.shape[2]
        ring = values.repeat(1, 1, -(-self.reach // bins), 1) if bins < self.reach else values
        padded = torch.cat([ring[:, :, -self.reach :], values, ring[:, :, : self.reach]], 2)
        return self.convolution(padded.movedim(-1, 1)).movedim(1, -1)


def _perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, USER_WIDTH), nn.ReLU(), nn.Linear(USER_WIDTH, outputs))


class LearnedPrior(nn.Module):
    """From the evidence to each user's log-odds, each bin's expected power, and the noise.

    It looks at neighbouring bins, then at the whole user, then at what the other active
    users look like, which is how it tells a sparse channel from a leaky one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed_bin = nn.Linear(BIN_FEATURES, WIDTH)
        self.embed_frame = _perceptron(FRAME_FEATURES, WIDTH)
        self.near, self.far, self.last = AlongBins(3), AlongBins(5, spacing=2), AlongBins(3)
        self.summarise = _perceptron(2 * WIDTH + FRAME_FEATURES, USER_WIDTH)
        self.compare = _perceptron(2 * USER_WIDTH, USER_WIDTH)
        self.activity, self.bin_votes = nn.Linear(USER_WIDTH, 1), nn.Linear(WIDTH, 1, bias=False)
        self.advise = nn.Linear(USER_WIDTH, WIDTH)
        self.shrink = nn.Linear(WIDTH, 1)
        self.correct_noise = _perceptron(USER_WIDTH + WIDTH + FRAME_FEATURES, 1)
        # Untrained, it is damped maximum likelihood for the powers, with no opinion on activity.
        for head in (self.activity, self.bin_votes, self.shrink, self.correct_noise[-1]):
            for parameter in head.parameters():
                nn.init.zeros_(parameter)

    def forward(self, evidence: Evidence, log_odds: Tensor) -> Proposal:
        dtype, own = evidence.bins.dtype, self.shrink.weight.dtype
        frame = evidence.frame.to(own)[:, None]
        bins = self.embed_bin(evidence.bins.to(own)) + self.embed_frame(frame)[:, None]
        bins = bins.relu()
        bins = bins + self.near(bins).relu()
        bins = bins + self.far(bins).relu()

        mean = bins.mean(2)
        user = self.summarise(
            torch.cat([mean, bins.amax(2), frame.expand(-1, bins.shape[1], -1)], -1)
        )
        weight = log_odds.sigmoid().to(own)[..., None]
        others = (weight * user).sum(1, keepdim=True) / (weight.sum(1, keepdim=True) + 1)
        user = user + self.compare(torch.cat([user, others.expand_as(user)], -1))
        # Log-likelihood ratios add up over the bins, hence the votes' factor.
        new_odds = 2 * self.activity(user) + self.bin_votes(mean) * bins.shape[2] / 4

        bins = (self.last(bins) + self.advise(user)[:, :, None]).relu()
        factor = logsigmoid(2 * self.shrink(bins)[..., 0] - 1) + logsigmoid(new_odds) + 1
        # Fitted powers soak up noise, so maximum likelihood alone finds too little of it.
        correction = self.correct_noise(torch.cat([others, mean.mean(1, keepdim=True), frame], -1))
        log_power = evidence.reference.log() + factor.to(dtype)
        return Proposal(new_odds[..., 0].to(dtype), log_power, correction.to(dtype))
