"""Tests of whether a frame, or what some users leave of it, is only white noise."""

import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfolded_amp.numerics.signals import energy_along, normalise, power

MAX_STANDARD_SCORE = 3.5
FALSE_ALARM = 1e-3
MIN_REACH = 10  # the standard score of a busy frame, below which the test is too weak to use
FAINT = 3e-3  # a ratio of powers
MIN_SPARE_SLOTS = 12


@torch.no_grad()
def only_noise(received: Tensor, pilots: Tensor) -> Tensor:
    """For each frame, whether it looks white, at a size where a busy one would not."""
    _, subcarriers, slots, antennas = received.shape
    users = pilots.shape[-1]
    # Ka users raise John's statistic by about G/Ka.
    reach = antennas * (subcarriers / 2) ** 0.5 * (slots - 1) / max(slots, users / 10)
    if reach < MIN_REACH or _square(pilots):
        return torch.zeros(len(received), dtype=torch.bool, device=received.device)
    return _looks_white(received, pilots)


@torch.no_grad()
def not_needed(channel: Tensor, received: Tensor, pilots: Tensor) -> Tensor:
    """All but the strong users of one frame's estimate, if those explain it; else nobody. [K]"""
    powers = torch.view_as_real(channel[0]).square().sum((0, 2, 3))
    strong = powers > FAINT * powers.max()
    return ~strong & explained_by(strong, received, pilots)


def explained_by(users: Tensor, received: Tensor, pilots: Tensor) -> bool:
    """Whether one frame is only noise outside the span of these users' pilots."""
    count, slots = int(users.sum()), pilots.shape[-2]
    if not 0 < count < min(slots, len(users)):
        return False
    outside = torch.linalg.qr(normalise(pilots[..., users])[0], "complete").Q[..., count:].mH
    rest, others = outside @ normalise(received)[0], outside @ pilots[..., ~users]
    # A faint rest in many dimensions hides no user of note, even where the tests are weak.
    faint = slots - count >= max(count, MIN_SPARE_SLOTS) and power(rest).mean() < FAINT
    return bool((_looks_white if faint and not _square(others) else only_noise)(rest, others))


def _square(pilots: Tensor) -> bool:
    """With G near K, orthogonal pilots could make even a full cell look white."""
    return 2 / 3 < pilots.shape[-2] / pilots.shape[-1] < 3 / 2


def john_scores(received: Tensor) -> Tensor:
    """By subcarrier, John's test that the slots' covariance is a multiple of the identity."""
    slots, antennas = received.shape[-2:]
    energy = power(received).sum((-2, -1)).clamp_min(1e-12)
    spread = slots * power(received @ received.mH).sum((-2, -1)) / energy.square()
    return antennas * (spread - slots * (slots + antennas) / (slots * antennas + 1)) / 2**0.5


def _looks_white(received: Tensor, pilots: Tensor) -> Tensor:
    _, subcarriers, _, antennas = received.shape
    received = normalise(received)[0]

    white = subcarriers**0.5 * john_scores(received).mean(-1) < MAX_STANDARD_SCORE
    if not white.any():
        return white

    # And no user's pilots gather more energy than noise would give the luckiest of K.
    gathered = energy_along(normalise(pilots)[0], received)
    limit = float(gammainccinv(subcarriers * antennas, FALSE_ALARM / pilots.shape[-1]))
    return white & (gathered.sum(1).amax(-1) < limit)
