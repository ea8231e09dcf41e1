"""Rows that print, plot and go into a manuscript."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from unfolded_amp.core.errors import unknown
from unfolded_amp.core.iterators import as_list
from unfolded_amp.metrics.intervals import LONG_RUN
from unfolded_amp.report import latex, tables
from unfolded_amp.report.panels import Width
from unfolded_amp.report.selection import Where, matching

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = (0.05, 0.5, 0.95, 1)


def flattened(names: Iterable[Any]) -> tuple[str, ...]:
    return tuple(name for each in names for name in as_list(each))


class Printed:
    """It prints as a table, and shows as one in a notebook."""

    rows: list[tables.Row]

    def _readable(self) -> list[tables.Row]:
        raise NotImplementedError

    def _footnote(self) -> str:
        return ""

    def __repr__(self) -> str:
        return f"{tables.format_table(self._readable())}\n{self._footnote()}".rstrip("\n")

    def _repr_html_(self) -> str:
        return tables.format_table(self._readable(), "html") + self._footnote()


class Table(Printed):
    """Of measures, each with its interval."""

    def latex(self, *columns: str, where: Where = None, intervals: bool = True) -> str:
        """A tabular for booktabs: what tells the rows apart, and these columns.

        By default they are Pe, any miss rates at a false-alarm rate, the NMSE and your own metrics.
        """
        names = flattened(columns) or tables.usual_measures(self.rows)
        self._require(names, self.rows[0])
        return latex.table(self._narrowed(where), names, intervals, isinstance(self, Comparison))

    def _narrowed(self, where: Where) -> list[tables.Row]:
        return [self.rows[index] for index in matching(self.rows, where)]

    @staticmethod
    def _require(names: Sequence[str], valid: Iterable[str]) -> None:
        for name in names:
            if name not in valid:
                raise unknown("column", name, valid)


class Comparison(Table):
    """Paired differences. `rows` has a dict for each pair of points, with the usual columns."""

    def __init__(self, rows: list[tables.Row]) -> None:
        self.rows = rows

    def plot(
        self,
        *panels: str,
        x: str | None = None,
        where: Where = None,
        ax: Any = None,
        width: Width | None = None,
    ) -> "Figure":
        """As `Results.plot`, on linear axes."""
        from unfolded_amp.report.figures import figure

        panels = flattened(panels) or tables.usual_panels(self.rows)
        self._require(panels, tables.measures(self.rows))
        return figure(panels, self._narrowed(where), x, ax, width, differences=True)

    def _readable(self) -> list[tables.Row]:
        names, shown = tables.naming_columns(self.rows), tables.usual_measures(self.rows)
        return [
            {"G" if name == "slots" else name: row[name] for name in (*names, "trials")}
            | {f"{name} [95 %]": tables.with_interval(row, name, "+.3g") for name in shown}
            for row in self.rows
        ]

    def _footnote(self) -> str:
        short = any(row["trials"] < LONG_RUN for row in self.rows)
        return (
            f"Under {LONG_RUN} trials, a rare failure of one side alone may not have shown." * short
        )


class Distribution(Printed):
    """A CDF for each point. Each of `rows` has a value, and in `cdf` the share up to that."""

    def __init__(self, rows: list[tables.Row], metric: str, over: str) -> None:
        self.rows, self.metric, self.over = rows, metric, over

    def plot(self, ax: Any = None, width: Width | None = None) -> "Figure":
        """As `Results.plot`."""
        from unfolded_amp.report.figures import cdf_figure

        return cdf_figure(self.curves(), self.metric, self.over, ax, width)

    def curves(self) -> list[list[tables.Row]]:
        """The rows of each point. Its last reaches 1."""
        ends = [index + 1 for index, row in enumerate(self.rows) if row["cdf"] == 1]
        return [self.rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def _readable(self) -> list[tables.Row]:
        names = tables.naming_columns(self.rows)
        return [
            {"G" if name == "slots" else name: own[0][name] for name in names}
            | {"count": own[0]["cdf_count"]}
            | {
                f"{self.metric} at {100 * share:g} %": format(
                    next(row[self.metric] for row in own if row["cdf"] >= share), ".3g"
                )
                for share in QUANTILES
            }
            for own in self.curves()
        ]
