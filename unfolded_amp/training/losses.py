"""What training minimises."""

from functools import singledispatch

import torch
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from unfolded_amp.core.estimate import Stage
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.iterators import last
from unfolded_amp.core.settings import Settings
from unfolded_amp.ep.evidence import gather_evidence
from unfolded_amp.ep.layer import MIN_NOISE, initial_state, log_noise
from unfolded_amp.ep.prior import Proposal
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.detectors import belief_score
from unfolded_amp.receivers.ep import Ep
from unfolded_amp.receivers.turbo import Turbo

# Under the logarithm, the detection loss weighs easy and hard frames alike, down to this.
CROSS_ENTROPY_FLOOR = 1e-3
EP_LOSS_FLOOR, EP_NOISE_WEIGHT = 0.1, 0.1


class Loss(Settings):
    """Weights of the two terms."""

    channel: NonNegativeFloat = 1.0
    detection: NonNegativeFloat = 0.0

    def of(self, stage: Stage, frame: Frame) -> Tensor:
        loss = self.channel * channel_loss(stage.channel, frame.channel)
        if self.detection:
            loss = loss + self.detection * detection_loss(stage.log_odds, frame.active)
        return loss


def channel_loss(estimate: Tensor, truth: Tensor) -> Tensor:
    """The mean over frames of log NMSE; for a silent frame, of log MSE."""
    error, energy = (power(each).mean((-3, -2, -1)) for each in (estimate - truth, truth))
    return (error / energy.masked_fill(energy == 0, 1) + 1e-8).log().mean()


def detection_loss(log_odds: Tensor, active: Tensor) -> Tensor:
    """The mean over frames of the log of the users' cross-entropy."""
    entropy = binary_cross_entropy_with_logits(log_odds, active.to(log_odds), reduction="none")
    return (entropy.mean(-1) + CROSS_ENTROPY_FLOOR).log().mean()


@singledispatch
def training_loss(receiver: Receiver, frame: Frame, loss: Loss, step: int) -> Tensor:
    """A differentiable loss for one batch: that of the last layer."""
    return loss.of(last(receiver.unroll(frame.received, frame.pilots)), frame)


@training_loss.register
def _(receiver: Turbo, frame: Frame, loss: Loss, step: int) -> Tensor:
    """Turbo's set decisions have no gradient, so each module trains on an input it met.

    Module A learns to detect in one of the rounds, taken in turn. Module B learns to
    estimate the final candidates.
    """
    total = frame.noise_variance.new_zeros(())
    for index, (received, pilots, channel, active) in enumerate(
        zip(*(tensor.split(1) for tensor in frame[:4]), strict=True)
    ):
        with torch.no_grad():
            rounds = list(receiver.rounds(received, pilots))
        # Later rounds resemble the third, but for the choice of users to cancel.
        cancelled = rounds[min((step + index) % 4, len(rounds) - 1)].cancelled
        remaining = (cancelled == 0).all(-1).all(-2)
        if remaining.any():
            belief = last(receiver.module_a.unroll(received - pilots @ cancelled, pilots)).belief
            log_odds = belief_score(belief, receiver.settings.share)
            total = total + loss.detection * detection_loss(log_odds[remaining], active[remaining])
        if (users := rounds[-1].candidates).any():
            layers = receiver.module_b.unroll(to_angular(received), pilots[..., users])
            estimate = last(layers).channel
            total = total + loss.channel * channel_loss(estimate, to_angular(channel[:, :, users]))
    return total / len(frame.received)


@training_loss.register
def _(receiver: Ep, frame: Frame, loss: Loss, step: int) -> Tensor:
    """Each layer's prior learns the posterior means of power and activity, and the noise.

    The first two terms are proper scoring rules, which calibrates the probabilities. No
    gradient crosses a layer, and half the layers take part in each step, which keeps steps cheap.
    """
    model, unit, signal_unit = receiver.prepare(frame.received, frame.pilots)
    truth = power(to_angular(frame.channel / unit)).mean(1)
    noise = (frame.noise_variance.mean(-1) / signal_unit.flatten() ** 2).clamp(MIN_NOISE, 1).log()
    slots, layers = frame.received.shape[-2], receiver.settings.iterations
    state, terms = initial_state(model), []
    for index in range(layers):
        learning = index == layers - 1 or (step + index) % 2 == 0
        evidence = gather_evidence(model, state, index)
        with torch.set_grad_enabled(learning):
            proposal = receiver.layer.prior(evidence, state.log_odds)
        if learning:
            guess = proposal.log_power.exp()
            divergence = guess - truth + truth.xlogy(truth) - truth * proposal.log_power
            # In these units, a bin's errors add up to the slots that they waste.
            wasted = (divergence / (evidence.resolution + guess.detach())).sum(1).mean() / slots
            entropy = binary_cross_entropy_with_logits(proposal.log_odds, frame.active.to(guess))
            # The logarithm keeps hopeless layers and frames from drowning the rest.
            term = (loss.channel * wasted + loss.detection * entropy + EP_LOSS_FLOOR).log()
            misjudged = smooth_l1_loss(log_noise(state, proposal).flatten(), noise, beta=0.2)
            terms.append(term + EP_NOISE_WEIGHT * (misjudged + 0.2).log())
        with torch.no_grad():
            state = receiver.layer.advance(model, state, Proposal(*map(Tensor.detach, proposal)))
    return torch.stack(terms).mean()
