"""Draws the frame of a stored trial again."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.recipe import TARGET, targets_in
from unfolded_amp.io.nodes import MAX_BYTES
from unfolded_amp.metrics.agreement import RELATIVE
from unfolded_amp.metrics.trials import signature
from unfolded_amp.receivers.catalogue import build_channel, defined_channel
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System
from unfolded_amp.store.records import Record


def simulator_of(record: Record) -> Simulator:
    """From the stored settings. A store cannot choose code to import."""
    values = record.store.identities()[record.outcome.id].values
    channel = _with_changes(values, "channel")
    list(map(_imported, targets_in(channel)))
    kinds = map(_imported, values.get("impairments", {}).get(TARGET, ()))
    sizes = values.get("sizes", {}).values()
    return Simulator(
        System(**values["system"]),
        build_channel(channel, MAX_BYTES / 1e9),
        values["seed"],
        impairments=[kind(**own) for kind, own in zip(kinds, sizes, strict=True)],
    )


def frame_of(record: Record, trial: int, simulator: Simulator) -> Frame:
    """As the receiver got it, and as it was scored. It must be the one that is stored."""
    outcome, store = record.outcome, record.store
    record.require_whole()
    (stored,) = store.trials(outcome.id, range(trial, trial + 1))
    values = store.identities()[outcome.id].values
    first = _with_changes(values, "scheme").get("first_slots")
    frame = simulator.frames(
        [trial],
        outcome.point.slots,
        torch.complex128 if values["precision"] == "double" else torch.complex64,
        first_slots=first,
        used=stored.slots if first or outcome.adaptive else None,
        genie=outcome.point.told == ["truth"] and "decoder" not in values,
    )
    if not math.isclose(signature(frame)[0], stored.signature[0], rel_tol=RELATIVE):
        raise InputError(
            f"trial {trial} no longer gives the frame that {outcome.point.scheme} saw: its "
            "channel, pilots or impairments have changed, or hold more than their settings"
        )
    return frame


def _with_changes(values: Mapping[str, Any], part: str) -> dict[str, Any]:
    return dict(values[part] | values.get("settings", {}).get(part, {}))


def _imported(target: str) -> type:
    if (kind := defined_channel(target)) is None:
        raise InputError(f"these frames need {target}: import or define that class first")
    return kind
