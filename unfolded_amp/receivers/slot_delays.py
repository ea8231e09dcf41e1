"""Users that start whole slots late, in a frame whose pilots end in D rows of zeros.

Each delay of each user is a further user, whose pilot is shifted into those guard slots.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Estimate, Status
from unfolded_amp.core.faults import AXES
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.dead_parts import Masks, quiet_slots
from unfolded_amp.receivers.live import Part, put_back

Solve = Callable[[Tensor, Tensor, Part], Estimate]
SOUND = (Status.CONVERGED, Status.MAX_ITERATIONS)


def solve_trial(
    solve: Solve, memory: Callable[..., int], received: Tensor, pilots: Tensor, live: Masks, b: int
) -> Estimate:
    """Trial `b` in the whole frame's shapes. Its guard slots are null unless a user is late."""
    part, own = Part.of_trial(live, b), Masks(*(mask[b, None] for mask in live))
    sent, heard = (each[b, part.subcarriers].any((0, 2)) for each in (pilots, received))
    length, end = (int(each.cumsum(0).argmax()) + 1 for each in (sent, sent | heard))

    @cache
    def on_time() -> Estimate:
        estimate = put_back(solve(*part.cut(received, pilots), part), part, own)
        padded = not pilots[:, :, -1].flatten(1).any(1).all()
        return estimate._replace(delay=torch.zeros_like(own.users).long() if padded else None)

    if end == length or not sent.any():
        return on_time()
    # Late users leave the first slots quiet, so those are null only if they are zero.
    slot = torch.arange(len(sent), device=sent.device)
    slots = own.slots | (heard & ((slot < end - length) | ~sent))
    longer = part._replace(slots=slots[0].nonzero()[:, 0])
    signal, guard = longer.cut(received, pilots)[0][0], longer.slots >= length
    if quiet_slots(signal)[guard].all() and on_time().status in SOUND:
        return on_time()
    count = end - length + 1
    if received.is_cpu:
        size = len(part.subcarriers), end, count * len(part.users), len(part.antennas)
        require_memory(memory(*size), f"a frame with {count - 1} guard slots, for late users,")
    late = _over_delays(solve, received[b, None], pilots[b, None], longer, own, count)
    if late.delay is None or not late.delay.any():
        return on_time()

    # Made-up late users can fit a burst or data in the guard slots, but only at the others' cost.
    left = _left(late, received[b, None], pilots[b, None], longer)
    if left[guard].mean() > 4 * left[~guard].mean() and on_time().status in SOUND:
        plain = _left(on_time(), received[b, None], pilots[b, None], longer)
        if plain[~guard].sum() < left[~guard].sum() and on_time().active.sum() < late.active.sum():
            return on_time()
    return late._replace(set_aside=own._replace(slots=slots).set_aside())


def _left(estimate: Estimate, received: Tensor, pilots: Tensor, part: Part) -> Tensor:
    """The share of the signal that its active users leave in each slot of the part."""
    assert estimate.delay is not None
    places = torch.arange(pilots.shape[2], device=pilots.device)[:, None] - estimate.delay
    sent = pilots.take_along_dim(places[None, None] % len(places), 2) * estimate.active
    left = (received - sent @ estimate.channel.detach()) / normalise(received)[1]
    return power(part._replace(trials=slice(None)).cut(left, pilots)[0]).mean((0, 1, 3))


def _over_delays(
    solve: Solve, received: Tensor, pilots: Tensor, part: Part, live: Masks, count: int
) -> Estimate:
    shifted = torch.stack([pilots.roll(delay, 2) for delay in range(count)], -1).flatten(3)

    def among(candidates: Tensor) -> Estimate:
        further = part._replace(trials=slice(None), users=candidates.nonzero()[:, 0])
        # The solver learns whose each pilot is, and so finds that user's known gain.
        owners = part._replace(users=further.users // count)
        estimate = solve(*further.cut(received, shifted), owners)
        return put_back(estimate, further, live._replace(users=candidates[None]))

    candidates = shifted[0, part.subcarriers][:, part.slots].any((0, 1))
    estimate = among(candidates)
    active = estimate.active.view(-1, count)
    if (several := active.sum(1, keepdim=True) > 1).any():  # at most one delay is the user's
        best = torch.zeros_like(active).scatter(1, _best_delays(estimate, count)[:, None], True)
        again = among(candidates & (best | ~several).flatten())
        estimate = again._replace(iterations=again.iterations + estimate.iterations)
    return _by_user(estimate, count)


def _best_delays(estimate: Estimate, count: int) -> Tensor:
    """[K]: of a user's active delays the strongest, or else the one with the highest score."""
    strength = power(normalise(estimate.channel.detach())[0]).sum((0, 1, 3))
    active, score, strength = (each.view(-1, count) for each in (*estimate[:2], strength))
    return strength.where(active.bool(), -1).argmax(1).where(active.any(1), score.argmax(1))


def _by_user(estimate: Estimate, count: int) -> Estimate:
    delays = _best_delays(estimate, count)
    best = count * torch.arange(len(delays), device=delays.device) + delays
    active, score, probability = estimate.active[:, best], estimate.score[:, best], None
    if estimate.probability is not None:

        def summed(log_odds: Tensor) -> Tensor:
            """Exclusive delays' odds add up, but not past a threshold that none of them passed."""
            total = log_odds.view(1, -1, count).logsumexp(-1)
            rejected = log_odds.masked_fill(estimate.active, -torch.inf).max()
            return total.where(active, total.minimum(rejected))

        score, probability = summed(estimate.score), summed(estimate.probability.logit()).sigmoid()
    faults = estimate.faults and {
        name: values[:, best] if AXES[name] == "users" else values
        for name, values in estimate.faults.items()
    }
    turn: Tensor | int = 1
    if faults:  # the channel is the one at the middle of the user's own pilot, not of the frame
        turns = faults["common_offset"][:, None] + faults["frequency_offsets"]
        turn = (2j * torch.pi * turns * (delays - (count - 1) / 2)).exp()[:, None, :, None]
    extra = estimate.extra_channel
    return estimate._replace(
        active=active,
        score=score,
        channel=estimate.channel[:, :, best] * turn,
        detections={k: v.view(1, -1, count).any(-1) for k, v in estimate.detections.items()},
        probability=probability,
        extra_channel=None if extra is None else extra[:, :, best] * turn,
        faults=faults,
        delay=delays * active,
    )
