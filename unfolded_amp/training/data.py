"""Fresh frames from the simulator, a batch at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.frame import Frame
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.simulator import Simulator, Split, System


@dataclass(frozen=True)
class Scenario:
    """A channel with `slots` and any system settings, each fixed or a range [low, high]."""

    channel: ChannelModel
    conditions: Mapping[str, Any]

    def __post_init__(self) -> None:
        for name, value in self.conditions.items():
            if isinstance(value, list | tuple) and not (
                len(value) == 2
                and all(isinstance(end, int | float) for end in value)
                and value[0] <= value[1]
            ):
                raise InputError(f"{name}={value}: give one value, or a range [low,high]")
        # The corner with the most active users among the fewest, and the opposite one.
        for end in (0, 1):
            Simulator(self.corner(end, users=1 - end)[0], self.channel)

    def corner(self, end: int, **ends: int) -> tuple[System, int]:
        """The system and G with every range at its low (0) or high (1) end."""
        return _checked(
            {
                name: value[ends.get(name, end)] if isinstance(value, list | tuple) else value
                for name, value in self.conditions.items()
            }
        )

    def draw(self, random: np.random.Generator) -> tuple[System, int]:
        def pick(name: str, value: Any) -> Any:
            if not isinstance(value, list | tuple):
                return value
            if name == "slots" or System.model_fields[name].annotation is int:
                return int(random.integers(value[0], value[1], endpoint=True))
            return float(random.uniform(*value))

        return _checked({name: pick(name, value) for name, value in self.conditions.items()})


def _checked(conditions: dict[str, Any]) -> tuple[System, int]:
    slots = conditions.pop("slots", None)
    if not isinstance(slots, int) or slots < 1:
        raise InputError(f"slots must be a positive whole number, not {slots!r}")
    return System(**conditions), slots


@dataclass(frozen=True)
class Batches(Dataset[Frame]):
    """Batch `index` of a split. Its frames share one draw of the conditions."""

    scenarios: Sequence[Scenario]
    batch_size: int
    seed: int
    split: Split
    dtype: torch.dtype = torch.complex64

    def __getitem__(self, index: int) -> Frame:
        scenario = self.scenarios[index % len(self.scenarios)]
        system, slots = scenario.draw(np.random.default_rng([self.seed, self.split, index]))
        trials = range(index * self.batch_size, (index + 1) * self.batch_size)
        return Simulator(system, scenario.channel, self.seed, self.split).frames(
            trials, slots, self.dtype
        )


class FrameData(LightningDataModule):
    """An epoch is the `validate_every` steps between two validations.

    Every (step, rank) has a batch index of its own, so no frame repeats, and a resumed run
    goes on where it was. The trainer must reload the loaders each epoch and add no sampler.
    """

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        *,
        batch_size: int,
        steps: int,
        validate_every: int,
        held_out_batches: int,
        seed: int = 0,
        workers: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        super().__init__()
        self.batches = {
            split: Batches(scenarios, batch_size, seed, split, dtype) for split in Split
        }
        self.steps, self.validate_every = steps, validate_every
        self.held_out_batches, self.workers = held_out_batches, workers

    def training_indices(self, epoch: int, rank: int, ranks: int) -> range:
        first = epoch * self.validate_every
        last = min(first + self.validate_every, self.steps)
        return range(first * ranks + rank, last * ranks, ranks)

    def train_dataloader(self) -> DataLoader[Frame]:
        trainer = self.trainer
        place = (
            (trainer.current_epoch, trainer.global_rank, trainer.world_size)
            if trainer
            else (0, 0, 1)
        )
        return self._loader(Split.TRAINING, self.training_indices(*place))

    def val_dataloader(self) -> DataLoader[Frame]:
        return self._loader(Split.VALIDATION, range(self.held_out_batches))

    def test_dataloader(self) -> DataLoader[Frame]:
        return self._loader(Split.TEST, range(self.held_out_batches))

    def _loader(self, split: Split, indices: range) -> DataLoader[Frame]:
        return DataLoader(
            self.batches[split],
            batch_size=None,
            sampler=indices,
            num_workers=self.workers,
            generator=torch.Generator(),  # or the loader would draw from the global one
        )
