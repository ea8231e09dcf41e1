"""What one layer's prior is trained to predict: the true powers, activity and noise."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfolded_amp.inference.ep.first.layer import MIN_NOISE, Step

LOSS_FLOOR, NOISE_WEIGHT = 0.1, 0.1


class Truth(NamedTuple):
    """In the units of a signal and pilots of unit power."""

    powers: Tensor  # [B, K, M] by angular bin
    active: Tensor  # [B, K]
    noise_variance: Tensor  # [B]


def layer_loss(step: Step, truth: Truth, slots: int, channel: float, detection: float) -> Tensor:
    """The terms weighted by `channel` and `detection` are proper scoring rules.

    So the prior learns posterior means, which calibrates its probabilities.
    """
    proposal, powers = step.proposal, truth.powers
    guess = proposal.log_power.exp()
    divergence = guess - powers + powers.xlogy(powers) - powers * proposal.log_power
    # In these units, a bin's errors add up to the slots that they waste.
    wasted = (divergence / (step.resolution + guess.detach())).sum(1).mean() / slots
    entropy = binary_cross_entropy_with_logits(proposal.log_odds, truth.active.to(guess))
    # The logarithm keeps hopeless layers and frames from drowning the rest.
    term = (channel * wasted + detection * entropy + LOSS_FLOOR).log()
    log_noise = truth.noise_variance.clamp(MIN_NOISE, 1).log()
    misjudged = smooth_l1_loss(step.log_noise.flatten(), log_noise, beta=0.2)
    return term + NOISE_WEIGHT * (misjudged + 0.2).log()
