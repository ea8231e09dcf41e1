"""Fresh frames from the simulator, a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.core.frame import Frame
from unfolded_amp.simulation.conditions import Conditions
from unfolded_amp.simulation.simulator import Simulator, Split


class Batch(NamedTuple):
    """Frames, and the receiver's side information."""

    frame: Frame
    told: dict[str, Tensor]
    array: AntennaArray


@dataclass(frozen=True)
class Batches(Dataset[Batch]):
    """Batch `index` of a split. Its frames share one draw of the conditions."""

    cases: Sequence[Conditions]
    batch_size: int
    seed: int
    split: Split
    dtype: torch.dtype = torch.complex64

    def __getitem__(self, index: int) -> Batch:
        case = self.cases[index % len(self.cases)]
        random = np.random.default_rng([self.seed, self.split, index])
        system, slots = case.draw(random)
        names, impairments = case.draw_told(random), case.draw_impairments(random)
        simulator = Simulator(system, case.channel, self.seed, self.split, impairments)
        trials = range(index * self.batch_size, (index + 1) * self.batch_size)
        frame = simulator.frames(trials, slots, self.dtype)
        told = simulator.side_information(trials, frame, names)
        if "array" in names:
            return Batch(frame, told, system.array)
        if "gains" in told:
            told["gains"] = told["gains"].mean(-1, keepdim=True)
        return Batch(frame, told, LINE)


class FrameData(LightningDataModule):
    """An epoch is the `validate_every` steps between two validations.

    Every (step, rank) has a batch index of its own, so no frame repeats, and a resumed run
    goes on where it was. The trainer must reload the loaders each epoch and add no sampler.
    """

    def __init__(
        self,
        cases: Sequence[Conditions],
        *,
        batch_size: int,
        steps: int,
        validate_every: int,
        held_out_batches: int,
        batches_a_step: int = 1,
        seed: int = 0,
        workers: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        super().__init__()
        self.batches = {split: Batches(cases, batch_size, seed, split, dtype) for split in Split}
        self.steps, self.validate_every = steps, validate_every
        self.held_out_batches, self.workers = held_out_batches, workers
        self.batches_a_step = batches_a_step

    def steps_after(self, epoch: int) -> int:
        return min((epoch + 1) * self.validate_every, self.steps)

    def training_indices(self, epoch: int, rank: int, ranks: int) -> range:
        first, last = (self.steps_after(each) * self.batches_a_step for each in (epoch - 1, epoch))
        return range(first * ranks + rank, last * ranks, ranks)

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        place = (
            (trainer.current_epoch, trainer.global_rank, trainer.world_size)
            if trainer
            else (0, 0, 1)
        )
        return self._loader(Split.TRAINING, self.training_indices(*place))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(Split.VALIDATION, range(self.held_out_batches))

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(Split.TEST, range(self.held_out_batches))

    def _loader(self, split: Split, indices: range) -> DataLoader[Batch]:
        return DataLoader(
            self.batches[split],
            batch_size=None,
            sampler=indices,
            num_workers=self.workers,
            generator=torch.Generator(),  # or the loader would draw from the global one
        )
