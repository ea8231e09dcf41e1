"""What `ua.required` returns, and its files."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from unfolded_amp.core.errors import unknown
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.report import tables
from unfolded_amp.report.panels import Width
from unfolded_amp.report.results import Results
from unfolded_amp.report.tables import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TABLE, PICTURES = "required.csv", ("required.png", "required.pdf")


class Required:
    """The answers of a search. It prints as a table, and shows as one in a notebook.

    Model: an answer is the first value of the `axis` whose trials meet the target. Its interval
        runs from the values that surely fail to those that surely do not.
    Assumes: that a target, once met, stays met as the axis gets easier.
    Settings: none. `results` are those of the points that were tried, as a sweep gives them.
    Shapes: `rows` has a dict for each answer. `value`, `low` and `high` are numbers if there is
        one, and else lists. A target that is not met in the range has the value NaN.
    """

    def __init__(self, axis: str, rows: list[Row], results: Results) -> None:
        self.axis, self.rows, self.results = axis, rows, results
        self.value, self.low, self.high = (self._column(axis + x) for x in ("", "_low", "_high"))

    def _column(self, name: str) -> Any:
        return [row[name] for row in self.rows] if self.rows[1:] else self.rows[0][name]

    def conditions(self) -> list[str]:
        """The columns in which its rows differ, besides the scheme."""
        slots = ["slots"] * (len({row.get("slots") for row in self.rows}) > 1)
        return [name for name in (*tables.varying(self.rows), *slots) if name != self.axis]

    def plot(
        self, x: str | None = None, ax: "Axes | None" = None, width: Width | None = None
    ) -> "Figure":
        """The answers against the column `x`, by default the longest list."""
        from unfolded_amp.report.answers import figure  # which loads Matplotlib

        if width not in (None, *get_args(Width)):
            raise unknown("width", str(width), get_args(Width))
        if x not in (None, "scheme", *self.conditions()):
            raise unknown("column that varies", x, ["scheme", *self.conditions()])
        return figure(self.rows, self.axis, self.conditions(), x, ax, width)

    def _table(self) -> list[Row]:
        def answer(row: Row) -> str:
            value, low, high = (row[self.axis + end] for end in ("", "_low", "_high"))
            return f"{'not met' if math.isnan(value) else f'{value:g}'} [{low:g}, {high:g}]"

        names = "scheme", *self.conditions(), "target"
        return [
            {name: row[name] for name in names}
            | {f"{self.axis} [95 %]": answer(row), "trials": row["trials"]}
            for row in self.rows
        ]

    def __repr__(self) -> str:
        return tables.format_table(self._table())

    def _repr_html_(self) -> str:
        return tables.format_table(self._table(), "html")


def labels(found: Required) -> list[str]:
    """For messages, as "ep (active=50)"."""
    names = found.conditions()
    terms = (", ".join(f"{x}={row[x]}" for x in names if row[x] != "") for row in found.rows)
    return [
        f"{row['scheme']} ({own})" if own else row["scheme"]
        for row, own in zip(found.rows, terms, strict=True)
    ]


def claim_files(path: Path, plots: bool) -> None:
    OutputFolder(path, "sweep").require_own([TABLE, *PICTURES * plots])


def write_files(path: Path, found: Required, plots: bool, width: Width | None) -> None:
    folder = OutputFolder(path, "sweep")
    folder.write_text(TABLE, tables.csv_text(found.rows))
    if plots:
        figure = found.plot(width=width)
        for name in PICTURES:
            with folder.writing(name) as scratch:
                figure.savefig(scratch)
