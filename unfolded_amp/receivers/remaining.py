"""Section V's saving: detect on a few subcarriers, then estimate the rest for the users found."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_amp.amp.network import GmmvAmp
from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.numerics.signals import to_angular, to_antennas
from unfolded_amp.numerics.threads import parallel_map


def detecting(subcarriers: int, count: int | None) -> Tensor:
    """A mask of `count` evenly spaced subcarriers; of all, if there are no more than that."""
    count = min(count or subcarriers, subcarriers)
    chosen = torch.arange(1, count + 1) * subcarriers // count - 1  # where (3) would put P = count
    return torch.isin(torch.arange(subcarriers), chosen)


def detect_then_complete(
    detect: Callable[[Tensor, Tensor], Estimate],
    angular_amp: GmmvAmp,
    received: Tensor,
    pilots: Tensor,
    count: int | None,
) -> Estimate:
    used = detecting(received.shape[1], count).to(received.device)
    if used.all():
        return detect(received, pilots)
    estimate = detect(received[:, used], pilots[:, used])

    def complete(trial: int) -> Estimate:
        own = estimate.map(lambda tensor: tensor[trial, None])
        channel = received.new_zeros(1, len(used), *own.channel.shape[2:])
        channel[:, used] = own.channel
        if not (users := own.active[0]).any():
            return own._replace(channel=channel)
        solution = angular_amp(
            to_angular(received[trial, None, ~used]), pilots[trial, None, ~used][..., users]
        )
        rest = channel[:, ~used]
        rest[:, :, users] = to_antennas(solution.channel)
        channel[:, ~used] = rest
        return own._replace(
            channel=channel,
            status=own.status.where(solution.status != Status.DIVERGED, solution.status),
            iterations=own.iterations + solution.iterations,
        )

    return Estimate.concatenate(parallel_map(complete, range(len(received))))
