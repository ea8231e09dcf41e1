"""What the paper's schemes share: Section V's detection on a few of the subcarriers."""

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_amp.amp.network import GmmvAmp
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.receivers.detectors import DetectorSettings
from unfolded_amp.receivers.on_array import OnArray
from unfolded_amp.receivers.screened import Algorithm, Screened


class AmpScheme(Screened, OnArray):
    """Solves on `detect_on` subcarriers, then estimates the rest for the users that it found."""

    settings: DetectorSettings
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 0.02}

    @abstractmethod
    def angular_network(self) -> GmmvAmp:
        """What estimates the remaining subcarriers."""

    def takes_any_size(self) -> bool:
        return True

    def expects_little_noise(self) -> bool:
        return self.settings.prior is None and self.settings.initial_snr_db >= 10

    def detecting(self, subcarriers: int) -> Tensor:
        """A mask of `detect_on` evenly spaced subcarriers; of all, if there are no more."""
        count = min(self.settings.detect_on or subcarriers, subcarriers)
        chosen = torch.arange(1, count + 1) * subcarriers // count - 1  # as (3) has for P = count
        return torch.isin(torch.arange(subcarriers), chosen)

    def wrap(self, algorithm: Algorithm, received: Tensor, pilots: Tensor) -> Estimate:
        used = self.detecting(received.shape[1]).to(received.device)
        if used.all():
            return super().wrap(algorithm, received, pilots)
        estimate = super().wrap(algorithm, received[:, used], pilots[:, used])

        def complete(trial: int) -> Estimate:
            own = estimate.map(lambda tensor: tensor[trial, None])
            channel = received.new_zeros(1, len(used), *own.channel.shape[2:])
            channel[:, used] = own.channel
            if not (users := own.active[0]).any():
                return own._replace(channel=channel)
            solution = self.angular_network()(
                self.to_angular(received[trial, None, ~used]),
                pilots[trial, None, ~used][..., users],
            )
            rest = channel[:, ~used]
            rest[:, :, users] = self.to_antennas(solution.channel)
            channel[:, ~used] = rest
            return own._replace(
                channel=channel,
                status=own.status.where(solution.status != Status.DIVERGED, solution.status),
                iterations=own.iterations + solution.iterations,
            )

        return Estimate.concatenate(parallel_map(complete, range(len(received))))
