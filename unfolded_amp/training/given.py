"""A key that the user gives holds in every batch, or is refused."""

from collections.abc import Callable, Iterator
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.simulation.system import REPLACING
from unfolded_amp.training.settings import Case, TrainSettings

# Who set a key, or one inside it. It is 0 for our own files, and a higher rank overrules a lower.
Rank = Callable[[str], int]


def obeyed(values: dict[str, Any], rank: Rank) -> TrainSettings:
    """The settings, in which no case overrules a key that outranks it."""
    config = TrainSettings(**values)
    trainer = dict(config.trainer)
    # The decay of the learning rate and the last validation follow `steps`.
    steps = trainer.pop("max_steps", config.steps)
    if rank("steps") >= max(rank("trainer.max_steps"), 1) and steps != config.steps:
        raise InputError("steps and trainer.max_steps both set the number of steps: give one")
    outranking = {key for key in _frame_keys(config) if rank(key) > rank("cases")}
    cases = [_without(case, outranking) for case in config.cases]
    values = values | {"steps": steps, "trainer": trainer, "cases": cases}
    config = TrainSettings(**values)
    refuse_unused(config, rank)
    if rank("loss") and config.loss_function:
        raise InputError("loss weighs the terms of the usual loss, which loss_function replaces")
    if config.learn_pilots and (config.impairments or any(x.impairments for x in config.cases)):
        raise InputError("learn_pilots sends its pilots on clean frames: leave out the impairments")
    for name, other in REPLACING.items():
        if rank(f"system.{other}") and config.system.get(name) is not None:
            raise InputError(f"system.{name} takes the place of system.{other}: give one")
    return config


def refuse_unused(config: TrainSettings, rank: Rank) -> None:
    if keys := [key for key in unused(config) if rank(key) >= max(rank("cases"), 1)]:
        raise InputError(f"every case sets its own {keys[0]}: leave out one or the other")


def unused(config: TrainSettings) -> Iterator[str]:
    """The keys that hold in no batch."""
    for key, value in _frame_keys(config).items():
        own = [_set_by(case) for case in config.cases]
        if own and all(each.get(key, value) != value for each in own):
            yield key


def _frame_keys(config: TrainSettings) -> dict[str, Any]:
    own = config.model_dump(include={"channel", "impairments", "slots", *NAMES})
    return own | {f"system.{name}": value for name, value in config.system.items()}


def _set_by(case: Case) -> dict[str, Any]:
    own = case.model_dump(include={"impairments", "slots", *NAMES}, exclude_none=True)
    if case.channel:
        own["channel"] = catalogue.entry("channel", case.channel) | case.channel_settings
    return own | {f"system.{name}": value for name, value in case.system.items()}


def _without(case: Case, keys: set[str]) -> Case:
    keys = keys | ({"channel_settings"} if "channel" in keys else set())
    # A case's layout of antennas was chosen for its own channel, and for its own number of them.
    keys |= {"system.array", "array"} if keys & {"channel", "system.antennas"} else set()
    keys |= {"system.activity"} if "system.active" in keys else set()
    system = {name: each for name, each in case.system.items() if f"system.{name}" not in keys}
    return Case(**case.model_dump(exclude={*keys, "system"}), system=system)
