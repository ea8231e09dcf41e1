"""Numbers that a checkpoint stores, and that the code must give again before a run goes on."""

from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor

from unfolded_amp.metrics.agreement import MARGIN, NUDGES
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.numerics.precision import nudged
from unfolded_amp.simulation.simulator import Split
from unfolded_amp.training.data import Batch, FrameData
from unfolded_amp.training.module import Unfolding
from unfolded_amp.training.scoring import Scores, score

VALIDATION = "validation loss"
KEPT_ENTRIES = 1024  # of the gradient
ROUNDING = 1e-4  # relative, where the layers do not amplify it
NUDGE_ULPS = 8

Measured = dict[str, Tensor]


def measure(
    module: Unfolding,
    trainer: Trainer,
    data: FrameData,
    scores: Scores | None = None,
    nudge: int = 0,
    seed: int = 0,
) -> Measured:
    """The validation's results, unless they are given, and one fixed step's, which is not taken."""

    def batch(split: Split, index: int) -> Batch:
        found = data.batches[split][index]
        found = found._replace(frame=nudged(found.frame, nudge, NUDGE_ULPS))
        return module.sent(move_data_to_device(found, module.device))

    buffers = {name: each.clone() for name, each in module.named_buffers()}
    with trainer.precision_plugin.forward_context():
        if scores is None:
            modes = {part: part.training for part in module.modules()}
            held_out = (batch(Split.VALIDATION, i) for i in range(data.held_out_batches))
            scores = score(module.eval().receiver, held_out, module.loss, seed)
            for part, mode in modes.items():
                part.training = mode
        with torch.enable_grad(), seeded(seed):
            # At both ends of the run, since a loss may follow a schedule.
            first, steps = batch(Split.TRAINING, 0), {0, module.steps - 1}
            loss = torch.stack([module.loss_of(first, step=step) for step in steps]).mean()
            gradient = _gradient(loss, [each for each in module.parameters() if each.requires_grad])
    module.load_state_dict(buffers, strict=False)  # such as running means
    found = {
        VALIDATION: scores.losses,
        "validation MSE": scores.errors,
        "training loss": [loss.item()],
        "gradient": gradient[:: len(gradient) // KEPT_ENTRIES + 1].tolist(),
    }
    return {name: torch.tensor(each, dtype=torch.float64) for name, each in found.items()}


def _gradient(loss: Tensor, parameters: list[Any]) -> Tensor:
    if not loss.requires_grad:
        return torch.zeros(1)
    parts = torch.autograd.grad(loss, parameters, materialize_grads=True)
    return torch.cat([each.to_dense().real.flatten() for each in parts])


def disagreement(
    stored: Measured, now: Measured, module: Unfolding, trainer: Trainer, data: FrameData
) -> str | None:
    """The first of the stored numbers that the module does not give, in words."""
    # Earlier releases kept only the mean loss, and did not seed what a receiver draws.
    whole, runs = len(stored) > 1, list[Measured]()
    for name, then in stored.items():
        if _distance(then, now[name]) <= ROUNDING * then.nan_to_num(0, 0, 0).norm():
            continue
        runs = runs or [
            measure(module, trainer, data, nudge=n, seed=0 if whole else n) for n in NUDGES
        ]
        spread = max(_distance(now[name], each[name], len(then)) for each in runs)
        if not _distance(then, now[name]) <= MARGIN * spread < torch.inf:
            before, after = (
                each.norm() if name == "gradient" else each.mean() for each in (then, now[name])
            )
            return f"its {name} was {before:.6g}, and is {after:.6g} now"
    return None


def _distance(first: Tensor, second: Tensor, length: int | None = None) -> float:
    if (length or len(first)) == 1:
        first, second = first.mean(), second.mean()
    if first.shape != second.shape:
        return torch.inf
    same = first.isclose(second, 0, 0, equal_nan=True)
    return float((first - second).masked_fill(same, 0).norm().nan_to_num(torch.inf, torch.inf))
