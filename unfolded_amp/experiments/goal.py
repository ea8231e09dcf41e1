"""What `ua.required` looks for: an axis, its range, and the limits that a point must meet."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, PositiveFloat, model_validator

from unfolded_amp.core.errors import unknown
from unfolded_amp.core.lists import dotted, plain, require_few_points
from unfolded_amp.core.settings import Settings
from unfolded_amp.experiments.search import Reading
from unfolded_amp.report.tables import AT_RATE, Row, operating_column


class Axis(NamedTuple):
    more_is_easier: bool
    step: float = 1  # an int for a count


AXES = {
    "slots": Axis(more_is_easier=True),
    "antennas": Axis(more_is_easier=True),
    "subcarriers": Axis(more_is_easier=True),
    "snr_db": Axis(more_is_easier=True, step=0.1),
    "ebn0_db": Axis(more_is_easier=True, step=0.1),
    "active": Axis(more_is_easier=False),
    "users": Axis(more_is_easier=False),
}
HIGHER_IS_BETTER = {"success_rate", "goodput"}  # a plain number is the least, and else the most
SIDES = {"at_most": "<=", "at_least": ">="}


class Limit(NamedTuple):
    column: str
    side: str
    value: float

    def __str__(self) -> str:
        return f"{self.column} {SIDES[self.side]} {self.value:g}"

    def reading(self, row: Row) -> Reading:
        if f"{self.column}_low" not in row:
            valid = [name for name in row if f"{name}_low" in row]
            raise unknown("column with an interval", self.column, valid)
        value, low, high = (row[self.column + end] for end in ("", "_low", "_high"))
        reading = Reading(value, low, high, self.value)
        return reading if self.side == "at_most" else reading.negated()


def _limits(given: Any) -> Any:
    if not (isinstance(given, Mapping) and given):
        raise ValueError("name a column and its limit, as {'p_miss': 0.05} or target.p_miss=0.05")
    return dotted(plain(given))


def _ends(given: Any) -> Any:
    if not (isinstance(given := plain(given), list) and len(given) == 2):
        raise ValueError("give the two ends of the range, as [2, 30]")
    return given


class Goal(Settings):
    """`ua.required` explains them. They are keys of evaluate.py too."""

    required: str
    target: Annotated[dict[str, float], BeforeValidator(_limits)]
    between: Annotated[list[float], BeforeValidator(_ends)]
    step: PositiveFloat | None = None

    @model_validator(mode="after")
    def _valid_range(self) -> Self:
        if self.axis not in AXES:
            raise unknown("axis", self.required, AXES)
        if self.between[0] == self.between[1]:
            raise ValueError("between: give two different ends")
        if self.is_count and any(each % 1 for each in (*self.between, self.step or 1)):
            raise ValueError(f"between and step must be whole numbers for {self.axis}")
        return self

    @property
    def axis(self) -> str:
        return self.required.removeprefix("system.")

    @property
    def is_count(self) -> bool:
        return isinstance(AXES[self.axis].step, int)

    def values(self) -> list[float]:
        """The range in steps, from the hardest to the easiest."""
        (low, high), step = sorted(self.between), self.step or AXES[self.axis].step
        require_few_points(count := math.ceil(round((high - low) / step, 9)))
        values = [*(round(low + index * step, 9) for index in range(count)), high]
        values = [int(each) for each in values] if self.is_count else values
        return values if AXES[self.axis].more_is_easier else values[::-1]

    def limits(self) -> Iterator[Limit]:
        for key, value in self.target.items():
            column, _, side = key.rpartition(".")
            if side not in SIDES:
                column, side = key, "at_least" if key in HIGHER_IS_BETTER else "at_most"
            rate = _rate(column)
            yield Limit(operating_column(rate) if rate else column, side, value)

    def false_alarm_rates(self) -> list[float]:
        """Those that its columns name."""
        return list(filter(None, (_rate(limit.column) for limit in self.limits())))


def _rate(column: str) -> float | None:
    with suppress(ValueError):
        if column.startswith(AT_RATE) and 0 < (rate := float(column.removeprefix(AT_RATE))) < 1:
            return rate
    return None
