"""State evolution for a system: the MSE of Schemes 1 and 2 without a Monte Carlo sweep."""

import math
from bisect import bisect_left

from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.inference.amp.state_evolution import evolve, replicas
from unfolded_amp.numerics.signals import to_angular
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.simulator import Simulator

SAMPLES = 2**18  # channel entries to average over


def state_evolution(receiver: Receiver, simulator: Simulator, slots: int) -> Tensor:
    """The predicted MSE after each iteration; the last is the fixed point."""
    if (network := optional.predictable_network(receiver)) is None:
        raise InputError("state evolution covers the untrained schemes spatial and angular")
    if simulator.impairments:
        raise InputError("state evolution covers clean frames: leave out the impairments")
    if slots < 1:
        raise InputError(f"slots must be at least 1, not {slots}")
    system = simulator.system
    size = (system.subcarriers, system.users, system.antennas)
    count = -(-SAMPLES // (math.prod(size) * replicas(network.domain, *size)))
    frame = simulator.frames(range(min(count, 256)), slots=1)
    array = receiver.on_array(system.array).antenna_array()
    channel = to_angular(frame.channel, array) if network.domain == "angular" else frame.channel
    noise_variance = frame.noise_variance / simulator.pilot_power
    return evolve(network, channel, noise_variance, slots, simulator.seed, array)


def slots_needed(receiver: Receiver, simulator: Simulator, mse: float) -> int:
    """The least G at which state evolution predicts at most this MSE."""
    limit = 2 * simulator.system.users

    def enough(slots: int) -> bool:
        return bool(state_evolution(receiver, simulator, slots)[-1] <= mse)

    slots = bisect_left(range(limit + 1), True, lo=1, key=enough)
    if slots > limit:
        raise InputError(f"an MSE of {mse:g} is out of reach with up to {limit} slots")
    return slots
