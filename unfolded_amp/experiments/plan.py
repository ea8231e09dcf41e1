"""Turns a sweep's arguments into jobs and a folder, checking them all before any work is done."""

import copy
import itertools
import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.folders import STORE, folder_name, folder_prefix, require_folder
from unfolded_amp.core.identity import Identity
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import require_few_points
from unfolded_amp.experiments.axes import KEEP, Axis, Choice, combinations, find_axes
from unfolded_amp.experiments.curves import Curve
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.links import Link, links, packet_metrics
from unfolded_amp.experiments.metrics import as_config, named_metrics
from unfolded_amp.experiments.naming import named_channels, named_receivers
from unfolded_amp.experiments.radios import Radio, described, radio_identity, radios
from unfolded_amp.experiments.settings import Case, SweepSettings
from unfolded_amp.experiments.unsourced import NO_PILOTS, message_metrics
from unfolded_amp.metrics.own import Metric
from unfolded_amp.numerics.resources import (
    parse_device,
    require_device,
    require_extra,
    require_memory,
)
from unfolded_amp.numerics.sharing import Solves
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.catalogue import NAME, describe_channel
from unfolded_amp.receivers.descriptions import describe_in_full
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.report.tables import STEP, our_columns
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import REPLACING, System, is_one_value
from unfolded_amp.store.database import open_store
from unfolded_amp.store.points import Lookup, StoppingRule
from unfolded_amp.store.versions import settings_of

DEFAULT_SLOTS = [12, 14, 16, 18, 20]
SHARED_BYTES = 2**28  # holds ten frames of Turbo at the paper's size

Channels = dict[str, tuple[ChannelModel, Identity]]


class Plan(NamedTuple):
    curves: list[Curve]
    jobs: list[Job]
    metrics: list[Metric]
    rule: StoppingRule
    folder: Path | None
    config: dict[str, Any]  # for config.yaml
    notes: list[str]  # for the user


class _Place(NamedTuple):
    """A point, on any channel."""

    system: System
    radio: Radio
    scheme: str
    told: tuple[str, ...]
    slots: int
    settings: str  # a value by key, as JSON
    link: Link | None


def make_plan(settings: SweepSettings) -> Plan:
    _refuse_idle_keys(settings)
    if settings.engine == "ray":  # the workers need the device, and this machine does not
        require_extra("ray", "ray", "engine=ray")
        parse_device(settings.device, settings.precision)
    else:
        require_device(settings.device, settings.precision)
    schemes = named_receivers(
        settings.usual_scheme() if settings.scheme is None else settings.scheme
    )
    channels = named_channels(settings.channel)
    receivers = {name: receiver for name, (receiver, _) in schemes.items()}
    if settings.label in list(receivers)[1:]:
        raise InputError(f"label={settings.label} is the name of another scheme in this run")
    require_few_points(len(channels) * _count(settings, receivers))
    places = list(dict.fromkeys(_places(settings, receivers)))
    ours = message_metrics(settings, receivers, [place.system for place in places])
    metrics = named_metrics(settings.metrics, ours or _of_packets(settings, places))
    curves = _curves(settings, schemes, channels, places, metrics)
    things: dict[str, list[Any]] = {
        "scheme": list(receivers.values()),
        "channel": [each for each, _ in channels.values()],
    }
    keys = [key for case in _cases(settings) for key in settings.settings | case.settings]
    axes = find_axes(
        dict.fromkeys(keys), things, [*our_columns(), STEP, *(x.name for x in metrics)]
    )
    jobs = [
        replace(x, convergence=settings.convergence) for x in _jobs(settings, curves, places, axes)
    ]
    if not jobs:
        raise InputError(f"none of the cases runs scheme {', '.join(receivers)}")
    threads = min(settings.threads or torch.get_num_threads(), settings.trials * len(jobs))
    for job in jobs:
        _require_memory(job, threads)
    # An adaptive scheme solves again what a fixed one has solved at the same G.
    if (
        settings.engine == "local"
        and len({optional.slot_limit(job.receiver) is None for job in jobs}) > 1
    ):
        solves = Solves(SHARED_BYTES)
        jobs = [replace(job, solves=solves) for job in jobs]

    rule = StoppingRule(trials=settings.trials, **dict(settings.until or {}))
    notes = list(dict.fromkeys(_notes(settings, receivers)))
    folder = _folder(settings, "+".join(receivers), jobs)
    config = _config(settings, receivers, channels) if folder else {}
    config["metrics"] = as_config(metrics)
    return Plan(
        [each for row in curves for each in row.values()],
        jobs,
        metrics,
        rule,
        folder,
        config,
        notes,
    )


def _of_packets(settings: SweepSettings, places: list[_Place]) -> list[Metric]:
    if not any(place.link for place in places):
        return []
    if not all(place.link for place in places):
        raise InputError("only some cases have packets: name a decoder, which gives them to all")
    for name in ("convergence", "state_evolution"):
        if getattr(settings, name):
            raise InputError(f"{name} follows a pilot receiver alone: leave it out, or the packets")
    return packet_metrics()


def _config(
    settings: SweepSettings, receivers: dict[str, Scheme], channels: Channels
) -> dict[str, Any]:
    """All that it takes to run the sweep again."""
    by_name = {name: describe_channel(each) | {NAME: name} for name, (each, _) in channels.items()}
    cases = [
        dict(case)
        | {"impairments": None if case.impairments is None else described(case.impairments)}
        for case in settings.cases
    ]
    return settings.model_dump(exclude={"scheme", "channel", "impairments", "cases", "metrics"}) | {
        "cases": cases,
        "impairments": described(settings.impairments),
        "system": System().model_dump() | settings.system,
        "scheme": {name: describe_in_full(receiver) for name, receiver in receivers.items()},
        "channel": by_name if len(by_name) > 1 else next(iter(by_name.values())),
    }


def _refuse_idle_keys(settings: SweepSettings) -> None:
    if settings.ray_address and settings.engine != "ray":
        raise InputError("ray_address names a cluster: add engine=ray to use it")
    for name in ("subfolder", *settings.for_a_folder(), "harmless_edit"):
        if settings.output_dir is None and getattr(settings, name):
            raise InputError(f"{name} concerns a sweep's folder: name one with output_dir")


def systems(settings: dict[str, Any]) -> Iterator[System]:
    """Every combination of the settings that are lists."""
    for name in settings:
        if name not in System.model_fields:
            raise unknown("setting of system", name, System.model_fields)
    for name, other in REPLACING.items():
        if settings.get(name) is not None and len(as_list(settings.get(other))) > 1:
            raise InputError(f"system.{name} takes the place of system.{other}: vary one of them")
    require_few_points(_size(settings))
    for values in _combinations("system", settings):
        try:
            yield System(**values)
        except InputError as error:
            raise InputError(f"system.{str(error).removeprefix('system.')}") from None


def _combinations(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{key}: give at least one value")
    if not isinstance(value, dict):
        return [value] if is_one_value(key, value) else as_list(value)
    each = [_combinations(f"{key}.{name}", inner) for name, inner in value.items()]
    return [dict(zip(value, values, strict=True)) for values in itertools.product(*each)]


def _size(settings: dict[str, Any]) -> int:
    """The number of their combinations."""
    return math.prod(
        _size(each) if isinstance(each, dict) else len(_combinations(f"system.{name}", each))
        for name, each in settings.items()
    )


def _count(settings: SweepSettings, receivers: dict[str, Scheme]) -> int:
    """At most this many `_places`."""
    return sum(
        _size(settings.system | case.system)
        * len(_radios(settings, case))
        * len(list(combinations(settings.settings | case.settings)))
        * len(list(combinations(settings.packets | case.packets)))
        * len(case.schemes or receivers)
        * len(list(_offers(settings, case)))
        * len(settings.slots or case.slots or DEFAULT_SLOTS)
        for case in _cases(settings)
    )


def _cases(settings: SweepSettings) -> list[Case]:
    return settings.cases or [Case()]


def _radios(settings: SweepSettings, case: Case) -> list[Radio]:
    return radios(settings.impairments if case.impairments is None else case.impairments)


def _offers(settings: SweepSettings, case: Case) -> Iterator[set[str]]:
    """The side information that is on offer, in each combination."""
    choices = (dict(case)[name] or dict(settings)[name] for name in NAMES)
    return (set(itertools.compress(NAMES, each)) for each in itertools.product(*choices))


def _places(settings: SweepSettings, receivers: dict[str, Scheme]) -> Iterator[_Place]:
    for case in _cases(settings):
        if strange := set(case.schemes or ()) - set(receivers):
            raise unknown("scheme in cases", min(strange), receivers)
        names = [name for name in receivers if case.schemes is None or name in case.schemes]
        frames = systems(settings.system | case.system), _radios(settings, case)
        values = map(json.dumps, combinations(settings.settings | case.settings))
        for system, radio, name, offered, own in itertools.product(
            *frames, names, _offers(settings, case), values
        ):
            usable = receivers[name].side_information()
            told = tuple(each for each, needed in usable.items() if needed or each in offered)
            usual = as_list(optional.slot_limit(receivers[name]) or DEFAULT_SLOTS)
            usual = [NO_PILOTS] if receivers[name].unsourced else usual
            data = links(settings.decoder, settings.packets | case.packets, system.subcarriers)
            for link, slots in itertools.product(data, settings.slots or case.slots or usual):
                yield _Place(system, radio, name, told, slots, own, link)


def _notes(settings: SweepSettings, receivers: dict[str, Scheme]) -> Iterator[str]:
    """Where a scheme is told less than the sweep offers, or more."""
    for case, (name, receiver) in itertools.product(_cases(settings), receivers.items()):
        if case.schemes is None or name in case.schemes:
            usable = receiver.side_information()
            for offered in _offers(settings, case):
                if unused := sorted(offered - set(usable)):
                    yield f"{name} cannot use {' or '.join(unused)}, and runs without"
                if extra := [each for each in usable if usable[each] and each not in offered]:
                    yield f"{name} cannot run without {' and '.join(extra)}, and is told"
            if optional.sees_truth(receiver) and _radios(settings, case)[0].impairments:
                yield f"{name} is no bound where an impairment adds more than white noise"


def _curves(
    settings: SweepSettings,
    schemes: dict[str, tuple[Scheme, Identity]],
    channels: Channels,
    places: list[_Place],
    metrics: list[Metric],
) -> list[dict[tuple[str, str], Curve]]:
    """For each channel, by the scheme's name before any label, and that of the impairments."""
    labels = {next(iter(schemes)): settings.label}
    here = settings.device if settings.engine == "local" else "cpu"
    schemes = {name: (_on_device(each, here), own) for name, (each, own) in schemes.items()}
    alike = defaultdict[str, list[Radio]](list)
    for place in places:
        alike[place.radio.name].append(place.radio)
    kinds = {name: (each[0].impairments, radio_identity(each)) for name, each in alike.items()}

    def on(called: str) -> Iterator[tuple[tuple[str, str], Curve]]:
        channel, of_channel = channels[called]
        for name, radio in itertools.product(schemes, kinds):
            (receiver, of_scheme), (impairments, of_radio) = schemes[name], kinds[radio]
            names, known = (
                (labels.get(name) or name, called, radio),
                (of_scheme, of_channel, of_radio),
            )
            curve = Curve(
                names, receiver, channel, impairments, known, metrics, settings.device, here
            )
            yield (name, radio), curve

    return [dict(on(name)) for name in channels]


def _jobs(
    settings: SweepSettings,
    curves: list[dict[tuple[str, str], Curve]],
    places: list[_Place],
    axes: dict[str, Axis],
) -> Iterator[Job]:
    for on_channel in curves:
        simulators, choices = dict[Any, Simulator](), dict[tuple[str, str], Choice]()
        seen = set[_Place]()  # a scheme that lacks a setting runs once for all its values
        for place in places:
            system, radio, name, told, slots, text, link = place
            curve, values = on_channel[name, radio.name], json.loads(text)
            if (name, text) not in choices:
                choices[name, text] = curve.choice({axes[x]: values.get(x, KEEP) for x in axes})
            choice = choices[name, text]
            if (place := place._replace(settings=json.dumps(choice.columns))) not in seen:
                seen.add(place)
                new = Simulator(
                    system, choice.channel, settings.seed, impairments=radio.impairments
                )
                frames = system, radio, json.dumps(choice.changes.get("channel"))
                simulator = simulators.setdefault(frames, new)
                yield curve.job(choice, simulator, told, slots, settings.precision, link)


def _on_device(receiver: Scheme, device: str) -> Scheme:
    """The user's own object stays where it is."""
    tensors = (*receiver.parameters(), *receiver.buffers())
    there = all(tensor.device == torch.device(device) for tensor in tensors)
    return receiver if there else copy.deepcopy(receiver).to(device)


def _require_memory(job: Job, threads: int) -> None:
    system, slots = job.simulator.system, job.point.slots
    size = job.receiver.memory(system.subcarriers, slots, system.users, system.antennas)
    require_memory(
        size * job.point.chunk * job.chunks() * threads * job.dtype.itemsize // 8,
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
        asked = [settings_of(job.identity) for job in jobs]
        new = folder / folder_name(name, [each.values for each in asked])
        folder = next((path.parent for path in stores if _began_with(path.parent, asked)), new)
    require_folder(folder)
    return folder


def _began_with(folder: Path, asked: list[Identity]) -> bool:
    with suppress(InputError, sqlite3.Error), open_store(folder, upgrade=False) as store:
        first = list(map(settings_of, store.identities().values()))[: store.note("first_points")]
        return _holds(first, asked) and _holds(asked, first)
    return False


def _holds(points: list[Identity], others: list[Identity]) -> bool:
    return None not in map(Lookup(dict(enumerate(points))).find, others)
