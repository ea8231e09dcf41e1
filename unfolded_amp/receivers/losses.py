"""What training minimises."""

from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_amp.core.estimate import Stage
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.settings import Settings
from unfolded_amp.numerics.signals import power

# Under the logarithm, the detection loss weighs easy and hard frames alike, down to this.
CROSS_ENTROPY_FLOOR = 1e-3


class Loss(Settings):
    """Weights of the two terms."""

    channel: NonNegativeFloat = 1.0
    detection: NonNegativeFloat = 0.0


def stage_loss(stage: Stage, frame: Frame, weights: Loss) -> Tensor:
    loss = weights.channel * channel_loss(stage.channel, frame.channel)
    if weights.detection:
        loss = loss + weights.detection * detection_loss(stage.log_odds, frame.active)
    return loss


def channel_loss(estimate: Tensor, truth: Tensor) -> Tensor:
    """The mean over frames of log NMSE; for a silent frame, of log MSE."""
    error, energy = (power(each).mean((-3, -2, -1)) for each in (estimate - truth, truth))
    return (error / energy.masked_fill(energy == 0, 1) + 1e-8).log().mean()


def detection_loss(log_odds: Tensor, active: Tensor) -> Tensor:
    """The mean over frames of the log of the users' cross-entropy."""
    entropy = binary_cross_entropy_with_logits(log_odds, active.to(log_odds), reduction="none")
    return (entropy.mean(-1) + CROSS_ENTROPY_FLOOR).log().mean()
