"""Turns the keys of conf/evaluate.yaml into receivers and points, checking them all first."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal

import torch
from pydantic import PositiveFloat, PositiveInt, field_validator

from unfolded_amp.amp.network import GmmvAmp
from unfolded_amp.captures.formats import Format
from unfolded_amp.cli.runs import Precision, RunConfig, Text, chosen, given_keys
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.settings import Settings
from unfolded_amp.evaluation.points import Job, Point, chunk_size
from unfolded_amp.numerics.resources import require_device, require_memory
from unfolded_amp.receivers.adaptive import AdaptiveReceiver
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import build, target_class
from unfolded_amp.simulation.simulator import Simulator, System

DEFAULT_SLOTS = [12, 14, 16, 18, 20]


class Case(Settings):
    """A part of a sweep: some of the schemes, on a system and slots of their own."""

    schemes: list[str] | None = None
    system: dict[str, Any] = {}
    slots: list[PositiveInt] | None = None


class EvaluateConfig(RunConfig):
    scheme: dict[str, Any] = {}
    checkpoint: Text | None
    label: str | None
    slots: list[PositiveInt] | None
    cases: list[Case]
    trials: PositiveInt
    full: bool
    paper_trials: PositiveInt
    state_evolution: bool
    target_mse: PositiveFloat | None
    panels: list[Literal["pe", "mse", "nmse_db", "success_rate", "mean_slots", "slots_used", "roc"]]
    until: dict[str, Any]
    redraw: bool
    engine: Literal["local", "ray"]
    ray_address: str | None
    device: str
    precision: Precision
    input: Text | None
    variables: dict[str, str | None]
    axes: str
    max_input_gb: PositiveFloat
    export: Text | None
    export_format: Format | None
    overwrite: bool

    @field_validator("slots", mode="before")
    @classmethod
    def _listed(cls, slots: Any) -> Any:
        if slots == []:
            raise ValueError("give at least one G")
        if any(isinstance(each, str) and not each.isdigit() for each in as_list(slots)):
            raise ValueError(f"write whole numbers as in slots=[10,12,14], not {slots!r}")
        return slots if slots is None else as_list(slots)

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64 if self.precision == "single" else torch.complex128


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def build_receivers(config: EvaluateConfig) -> dict[str, Receiver]:
    """scheme.NAME.KEY sets one scheme; scheme.KEY sets every scheme that has such a setting."""
    schemes = {
        name: entry
        for name, entry in config.scheme.items()
        if isinstance(entry, dict) and "_target_" in entry
    }
    shared = {key: value for key, value in config.scheme.items() if key not in schemes}
    fields = {
        name: target_class(entry["_target_"]).Settings.model_fields
        for name, entry in schemes.items()
    }
    valid = set(schemes).union(*fields.values())
    if not schemes:
        raise InputError("no scheme to run: choose one, such as scheme=turbo")
    for key in shared:
        if key not in valid:
            raise unknown("setting of scheme", key, valid)

    device, receivers = require_device(config.device), {}
    for name, entry in schemes.items():
        try:
            own = {
                key: value
                for key, value in shared.items()
                if key in fields[name] and f"scheme.{name}.{key}" not in given_keys()
            }
            receivers[name] = build(entry | own).to(device)
        except InputError as error:
            raise InputError(f"scheme {name}: {error}") from None
        _note_overruled(name, receivers[name])
    return receivers


def _note_overruled(name: str, receiver: Receiver) -> None:
    """Constants by layer, as a trained receiver has, replace the two plain settings."""
    modules = [module for module in receiver.modules() if isinstance(module, GmmvAmp)]
    for key, constant in (("damping", "mean_damping"), ("llr_scale", "llr_scale")):
        given = {f"scheme.{key}", f"scheme.{name}.{key}"} & given_keys()
        if given and any(constant in module.settings.constants for module in modules):
            print(f"Note: {name} has constants of its own in place of {key}")


def systems(settings: dict[str, Any]) -> Iterator[System]:
    """Every combination of the settings that are lists."""
    for name, values in settings.items():
        if values == []:
            raise InputError(f"system.{name}: give at least one value")
    for values in itertools.product(*map(as_list, settings.values())):
        try:
            yield System(**dict(zip(settings, values, strict=True)))
        except InputError as error:
            raise InputError(f"system.{str(error).removeprefix('system.')}") from None


def build_jobs(config: EvaluateConfig, receivers: dict[str, Receiver]) -> list[Job]:
    if config.label in list(receivers)[1:]:
        raise InputError(f"label={config.label} is the name of another scheme in this run")
    channel, jobs = config.channel_model(), []
    for case in config.cases or [Case()]:
        names = [name for name in receivers if case.schemes is None or name in case.schemes]
        for system, name in itertools.product(systems(config.system | case.system), names):
            for slots in config.slots or case.slots or _default_slots(receivers[name]):
                point = Point(
                    scheme=config.label if config.label and name == next(iter(receivers)) else name,
                    channel=str(chosen("channel")),
                    system=system.model_dump(),
                    slots=slots,
                    chunk=chunk_size(system),
                )
                simulator = Simulator(system, channel, config.seed)
                receiver = _tell(receivers[name], system, slots, config.device)
                jobs.append(Job(point, receiver, simulator, config.dtype, config.device))
    unique = {job.point.model_dump_json(): job for job in jobs}
    if not unique:
        raise InputError(f"none of the cases runs scheme {', '.join(receivers)}")
    for job in unique.values():
        _require_memory(job, min(torch.get_num_threads(), config.trials * len(unique)))
    return list(unique.values())


def _tell(receiver: Receiver, system: System, slots: int, device: str) -> Receiver:
    """Give a baseline what its own paper assumes that it knows, and an adaptive scheme its cap."""
    settings = receiver.current_settings()
    told = {name: getattr(system, name) for name in receiver.told if settings[name] is None}
    if isinstance(receiver, AdaptiveReceiver) and slots > settings["max_slots"]:
        told["max_slots"] = slots
    return type(receiver)(**settings | told).to(device) if told else receiver


def _default_slots(receiver: Receiver) -> list[int]:
    adaptive = isinstance(receiver, AdaptiveReceiver)
    return [receiver.settings.max_slots] if adaptive else DEFAULT_SLOTS


def _require_memory(job: Job, threads: int) -> None:
    system, slots = job.simulator.system, job.point.slots
    size = job.receiver.memory(system.subcarriers, slots, system.users, system.antennas)
    require_memory(
        size * job.point.chunk * threads * job.dtype.itemsize // 8,
        f"{job.point.scheme} with system.users={system.users}, antennas={system.antennas}, "
        f"subcarriers={system.subcarriers}, slots={slots} and threads={threads}",
    )
