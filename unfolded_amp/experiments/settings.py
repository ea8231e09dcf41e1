"""The arguments of a sweep, which are also keys of conf/evaluate.yaml."""

import os
from typing import Annotated, Any, Literal

import torch
from pydantic import BeforeValidator, Field, PositiveInt

from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import dotted, plain
from unfolded_amp.core.settings import Seed, Settings, Text
from unfolded_amp.report.settings import ReportSettings
from unfolded_amp.store.points import Until

DTYPES = {"single": torch.complex64, "double": torch.complex128}


def _slots(slots: Any) -> Any:
    if (slots := plain(slots)) == []:
        raise ValueError("give at least one G")
    if any(isinstance(each, str) and not each.isdigit() for each in as_list(slots)):
        raise ValueError(f'write whole numbers as in slots="[10,12,14]", not {slots!r}')
    return slots if slots is None else as_list(slots)


def _path(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def _until(until: Any) -> Any:
    if isinstance(until, int | float | str):
        raise ValueError(
            f"name the target, erroneous_frames or relative_width, that {until} is for"
        )
    return until


def _axes(given: Any) -> Any:
    if not isinstance(given := plain(given or {}), dict):
        raise ValueError(f"name each setting with its values, as {{'rounds': [2, 5]}}, not {given}")
    return dotted(given)


Slots = Annotated[list[PositiveInt] | None, BeforeValidator(_slots)]
Conditions = Annotated[dict[str, Any], BeforeValidator(plain)]
Axes = Annotated[dict[str, Any], BeforeValidator(_axes)]
Choices = Annotated[list[bool], BeforeValidator(as_list), Field(min_length=1)]


class Case(Settings):
    """A part of a sweep: some of the schemes, with frames and knowledge of their own."""

    schemes: list[str] | None = None
    system: Conditions = {}
    impairments: Any = None
    settings: Axes = {}
    packets: Conditions = {}
    slots: Slots = None
    gains: Choices | None = None
    noise_variance: Choices | None = None


class SweepSettings(ReportSettings):
    """`ua.sweep` explains them."""

    scheme: Any = None
    channel: Any = "one_ring_grid"
    system: Conditions = {}
    impairments: Any = None
    settings: Axes = {}
    packets: Conditions = {}
    decoder: str | list[str] | None = None
    slots: Slots = None
    gains: Choices = [False]
    noise_variance: Choices = [False]
    cases: list[Case] = []
    label: str | None = None
    trials: PositiveInt = 16
    until: Annotated[Until | None, BeforeValidator(_until)] = None
    seed: Seed = 0
    state_evolution: bool = False
    convergence: bool = False
    metrics: Any = None

    output_dir: Annotated[Text | None, BeforeValidator(_path)] = None
    subfolder: bool = False
    overwrite: bool = False
    harmless_edit: bool = False

    engine: Literal["local", "ray"] = "local"
    ray_address: str | None = None
    threads: PositiveInt | None = None
    device: Annotated[str, BeforeValidator(str)] = "cpu"
    precision: Literal["single", "double"] = "single"
    progress: bool = True

    def usual_scheme(self) -> str:
        return "turbo" if self.system.get("ebn0_db") is None else "odma"
