"""What one layer is trained to predict: the activity, powers, channels, errors and noise."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.state import Proposal, Solved, Step
from unfolded_amp.numerics.signals import power

LEAST_NOISE = 1e-2  # of the floor: any less makes no difference, and cannot be told
SILENT = -60.0  # log-odds that add nothing to an entropy


class Truth(NamedTuple):
    """In the units of a signal and pilots of unit power."""

    channel: Tensor  # [P, B K, M] by angular bin
    active: Tensor  # [B K]
    noise_variance: Tensor  # [B]

    def some(self, frames: list[int]) -> "Truth":
        by_frame = len(self.noise_variance), -1
        channel = self.channel.unflatten(1, by_frame)[:, frames].flatten(1, 2)
        return Truth(
            channel, self.active.view(by_frame)[frames].flatten(), self.noise_variance[frames]
        )


def layer_loss(
    step: Step[Belief, Cavity], truth: Truth, slots: int, channel: float, detection: float
) -> Tensor:
    """[B] proper scoring rules, so the network learns posterior means, and is calibrated."""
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
    return entropy / (expected + 5) ** (2 / 3)


def activity_and_noise_loss(step: Step[Proposal, Solved], truth: Truth, detection: float) -> Tensor:
    belief, owners = step.belief, step.state.owners()
    active = owners.padded(truth.active[step.candidates], False)
    loss = detection * weighed_entropy(owners.padded(belief.log_odds, SILENT), active)
    floor = LEAST_NOISE * step.cavity.posterior.floor.detach().view(owners.frames, -1)
    noise, true_noise = (
        (each.view(owners.frames, -1) + floor).log()
        for each in (belief.noise_variance, truth.noise_variance)
    )
    misjudged = smooth_l1_loss(noise, true_noise, reduction="none", beta=0.1).mean(1)
    return loss + 0.3 * (misjudged + 0.2).log()


def _channel_loss(
    step: Step[Belief, Cavity], truth: Truth, active_users: Tensor, slots: int
) -> Tensor:
    belief, cavity, owners = step.belief, step.cavity, step.state.owners().among(active_users)
    true, counts = truth.channel[:, owners.candidates], owners.counts()
    guess, resolution = belief.power[active_users], cavity.resolution[active_users]

    def by_group(values: Tensor) -> Tensor:
        return power(values).mean(0).view(*guess.shape, -1).mean(-1).to(guess)

    powers, errors = by_group(true), by_group(belief.channel(cavity, active_users) - true)
    divergence = guess - powers + powers.xlogy(powers / guess + 1e-20)
    # In these units, a group's errors add up to the slots that they waste.
    shares = divergence / (resolution + guess.detach()), errors / resolution
    wasted, missed = (owners.sum(x.mean((1, 2))) / (counts + 2).clamp_max(slots) for x in shares)
    misjudged = (errors.detach().mean(-1) + 1e-14) / belief.error[active_users]
    misjudged = owners.sum((misjudged - misjudged.log() - 1).mean(1)) / counts.clamp_min(1)
    loss = (wasted + 0.02).log() + 2 * (missed + 0.1).log() + 0.3 * (misjudged + 0.3).log()
    return loss * (counts > 0)
