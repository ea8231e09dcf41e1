"""Turns a sweep's arguments into jobs and a folder, checking them all before any work is done."""

import copy
import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.folders import STORE, OutputFolder, folder_name, folder_prefix
from unfolded_amp.evaluation.naming import named_channels, named_receivers
from unfolded_amp.evaluation.points import (
    Job,
    Point,
    channel_identity,
    chunk_size,
    point_identity,
    scheme_identity,
)
from unfolded_amp.evaluation.settings import DTYPES, Case, StoppingRule, SweepSettings, as_list
from unfolded_amp.evaluation.store import open_store
from unfolded_amp.numerics.resources import (
    parse_device,
    require_device,
    require_extra,
    require_memory,
)
from unfolded_amp.numerics.sharing import Solves
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import describe, describe_channel
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System

DEFAULT_SLOTS = [12, 14, 16, 18, 20]
SHARED_BYTES = 2**28  # holds ten frames of Turbo at the paper's size


class Plan(NamedTuple):
    jobs: list[Job]
    rule: StoppingRule
    folder: Path | None
    config: dict[str, Any]  # for config.yaml
    notes: list[str]  # for the user


def make_plan(settings: SweepSettings) -> Plan:
    if settings.engine == "ray":  # the workers need the device, and this machine does not
        require_extra("ray", "ray", "engine=ray")
        parse_device(settings.device, settings.precision)
    else:
        require_device(settings.device, settings.precision)
    receivers, channels = named_receivers(settings.scheme), named_channels(settings.channel)
    if settings.label in list(receivers)[1:]:
        raise InputError(f"label={settings.label} is the name of another scheme in this run")
    jobs = list(_jobs(settings, receivers, channels))
    if not jobs:
        raise InputError(f"none of the cases runs scheme {', '.join(receivers)}")
    threads = min(settings.threads or torch.get_num_threads(), settings.trials * len(jobs))
    for job in jobs:
        _require_memory(job, threads)
    # An adaptive scheme solves again what a fixed one has solved at the same G.
    if settings.engine == "local" and len({job.receiver.slot_limit() is None for job in jobs}) > 1:
        solves = Solves(SHARED_BYTES)
        jobs = [replace(job, solves=solves) for job in jobs]

    described = {name: describe_channel(channel) for name, channel in channels.items()}
    config = settings.model_dump(exclude={"scheme", "channel"}) | {
        "system": System().model_dump() | settings.system,
        "scheme": {name: describe(receiver) for name, receiver in receivers.items()},
        "channel": described if len(described) > 1 else next(iter(described.values())),
    }
    rule = StoppingRule(trials=settings.trials, **dict(settings.until or {}))
    notes = list(dict.fromkeys(_notes(settings, receivers)))
    return Plan(jobs, rule, _folder(settings, "+".join(receivers), jobs), config, notes)


def systems(settings: dict[str, Any]) -> Iterator[System]:
    """Every combination of the settings that are lists."""
    for name in settings:
        if name not in System.model_fields:
            raise unknown("setting of system", name, System.model_fields)
    if settings.get("activity") is not None and len(as_list(settings.get("active"))) > 1:
        raise InputError("system.activity takes the place of system.active: vary one of them")
    for values in _combinations("system", settings):
        try:
            yield System(**values)
        except InputError as error:
            raise InputError(f"system.{str(error).removeprefix('system.')}") from None


def _combinations(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{key}: give at least one value")
    if not isinstance(value, dict):
        return as_list(value)
    each = [_combinations(f"{key}.{name}", inner) for name, inner in value.items()]
    return [dict(zip(value, values, strict=True)) for values in itertools.product(*each)]


def _offers(settings: SweepSettings, case: Case) -> Iterator[set[str]]:
    """The side information that is on offer, in each combination."""
    choices = (dict(case)[name] or dict(settings)[name] for name in NAMES)
    return (set(itertools.compress(NAMES, each)) for each in itertools.product(*choices))


def _places(
    settings: SweepSettings, receivers: dict[str, Receiver]
) -> Iterator[tuple[System, str, tuple[str, ...], int]]:
    """The system, scheme, side information and G of each point."""
    for case in settings.cases or [Case()]:
        if strange := set(case.schemes or ()) - set(receivers):
            raise unknown("scheme in cases", min(strange), receivers)
        names = [name for name in receivers if case.schemes is None or name in case.schemes]
        every = systems(settings.system | case.system), names, _offers(settings, case)
        for system, name, offered in itertools.product(*every):
            usable = receivers[name].side_information()
            told = tuple(each for each, needed in usable.items() if needed or each in offered)
            usual = as_list(receivers[name].slot_limit() or DEFAULT_SLOTS)
            for slots in settings.slots or case.slots or usual:
                yield system, name, told, slots


def _notes(settings: SweepSettings, receivers: dict[str, Receiver]) -> Iterator[str]:
    """Where a scheme is told less than the sweep offers, or more."""
    for case, (name, receiver) in itertools.product(settings.cases or [Case()], receivers.items()):
        if case.schemes is None or name in case.schemes:
            usable = receiver.side_information()
            for offered in _offers(settings, case):
                if unused := sorted(offered - set(usable)):
                    yield f"{name} cannot use {' or '.join(unused)}, and runs without"
                if extra := [each for each in usable if usable[each] and each not in offered]:
                    yield f"{name} cannot run without {' and '.join(extra)}, and is told"


def _jobs(
    settings: SweepSettings, receivers: dict[str, Receiver], channels: dict[str, ChannelModel]
) -> Iterator[Job]:
    labels = {next(iter(receivers)): settings.label}
    identities = {name: scheme_identity(receiver) for name, receiver in receivers.items()}
    here = settings.device if settings.engine == "local" else "cpu"
    placed = {name: _on_device(each, here) for name, each in receivers.items()}
    for channel_name, channel in channels.items():
        of_channel, simulators = channel_identity(channel), dict[System, Simulator]()
        for system, name, told, slots in dict.fromkeys(_places(settings, receivers)):
            simulator = simulators.setdefault(system, Simulator(system, channel, settings.seed))
            simulator.check(slots)
            receiver = placed[name]
            facts = system.model_dump() | {"snr_db": simulator.total_snr_db}
            if filled := receiver.told_at(facts, slots):
                receiver = receiver.with_settings(**filled).to(here)
            receiver.antenna_array().shape(system.antennas)
            known = [*told, *(each for each in filled if each in System.model_fields)]
            point = Point(
                scheme=labels.get(name) or name,
                channel=channel_name,
                system=system.model_dump(),
                slots=slots,
                chunk=chunk_size(system),
                told=["truth"] if receiver.sees_truth() else known,
            )
            identity = point_identity(
                identities[name], of_channel, simulator, told, slots, settings.precision
            )
            yield Job(
                point, identity, receiver, simulator, DTYPES[settings.precision], settings.device
            )


def _on_device(receiver: Receiver, device: str) -> Receiver:
    """The user's own object stays where it is."""
    tensors = (*receiver.parameters(), *receiver.buffers())
    there = all(tensor.device == torch.device(device) for tensor in tensors)
    return receiver if there else copy.deepcopy(receiver).to(device)


def _require_memory(job: Job, threads: int) -> None:
    system, slots = job.simulator.system, job.point.slots
    size = job.receiver.memory(system.subcarriers, slots, system.users, system.antennas)
    require_memory(
        size * job.point.chunk * threads * job.dtype.itemsize // 8,
        f"{job.point.scheme} with system.users={system.users}, antennas={system.antennas}, "
        f"subcarriers={system.subcarriers}, slots={slots} and threads={threads}",
    )


def _folder(settings: SweepSettings, name: str, jobs: list[Job]) -> Path | None:
    if settings.output_dir is None:
        return None
    try:
        folder = Path(settings.output_dir).expanduser()
        folder.resolve().exists()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"output_dir={settings.output_dir!r:.80}: {error}") from None
    if settings.subfolder:
        # By what it holds, since the digest in its name changes when a release adds a setting.
        stores = sorted(folder.glob(f"{folder_prefix(name)}*/{STORE}"))
        new = folder / folder_name(name, [job.identity.values for job in jobs])
        folder = next((path.parent for path in stores if _began_with(path.parent, jobs)), new)
    if not (folder / STORE).exists():
        OutputFolder(folder, "sweep").require_own(["config.yaml", "results.csv"])
    return folder


def _began_with(folder: Path, jobs: list[Job]) -> bool:
    with suppress(InputError, sqlite3.Error), open_store(folder, upgrade=False) as store:
        stored = list(store.identities().values())[: store.note("first_points")]
        same = [[each.grew_into(job.identity) for each in stored] for job in jobs]
        return all(map(any, same)) and all(map(any, zip(*same, strict=True)))
    return False
