"""What one layer is trained to predict: the activity, powers, channels, errors and noise."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.state import Proposal, Step
from unfolded_amp.numerics.signals import power

LEAST_NOISE = 1e-2  # of the floor: any less makes no difference, and cannot be told


class Truth(NamedTuple):
    """In the units of a signal and pilots of unit power."""

    channel: Tensor  # [P, K, M] by angular bin
    active: Tensor  # [K]
    noise_variance: Tensor


def layer_loss(
    step: Step[Belief], truth: Truth, slots: int, channel: float, detection: float
) -> Tensor:
    """Proper scoring rules, so the network learns posterior means, and is calibrated."""
    loss = activity_and_noise_loss(step, truth, detection)
    active_users = truth.active[step.candidates].nonzero()[:, 0]
    return (
        loss + channel * _channel_loss(step, truth, active_users, slots)
        if len(active_users)
        else loss
    )


def weighed_entropy(log_odds: Tensor, active: Tensor) -> Tensor:
    """Hopeless frames must not drown the rest. A weight that saw the truth would reward luck."""
    chance = log_odds.detach().sigmoid()
    entropy, expected = (
        binary_cross_entropy_with_logits(odds, target, reduction="none").sum(-1)
        for odds, target in ((log_odds, active.to(chance)), (log_odds.detach(), chance))
    )
    return (entropy / (expected + 5) ** (2 / 3)).mean()


def activity_and_noise_loss(step: Step[Proposal], truth: Truth, detection: float) -> Tensor:
    belief = step.belief
    loss = detection * weighed_entropy(belief.log_odds, truth.active[step.candidates])
    floor = LEAST_NOISE * step.cavity.posterior.floor.detach()
    noise, true_noise = (
        (each + floor).log() for each in (belief.noise_variance, truth.noise_variance)
    )
    return loss + 0.3 * (smooth_l1_loss(noise, true_noise, beta=0.1) + 0.2).log()


def _channel_loss(step: Step[Belief], truth: Truth, active_users: Tensor, slots: int) -> Tensor:
    belief, cavity = step.belief, step.cavity
    true = truth.channel[:, step.candidates[active_users]]
    guess, resolution = belief.power[active_users], cavity.resolution[active_users]

    def by_group(values: Tensor) -> Tensor:
        return power(values).mean(0).view(*guess.shape, -1).mean(-1).to(guess)

    powers, errors = by_group(true), by_group(belief.channel(cavity, active_users) - true)
    divergence = guess - powers + powers.xlogy(powers / guess + 1e-20)
    # In these units, a group's errors add up to the slots that they waste.
    shares = divergence / (resolution + guess.detach()), errors / resolution
    wasted, missed = (each.sum(0).mean() / min(slots, len(active_users) + 2) for each in shares)
    misjudged = (errors.detach().mean(-1) + 1e-14) / belief.error[active_users]
    misjudged = (misjudged - misjudged.log() - 1).mean()
    return (wasted + 0.02).log() + 2 * (missed + 0.1).log() + 0.3 * (misjudged + 0.3).log()
