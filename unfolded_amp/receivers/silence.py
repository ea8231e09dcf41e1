"""Keeps noise from being reported as users.

Through random pilots, noise looks like many weak users, and a receiver that learns both
from the frame explains it that way. So a frame that passes two tests for white noise is muted,
and in one that is mostly noise, so are the users that do not stand out of it.
"""

from collections.abc import Callable

import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.settings import Settings
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.noise_floor import powers_above_noise

MAX_STANDARD_SCORE = 3.5
FALSE_ALARM = 1e-3
MIN_REACH = 10  # the standard score of a busy frame, below which the test is too weak to use
FAINT = 3e-3  # a ratio of powers
MIN_SPARE_SLOTS = 12


class SilenceSettings(Settings):
    mute_noise: bool = True  # off, the scheme runs on every frame as it comes

    def expects_little_noise(self) -> bool:
        """Whether the scheme starts from a guess of the SNR that a noisy frame would betray."""
        return False

    def screened(
        self, estimate: Callable[[Tensor, Tensor], Estimate], received: Tensor, pilots: Tensor
    ) -> Estimate:
        """Run `estimate` with zeros for muted frames and muted users' pilots, and say so."""
        if not self.mute_noise:
            return estimate(received, pilots)
        muted, powers, channel_unit = self._screen(received, pilots)
        noisy = powers.isfinite().all(1) & ~muted
        if noisy.any():
            pilots = pilots.masked_fill(((powers == 0) & noisy[:, None])[:, None, None], 0)
        result = estimate(received.masked_fill(muted[:, None, None, None], 0), pilots)
        if noisy.any():
            # The noise ends up in the channels of the users that remain: give it a Wiener gain.
            found = power(result.channel.detach() / channel_unit).mean((1, 3))
            gain = (powers / found.clamp_min(1e-12)).clamp_max(1)
            result = result._replace(channel=result.channel * gain[:, None, :, None])
        noisy &= result.status != Status.DIVERGED
        status = result.status.masked_fill(noisy, Status.MOSTLY_NOISE)
        return result._replace(status=status.masked_fill(muted, Status.ONLY_NOISE))

    @torch.no_grad()
    def _screen(self, received: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The frames to mute, `powers_above_noise`, and the unit of those powers' roots."""
        (y, signal_unit), (s, pilot_unit) = normalise(received), normalise(pilots)
        powers = torch.full_like(s.real[:, 0, 0], torch.inf)
        if self.expects_little_noise():
            powers = powers_above_noise(y, s)
        return only_noise(y, s) | (powers == 0).all(1), powers, signal_unit / pilot_unit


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


def _looks_white(received: Tensor, pilots: Tensor) -> Tensor:
    _, subcarriers, slots, antennas = received.shape
    received = normalise(received)[0]

    # John's test that the covariance between slots is a multiple of the identity.
    energy = power(received).sum((-2, -1)).clamp_min(1e-12)
    spread = slots * power(received @ received.mH).sum((-2, -1)) / energy.square()
    expected = slots * (slots + antennas) / (slots * antennas + 1)
    white = antennas * (subcarriers / 2) ** 0.5 * (spread - expected).mean(-1) < MAX_STANDARD_SCORE
    if not white.any():
        return white

    # And no user's pilots gather more energy than noise would give the luckiest of K.
    pilots = normalise(pilots)[0]
    gathered = power(pilots.mH @ received).sum(-1) / power(pilots).sum(-2).clamp_min(1e-12)
    limit = float(gammainccinv(subcarriers * antennas, FALSE_ALARM / pilots.shape[-1]))
    return white & (gathered.sum(1).amax(-1) < limit)
