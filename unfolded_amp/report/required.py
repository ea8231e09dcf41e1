"""What `ua.required` returns, and its files."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.report import tables
from unfolded_amp.report.extras import save
from unfolded_amp.report.panels import Width
from unfolded_amp.report.results import Results
from unfolded_amp.report.selection import Where
from unfolded_amp.report.settings import ReportSettings
from unfolded_amp.report.tables import Row
from unfolded_amp.report.views import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAME = "required"  # of its files


class Required(Table):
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
        self,
        x: str | None = None,
        where: Where = None,
        ax: Any = None,
        width: Width | None = None,
    ) -> "Figure":
        """The answers against `x`, by default the longest list. The rest is as for a sweep."""
        from unfolded_amp.report import answers, figures  # which load Matplotlib

        rows, names = self._narrowed(where), self.conditions()
        self._require([x or "scheme"], ["scheme", *names])
        sizes = {n: len({r[n] for r in rows}) for n in names if type(rows[0][n]) in (int, float)}
        x = x or max(sizes, key=sizes.__getitem__, default="scheme")
        draw = partial(answers.draw, rows=rows, axis=self.axis, x=x, conditions=names)
        return figures.drawn([draw], ax, width)

    def latex(self, *columns: str, where: Where = None, intervals: bool = True) -> str:
        """A tabular for booktabs; by default of the answers."""
        return super().latex(*columns or [self.axis], where=where, intervals=intervals)

    def _readable(self) -> list[Row]:
        def answer(row: Row) -> str:
            value, low, high = (row[self.axis + end] for end in ("", "_low", "_high"))
            return f"{'not met' if math.isnan(value) else f'{value:g}'} [{low:g}, {high:g}]"

        names = "scheme", *self.conditions(), "target"
        return [
            {name: row[name] for name in names}
            | {f"{self.axis} [95 %]": answer(row), "trials": row["trials"]}
            for row in self.rows
        ]


def labels(found: Required) -> list[str]:
    """For messages, as "ep (active=50)"."""
    names = found.conditions()
    terms = (", ".join(f"{x}={row[x]}" for x in names if row[x] != "") for row in found.rows)
    return [
        f"{row['scheme']} ({own})" if own else row["scheme"]
        for row, own in zip(found.rows, terms, strict=True)
    ]


def read_answers(folder: Path, results: Results) -> Required | None:
    """Those of the folder's latest search, if it has had one."""
    try:
        OutputFolder(folder, "sweep").require_own([name := f"{NAME}.csv"])
        rows = tables.read_csv(folder / name)
    except (InputError, FileNotFoundError):  # the user's own, or none
        return None
    return Required(list(rows[0])[1], rows, results)


def claim_files(path: Path, asked: ReportSettings) -> None:
    texts = [f"{NAME}.csv", *[f"{NAME}_table.tex"] * bool(asked.latex)]
    OutputFolder(path, "sweep").require_own(texts + asked.pictures([NAME]))


def write_files(path: Path, found: Required, asked: ReportSettings) -> None:
    folder = OutputFolder(path, "sweep")
    folder.write_text(f"{NAME}.csv", tables.csv_text(found.rows))
    if asked.latex:
        folder.write_text(f"{NAME}_table.tex", found.latex())
    if asked.plots:
        x = asked.plot_x if asked.plot_x in found.conditions() else None
        save(folder, NAME, found.plot(x, width=asked.plot_width), asked)
