"""What only some receivers do. One takes part by defining the method, and callers ask here."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.amp.network import GmmvAmp
from unfolded_amp.numerics.unrolled import Unrolled
from unfolded_amp.receivers.adaptive import AdaptiveReceiver
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.on_array import OnArray
from unfolded_amp.receivers.oracles import Oracle
from unfolded_amp.receivers.scheme import Scheme


@runtime_checkable
class ChoosesSlots(Protocol):
    def slot_limit(self) -> int | None:
        """It chooses the pilot length G itself, up to this."""


@runtime_checkable
class Trainable(Protocol):
    def for_training(self, frame: Frame) -> Receiver:
        """Asked of one with nothing to learn: a copy that has, for frames like this one."""


@runtime_checkable
class Predictable(Protocol):
    def predictable_network(self) -> GmmvAmp | None:
        """The network whose state evolution predicts its MSE, if there is one."""


@runtime_checkable
class Scheduled(Protocol):
    def learned_schedules(self) -> dict[str, dict[str, list[float]]]:
        """For each part that learns constants, their values in every layer."""


@runtime_checkable
class Overruling(Protocol):
    def overruled_settings(self) -> set[str]:
        """Those that do nothing, since something else stands in their place."""


def slot_limit(receiver: Scheme) -> int | None:
    return receiver.slot_limit() if isinstance(receiver, ChoosesSlots) else None


def for_training(receiver: Receiver, frame: Frame) -> Receiver:
    return receiver.for_training(frame) if isinstance(receiver, Trainable) else receiver


def predictable_network(receiver: Scheme) -> GmmvAmp | None:
    return receiver.predictable_network() if isinstance(receiver, Predictable) else None


def sees_truth(receiver: Scheme) -> bool:
    return isinstance(receiver, Oracle)


def told_at(receiver: Scheme, system: Mapping[str, Any], slots: int) -> dict[str, Any]:
    """The settings that a sweep fills in at this point."""
    own, array = dict(receiver.settings), AntennaArray(**system.get("array", {}))
    if strange := [name for name in receiver.told if name not in own or name not in system]:
        raise InputError(f"told: '{strange[0]}' must be a setting of the receiver and the system")
    filled = {name: system[name] for name in receiver.told if own[name] is None}
    if isinstance(receiver, OnArray) and receiver.lacks(array):
        filled["array"] = array
    if isinstance(receiver, AdaptiveReceiver) and slots > receiver.settings.max_slots:
        filled["max_slots"] = slots
    return filled


def checkpoint_gradients(receiver: Receiver, recompute: bool) -> None:
    for module in receiver.modules():
        if isinstance(module, Unrolled):
            module.recompute = recompute


def overruled_settings(receiver: Scheme) -> set[str]:
    """By default, those that AMP's constants by layer replace."""
    if isinstance(receiver, Overruling):
        return receiver.overruled_settings()
    replaces = {"mean_damping": "damping", "llr_scale": "llr_scale"}
    given = {name for each in _amp_networks(receiver).values() for name in each.settings.constants}
    return {replaces[name] for name in given & set(replaces)}


def set_in_each_module(receiver: Scheme) -> set[str]:
    """The settings that do nothing, since each of Turbo's modules has its own."""
    modules = [set(each) for name, each in receiver.settings if name in ("module_a", "module_b")]
    return set.intersection(*modules) if modules else set()


def learned_schedules(receiver: Receiver) -> dict[str, dict[str, list[float]]]:
    """By default, those of AMP's constants."""
    if isinstance(receiver, Scheduled):
        return receiver.learned_schedules()
    return {
        part: {
            name: values + values[-1:] * (network.settings.iterations - len(values))
            for name, values in network.learned().items()
        }
        for part, network in _amp_networks(receiver).items()
        if network.settings.learn
    }


def _amp_networks(receiver: Scheme) -> dict[str, GmmvAmp]:
    return {name: each for name, each in receiver.named_modules() if isinstance(each, GmmvAmp)}
