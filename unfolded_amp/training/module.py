"""The Lightning module that trains any receiver with layers."""

import copy
import math
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.receivers import checkpoints, optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import WEIGHTS, build
from unfolded_amp.receivers.losses import Loss
from unfolded_amp.training.data import Batch
from unfolded_amp.training.optimizers import OPTIMIZERS
from unfolded_amp.training.pilots import PilotBook, sent_with
from unfolded_amp.training.scoring import Scores, own_loss
from unfolded_amp.training.settings import OwnLoss

PATIENCE = 25  # steps in a row whose loss has no gradient
FINAL_RATE_SHARE = 0.03  # where the cosine decay of the learning rate ends


class TrainingError(InputError):
    """Training cannot go on with these settings."""


class Unfolding(LightningModule):
    """Optimises the receiver's parameters. A step with a non-finite loss or gradient is skipped."""

    def __init__(
        self,
        receiver: Receiver,
        *,
        loss: Loss | OwnLoss,
        learning_rate: float,
        steps: int,
        optimizer: str = "adam",
        max_skipped_in_a_row: int = 10,
        gradient_checkpointing: bool = False,
        trained_on: dict[str, Any] | None = None,
        book: PilotBook | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.receiver, self.book = receiver, book
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise InputError("the receiver has no parameter to train: set its `learn`")
        self.untrained = checkpoints.recipe(receiver)
        self.loss, self.learning_rate, self.steps = loss, learning_rate, steps
        self.max_skipped_in_a_row, self.trained_on = max_skipped_in_a_row, trained_on or {}
        self.optimizer_name, self.seed = optimizer, seed
        self.notes: dict[str, Any] = {}  # for the checkpoints' record
        self.skipped = self.skipped_in_a_row = self.without_gradient = 0
        self.scores = Scores(loss)
        optional.checkpoint_gradients(receiver, gradient_checkpointing)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        # What a receiver draws at random is the same in a run that was interrupted.
        with seeded(hash((self.seed, self.current_epoch, index, self.global_rank))):
            loss = self.loss_of(self.sent(batch), self.global_step)
        # A frame with nobody in it may give none.
        self.without_gradient = 0 if loss.requires_grad else self.without_gradient + 1
        if self.without_gradient >= min(self.steps, PATIENCE):
            raise TrainingError(
                "the loss has no gradient: `unroll` or the loss cuts it, by detach or no_grad"
            )
        if loss.isfinite():
            self.log("training/loss", loss, prog_bar=True, batch_size=len(batch.frame.received))
        # Gives every parameter a gradient, as DDP demands, and a NaN one if the loss is not
        # finite. DDP averages it, so all ranks skip together.
        return loss + 0 * loss.detach() * sum(each.sum().real for each in self.parameters())

    def loss_of(self, batch: Batch, step: int) -> Tensor:
        receiver, told = self.receiver.on_array(batch.array), batch.told
        if not isinstance(self.loss, Loss):
            return own_loss(self.loss, receiver, batch)
        # A receiver's own loss may cut the gradient on its way to the pilots.
        loss = (
            receiver.training_loss
            if self.book is None
            else partial(Receiver.training_loss, receiver)
        )
        return loss(batch.frame, self.loss, step, **told)

    def sent(self, batch: Batch) -> Batch:
        return sent_with(None if self.book is None else self.book(), batch)

    def rebuilt(self, recipe: dict[str, Any]) -> Receiver:
        """Where the recipe has a state dict, a copy keeps what a file could not hold."""
        if WEIGHTS in recipe:
            receiver: Receiver = copy.deepcopy(self.receiver)
            receiver.load_state_dict(recipe[WEIGHTS])
        else:
            receiver = build(recipe)
        return receiver.eval()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        if all(gradient.isfinite().all() for gradient in gradients):
            self.skipped_in_a_row = 0
        else:
            optimizer.zero_grad()  # Adam leaves a parameter with no gradient alone
            self.skipped += 1
            self.skipped_in_a_row += 1
        self.log("training/skipped_steps", float(self.skipped), batch_size=1)
        if self.skipped_in_a_row >= self.max_skipped_in_a_row:
            raise TrainingError(
                f"{self.skipped_in_a_row} steps in a row had a non-finite loss or gradient, so "
                "training stopped; the checkpoints are sound. Try a lower learning_rate"
            )

    def on_validation_epoch_start(self) -> None:
        self.scores = Scores(self.loss)

    def validation_step(self, batch: Batch, _: int) -> None:
        self.scores.add(self.receiver, self.sent(batch))

    def on_validation_epoch_end(self) -> None:
        # Every rank has scored all the frames, so there is nothing to reduce.
        metrics = {f"validation/{name}": value for name, value in self.scores.metrics().items()}
        self.log_dict(metrics, sync_dist=False)

    def configure_optimizers(self) -> Any:
        def decay(step: int) -> float:
            cosine = (1 + math.cos(math.pi * min(step / self.steps, 1))) / 2
            return FINAL_RATE_SHARE + (1 - FINAL_RATE_SHARE) * cosine

        optimizer = OPTIMIZERS[self.optimizer_name](self.parameters(), self.learning_rate)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trained = checkpoints.recipe(self.receiver)
        record = checkpoints.make_record(trained, self.untrained, self.trained_on)
        pilots = {} if self.book is None else {"pilots": self.book().detach().cpu().contiguous()}
        checkpoint[checkpoints.KEY] = record | self.notes | pilots | {"skipped": self.skipped}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = checkpoint[checkpoints.KEY]
        self.skipped, self.untrained = record["skipped"], record["untrained"]
