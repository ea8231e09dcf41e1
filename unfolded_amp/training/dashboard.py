"""TensorBoard panels. The runs "trained" and "untrained" share tags, so their curves overlay."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities import move_data_to_device
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch.utils.tensorboard import summary

from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver, stages
from unfolded_amp.report.lines import line_style
from unfolded_amp.report.plots import pixels
from unfolded_amp.training.data import Batch
from unfolded_amp.training.events import Events
from unfolded_amp.training.scoring import Scores, score

DYNAMIC_RANGE_DB = 40


class Dashboard(Callback):
    """Writes the panels after each validation, from the first rank."""

    def __init__(self, folder: Path, hyperparameters: dict[str, Any]) -> None:
        self.trained, self.untrained = Events(folder / "trained"), Events(folder / "untrained")
        self.hyperparameters = hyperparameters

    @torch.no_grad()
    def on_fit_start(self, trainer: Any, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        batches = move_data_to_device(list(trainer.datamodule.val_dataloader()), module.device)
        untrained = module.rebuilt(module.untrained).to(module.device)
        self.batch = batches[0]
        self.baseline = score(untrained, batches, module.loss)
        self.baseline_by_layer = nmse_by_layer(untrained, self.batch)
        metrics = {f"validation/{name}": value for name, value in self.baseline.metrics().items()}
        # Both runs start here; a flat line marks the baseline to the end.
        self.trained.log_hyperparams(self.hyperparameters, metrics)
        for step in (0, module.steps - 1):
            self.untrained.log_metrics(metrics, step)
        self.untrained.add(_precision_recall(self.baseline), 0)

    @torch.no_grad()
    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        step, receiver = trainer.global_step, module.receiver
        batch = module.sent(self.batch)
        by_layer = {"trained": nmse_by_layer(receiver, batch)}
        figures = {
            "nmse": _by_layer(by_layer | {"untrained": self.baseline_by_layer}, "NMSE (dB)"),
            "angular_channels": _channels_figure(receiver, batch),
        }
        for name, curves in optional.learned_schedules(receiver).items():
            figures[f"schedule_of_{name}"] = _by_layer(curves, "Learned value")
        for name, figure in figures.items():
            image = summary.image(f"network/{name}", pixels(figure), dataformats="HWC")
            self.trained.add(image, step)
        self.trained.add(_precision_recall(module.scores), step)


def nmse_by_layer(receiver: Receiver, batch: Batch) -> list[float]:
    frame, receiver = batch.frame, receiver.on_array(batch.array)
    energy = power(frame.channel).sum()
    return [
        float(10 * (power(stage.channel - frame.channel).sum() / energy).log10())
        for stage in stages(receiver, frame.received, frame.pilots, batch.told)
    ]


def _precision_recall(scores: Scores) -> Any:
    active, belief = torch.cat(scores.active), torch.cat(scores.log_odds).sigmoid()
    return summary.pr_curve("validation/precision_recall", active.numpy(), belief.numpy())


def _by_layer(curves: dict[str, list[float]], label: str) -> Figure:
    figure = Figure(figsize=(4.6, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="Layer (or Turbo round)", ylabel=label)
    for index, (name, values) in enumerate(curves.items()):
        axes.plot(range(1, len(values) + 1), values, label=name, **line_style(index))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    return figure


def _channels_figure(receiver: Receiver, batch: Batch) -> Figure:
    """The active users' power by angular bin, in the first frame, sorted by direction."""
    frame, told = batch.frame, {name: values[0] for name, values in batch.told.items()}
    estimate = receiver.on_array(batch.array)(frame.received[0], frame.pilots[0], **told).channel
    users = frame.active[0] if frame.active[0].any() else ~frame.active[0]
    truth = frame.channel[0]
    images = [
        10
        * np.log10(power(to_angular(channel[:, users], batch.array)).mean(0).cpu().numpy() + 1e-12)
        for channel in (truth, estimate, estimate - truth)
    ]
    order, top = images[0].argmax(-1).argsort(), float(images[0].max())
    figure = Figure(figsize=(4.6, 3.4), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, image, title in zip(panels, images, ("True", "Estimated", "Error"), strict=True):
        shown = axes.imshow(image[order], aspect="auto", vmin=top - DYNAMIC_RANGE_DB, vmax=top)
        axes.set(title=title, xlabel="Bin")
    panels[0].set_ylabel("Active user")
    figure.colorbar(shown, ax=panels, label="Power (dB)")
    return figure
