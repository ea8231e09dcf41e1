"""A receiver's results on held-out frames."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Stage
from unfolded_amp.metrics.intervals import decibels
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.base import Receiver, stages
from unfolded_amp.receivers.losses import Loss, stage_loss
from unfolded_amp.training.data import Batch
from unfolded_amp.training.settings import OwnLoss


@dataclass
class Scores:
    """Collects batches, which may differ in size and in conditions."""

    loss: Loss | OwnLoss
    seed: int = 0  # of what the receiver draws at random
    losses: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)  # each frame's MSE
    powers: list[float] = field(default_factory=list)
    wrong: list[Tensor] = field(default_factory=list)  # by user, as are the next two
    active: list[Tensor] = field(default_factory=list)
    log_odds: list[Tensor] = field(default_factory=list)

    @torch.no_grad()
    def add(self, receiver: Receiver, batch: Batch) -> None:
        frame = batch.frame
        with seeded(hash((self.seed, len(self.losses)))):
            estimate = receiver.on_array(batch.array)(frame.received, frame.pilots, **batch.told)
            if isinstance(self.loss, Loss):
                loss = stage_loss(Stage(estimate.channel, estimate.score), frame, self.loss)
            else:
                loss = own_loss(self.loss, receiver, batch)
        self.losses.append(float(loss))
        self.errors += power(estimate.channel - frame.channel).mean((1, 2, 3)).tolist()
        self.powers += power(frame.channel).mean((1, 2, 3)).tolist()
        self.wrong.append((estimate.active != frame.active).flatten().cpu())
        self.active.append(frame.active.flatten().cpu())
        self.log_odds.append(estimate.score.flatten().cpu())

    def metrics(self) -> dict[str, float]:
        return {
            "loss": sum(self.losses) / len(self.losses),
            "nmse_db": decibels(sum(self.errors) / (sum(self.powers) or 1)),
            "pe": float(torch.cat(self.wrong).float().mean()),
        }


def own_loss(loss: OwnLoss, receiver: Receiver, batch: Batch) -> Tensor:
    frame = batch.frame
    found = stages(receiver.on_array(batch.array), frame.received, frame.pilots, batch.told)
    value = loss(list(found), frame)
    if not (isinstance(value, Tensor) and value.ndim == 0 and value.is_floating_point()):
        raise InputError(f"the loss must return one real number as a tensor, not {value!r:.60}")
    return value


def score(
    receiver: Receiver, batches: Iterable[Batch], loss: Loss | OwnLoss, seed: int = 0
) -> Scores:
    scores = Scores(loss, seed)
    for batch in batches:
        scores.add(receiver, batch)
    return scores
