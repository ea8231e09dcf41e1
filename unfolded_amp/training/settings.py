"""The keys of conf/train.yaml."""

from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from unfolded_amp.amp.structure import Domain
from unfolded_amp.captures.contents import MAX_BYTES
from unfolded_amp.core.settings import Seed, Settings, Share, Text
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
    # The shares of its batches in which the receiver is told these; by default the run's.
    gains: Share | None = None
    noise_variance: Share | None = None
    array: Share = 1.0  # in the others, it takes the antennas for one line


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
    gains: Share = 0.0
    noise_variance: Share = 0.0
    steps: PositiveInt
    batch_size: PositiveInt
    learning_rate: PositiveFloat
    optimizer: Literal["adam", "muon"] = "adam"
    loss: Loss
    validate_every: PositiveInt
    held_out_batches: PositiveInt
    max_skipped_in_a_row: PositiveInt
    gradient_checkpointing: bool
    workers: NonNegativeInt
    label: str
    trainer: dict[str, Any]
