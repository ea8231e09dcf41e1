"""The keys of conf/train.yaml."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn

from unfolded_amp.core.estimate import Stage
from unfolded_amp.core.fingerprint import fingerprint, object_digest
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.recipe import as_recipe, is_text
from unfolded_amp.core.settings import Seed, Settings, Share, Text
from unfolded_amp.experiments.radios import described
from unfolded_amp.inference.amp.structure import Domain
from unfolded_amp.io.nodes import MAX_BYTES
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import describe, describe_channel
from unfolded_amp.simulation.channels import ChannelModel

OwnLoss = Callable[[list[Stage], Frame], Tensor]
Impairments = Annotated[dict[str, Any], BeforeValidator(described)]
Constraint = Literal["unit_power", "constant_modulus"]
LONGEST = 200  # characters of a setting, beyond which its digest stands for it
OF_THE_MODEL = ("layers", "domain")  # keys that count only where a model's file names them
NETWORKS = ("weights", "ep_weights")  # settings that hold one, or name it
LEARNS = "_learns_"  # in a recorded receiver: the settings that make it learn
UNNAMED = "own"  # a loss that cannot be imported


class Model(Settings):
    name: str | None = None  # in a run's config.yaml: that of its file, or of the receiver
    scheme: str | None = None  # or else `receiver` has a _target_
    receiver: dict[str, Any] = {}


class LossWeights(Settings):
    channel: NonNegativeFloat = 1.0
    detection: NonNegativeFloat | None = None


class Case(Settings):
    """Conditions that take turns with the other cases, batch by batch."""

    channel: str | None = None
    channel_settings: dict[str, Any] = {}
    system: dict[str, Any] = {}
    impairments: Impairments | None = None
    slots: Any = None
    # The shares of its batches in which the receiver knows these; by default the run's.
    gains: Share | None = None
    noise_variance: Share | None = None
    array: Share = 1.0  # in the others, it takes the antennas for one line


class TrainSettings(Settings):
    channel: dict[str, Any]
    system: dict[str, Any]
    impairments: Impairments = {}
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
    learning_rate: PositiveFloat | None
    optimizer: Literal["adam", "muon"] = "adam"
    loss: LossWeights
    loss_function: Text | None = None
    learn_pilots: Constraint | None = None
    validate_every: PositiveInt
    held_out_batches: PositiveInt
    max_skipped_in_a_row: PositiveInt
    gradient_checkpointing: bool
    workers: NonNegativeInt
    label: str
    harmless_edit: bool = False
    trainer: dict[str, Any]

    def named(self, name: str) -> "TrainSettings":
        return self.model_copy(update={"model": self.model.model_copy(update={"name": name})})

    def with_defaults(self, usual: Mapping[str, float]) -> "TrainSettings":
        """For the learning rate and the detection loss's weight, where they are left open."""
        usual, loss = Receiver.training_defaults | dict(usual), self.loss
        if loss.detection is None:
            loss = loss.model_copy(update={"detection": usual["detection"]})
        rate = self.learning_rate or usual["learning_rate"]
        return self.model_copy(update={"learning_rate": rate, "loss": loss})


def with_own(
    config: TrainSettings, receiver: Receiver | None, loss: OwnLoss | None
) -> TrainSettings:
    """Records a receiver and a loss that no name of ours describes."""
    changes: dict[str, Any] = {}
    if receiver is not None:
        own = as_recipe(receiver, _without_weights) | describe(receiver) | fingerprint(receiver)
        short = {
            k: v if is_text(v) and len(str(v)) < LONGEST else object_digest(v)
            for k, v in own.items()
        }
        changes["model"] = Model(name=config.model.name, receiver=short | _learning(receiver))
    if loss is not None:
        changes["loss_function"] = f"{config.loss_function or _name(loss)} {object_digest(loss)}"
    return config.model_copy(update=changes)


def _learning(receiver: Receiver) -> dict[str, Any]:
    """One of ours describes itself with its weights fixed, which hides what it is set to learn."""
    if fingerprint(receiver) or not any(each.requires_grad for each in receiver.parameters()):
        return {}
    fixed, given = receiver.current_settings(), receiver.settings.model_dump(mode="json")
    return {LEARNS: {k: v for k, v in given.items() if v != fixed[k] and k not in NETWORKS}}


def _name(loss: OwnLoss) -> str:
    named = inspect.isfunction(loss) and "<" not in loss.__qualname__
    return f"{loss.__module__}.{loss.__qualname__}" if named else UNNAMED


def recorded_channel(channel: ChannelModel) -> dict[str, Any]:
    return describe_channel(channel) | fingerprint(channel)


def _without_weights(value: Any) -> str:
    return repr(value) if isinstance(value, nn.Module) else object_digest(value)


def as_range(slots: Any) -> Any:
    """A scenario's, which are a sweep's list."""
    return [min(slots), max(slots)] if isinstance(slots, list) else slots
