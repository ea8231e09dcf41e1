"""The keys of conf/train.yaml."""

from typing import Any

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from unfolded_amp.amp.structure import Domain
from unfolded_amp.captures.contents import MAX_BYTES
from unfolded_amp.core.settings import Seed, Settings, Text
from unfolded_amp.receivers.losses import Loss


class Model(Settings):
    scheme: str
    receiver: dict[str, Any]


class Case(Settings):
    """Conditions that take turns with the other cases, batch by batch."""

    channel: str | None = None
    channel_settings: dict[str, Any] = {}
    system: dict[str, Any] = {}
    slots: Any = None


class TrainSettings(Settings):
    channel: dict[str, Any]
    system: dict[str, Any]
    seed: Seed
    output_dir: Text | None
    threads: PositiveInt | None
    max_input_gb: PositiveFloat = MAX_BYTES / 1e9
    model: Model
    domain: Domain
    layers: PositiveInt
    slots: Any
    cases: list[Case]
    steps: PositiveInt
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    loss: Loss
    validate_every: PositiveInt
    held_out_batches: PositiveInt
    max_skipped_in_a_row: PositiveInt
    gradient_checkpointing: bool
    workers: NonNegativeInt
    label: str
    trainer: dict[str, Any]
