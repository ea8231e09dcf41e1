"""The wrapper that keeps noise from being reported as users.

Through random pilots, noise looks like many weak users, and a receiver that learns both
from the frame explains it that way. So a frame that passes two tests for white noise is muted,
and in one that is mostly noise, so are the users that do not stand out of it.
"""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.screens import not_needed, only_noise, powers_above_noise
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.judging import FitSettings

Algorithm = Callable[[Tensor, Tensor], Estimate]


class ScreenSettings(FitSettings):
    mute_noise: bool = True  # off, the scheme runs on every frame as it comes


class Screened(Receiver):
    """A published algorithm, `solve`, inside the noise screens. It need not know of them."""

    settings: ScreenSettings

    @abstractmethod
    def solve(self, received: Received, pilots: Pilots) -> Estimate:
        """The algorithm itself."""

    def expects_little_noise(self) -> bool:
        """Whether it starts from a guess of the SNR that a noisy frame would betray."""
        return False

    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        return self.wrap(self.solve, received, pilots)

    def wrap(self, algorithm: Algorithm, received: Tensor, pilots: Tensor) -> Estimate:
        """Run it with zeros for muted frames and for muted users' pilots, and say so."""
        if not self.settings.mute_noise:
            return algorithm(received, pilots)
        muted, powers, channel_unit = self._screen(received, pilots)
        noisy = powers.isfinite().all(1) & ~muted
        if noisy.any():
            pilots = pilots.masked_fill(((powers == 0) & noisy[:, None])[:, None, None], 0)
        result = algorithm(received.masked_fill(muted[:, None, None, None], 0), pilots)
        if noisy.any():
            # The noise ends up in the channels of the users that remain: give it a Wiener gain.
            found = power(result.channel.detach() / channel_unit).mean((1, 3))
            gain = (powers / found.clamp_min(1e-12)).clamp_max(1)
            result = result._replace(channel=result.channel * gain[:, None, :, None])
        noisy &= result.status != Status.DIVERGED
        status = result.status.masked_fill(noisy, Status.MOSTLY_NOISE)
        return result._replace(status=status.masked_fill(muted, Status.ONLY_NOISE))

    def vet(
        self, score: Tensor, threshold: float, channel: Tensor, received: Tensor, pilots: Tensor
    ) -> Tensor:
        """The scores, with the users that a frame's `channel` does not need below `threshold`.

        An algorithm that cancels the users it has found goes on to take the noise for more.
        """
        if not self.settings.mute_noise:
            return score
        frames = (each.split(1) for each in (channel, received, pilots))
        return score.where(
            ~torch.stack(list(map(not_needed, *frames))), score.clamp_max(threshold - 1)
        )

    @torch.no_grad()
    def _screen(self, received: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The frames to mute, `powers_above_noise`, and the unit of those powers' roots."""
        (y, signal_unit), (s, pilot_unit) = normalise(received), normalise(pilots)
        powers = torch.full_like(s.real[:, 0, 0], torch.inf)
        if self.expects_little_noise():
            powers = powers_above_noise(y, s)
        return only_noise(y, s) | (powers == 0).all(1), powers, signal_unit / pilot_unit
