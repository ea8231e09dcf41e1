"""Systems whose settings are drawn at random, as for training."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.lists import listed
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.impairment import Impairment, Varied
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System, is_one_value

FORMS = "give one value, a range [low,high], {log: [low,high]} or {one_of: [...]}"


@dataclass(frozen=True)
class Conditions:
    """A channel with `slots`, any system settings, and impairments.

    Each setting is fixed, or uniform in [low, high], or in {log: [low, high]}, or {one_of: [...]}.
    `told` holds the chances that a receiver is told the "array", "gains" or "noise_variance".
    """

    channel: ChannelModel
    settings: Mapping[str, Any]
    told: Mapping[str, float] = field(default_factory=lambda: {"array": 1.0})
    impairments: Sequence[Impairment | Varied] = ()

    def __post_init__(self) -> None:
        # The corner with the most active users among the fewest, and the opposite one.
        for end in (0, 1):
            Simulator(self.corner(end, users=1 - end)[0], self.channel)
        for name, value in self.settings.items():
            for index in range(2, len(_form(name, value)[1])):  # the choices between the ends
                Simulator(self.corner(0, **{name: index})[0], self.channel)
        for each in self.impairments:
            for one in _extremes(each) if isinstance(each, Varied) else [each]:
                one.check(self.corner(0)[0])

    def corner(self, end: int, **ends: int) -> tuple[System, int]:
        """The system and G with every setting at its first (0) or last (1) value."""
        forms = {name: _form(name, value) for name, value in self.settings.items()}
        return _checked({name: form[1][-ends.get(name, end)] for name, form in forms.items()})

    def draw(self, random: np.random.Generator) -> tuple[System, int]:
        def pick(name: str, value: Any) -> Any:
            whole = name == "slots" or System.model_fields[name].annotation is int
            return _pick(name, value, whole, random)

        return _checked({name: pick(name, value) for name, value in self.settings.items()})

    def draw_impairments(self, random: np.random.Generator) -> list[Impairment]:
        def drawn(varied: Varied) -> Impairment:
            whole = {name: isinstance(value, int) for name, value in varied.first()}
            return varied.at({k: _pick(k, v, whole[k], random) for k, v in varied.lists.items()})

        return [drawn(each) if isinstance(each, Varied) else each for each in self.impairments]

    def draw_told(self, random: np.random.Generator) -> list[str]:
        return [name for name, chance in self.told.items() if random.random() < chance]


def _extremes(varied: Varied) -> list[Impairment]:
    forms = {name: _form(name, values)[1] for name, values in varied.lists.items()}
    first = {name: values[0] for name, values in forms.items()}
    return [varied.at(first | {name: each}) for name, values in forms.items() for each in values]


def _pick(name: str, value: Any, whole: bool, random: np.random.Generator) -> Any:
    form, values = _form(name, value)
    if form == "one_of":
        return values[random.integers(len(values))] if len(values) > 1 else values[0]
    if form == "log":
        drawn = math.exp(random.uniform(*np.log([values[0], values[1] + whole])))
        return min(max(int(drawn), values[0]), values[1]) if whole else drawn
    if whole:
        return int(random.integers(values[0], values[1], endpoint=True))
    return float(random.uniform(*values))


def _form(name: str, value: Any) -> tuple[str, list[Any]]:
    is_range = isinstance(value, list | tuple) and not is_one_value(name, value)
    form, values = ("range", value) if is_range else ("one_of", [value])
    if listed(value) is not value:
        ((form, values),) = value.items()
    valid = isinstance(values, list | tuple) and len(values) > 0
    if valid and form != "one_of":
        numbers = len(values) == 2 and all(isinstance(end, int | float) for end in values)
        numbers = numbers and all(map(math.isfinite, values))
        valid = numbers and values[0] <= values[1] and (form == "range" or values[0] > 0)
    if not valid:
        raise InputError(f"{name}={value}: {FORMS}")
    return form, list(values)


def _checked(settings: dict[str, Any]) -> tuple[System, int]:
    slots = settings.pop("slots", None)
    if not isinstance(slots, int) or slots < 1:
        raise InputError(f"slots must be a positive whole number, not {slots!r}")
    return System(**settings), slots
