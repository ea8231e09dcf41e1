"""A receiver's results on held-out frames."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_amp.core.estimate import Stage
from unfolded_amp.evaluation.statistics import decibels
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.losses import Loss, stage_loss
from unfolded_amp.training.data import Batch


@dataclass
class Scores:
    """Collects batches, which may differ in size and in conditions."""

    loss: Loss
    losses: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)  # each frame's MSE
    powers: list[float] = field(default_factory=list)
    wrong: list[Tensor] = field(default_factory=list)  # by user, as are the next two
    active: list[Tensor] = field(default_factory=list)
    log_odds: list[Tensor] = field(default_factory=list)

    @torch.no_grad()
    def add(self, receiver: Receiver, batch: Batch) -> None:
        frame = batch.frame
        estimate = receiver.on_array(batch.array)(frame.received, frame.pilots, **batch.told)
        final = Stage(estimate.channel, estimate.score)
        self.losses.append(float(stage_loss(final, frame, self.loss)))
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


def score(receiver: Receiver, batches: Iterable[Batch], loss: Loss) -> Scores:
    scores = Scores(loss)
    for batch in batches:
        scores.add(receiver, batch)
    return scores
