"""What a sweep returns, and the same from its folder."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.folders import STORE
from unfolded_amp.core.iterators import as_list
from unfolded_amp.report import tables
from unfolded_amp.report.convergence import convergence_rows
from unfolded_amp.report.panels import Width, require_panels
from unfolded_amp.store.database import Store, open_store
from unfolded_amp.store.listing import listed_outcomes
from unfolded_amp.store.outcomes import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The points of a sweep. It prints as a table, and shows as one in a notebook.

    Model: trials are independent, and the errors within one are not. Each interval is 95 %.
    Assumes: nothing; a point that is not finished says so in `stopped_by`.
    Settings: none. `folder` is where it is stored, if anywhere.
    Shapes: `rows` is a list with a dict for each point and detector, with the columns of
        results.csv. `pandas.DataFrame(results.rows)` takes it as it is.
    """

    def __init__(
        self, rows: list[tables.Row], outcomes: Sequence[Outcome] = (), folder: Path | None = None
    ) -> None:
        self.rows, self.outcomes, self.folder = rows, outcomes, folder

    @classmethod
    def of(cls, outcomes: Sequence[Outcome], folder: Path | None) -> "Results":
        return cls(tables.result_rows(outcomes), outcomes, folder)

    @property
    def convergence(self) -> "Results":
        """The same after each iteration, layer or round, which is the column `iteration`."""
        if not (rows := convergence_rows(self.outcomes)):
            raise InputError(
                "convergence needs a sweep of an iterative scheme with convergence=True"
            )
        return Results(rows)

    def plot(self, *panels: str, width: Width | None = None) -> "Figure":
        """A Matplotlib figure with these panels side by side; by default "pe" and "nmse_db".

        The others are "mse", "median_nmse_db", "user_nmse_db", "home_nmse_db", "success_rate",
        "mean_slots", "slots_used", "roc" and your own metrics. A `width` of "column" or "page" fits
        an IEEE journal, with type of 8 points. In a column, the panels stand one above the other.
        """
        from unfolded_amp.report.figures import figure

        if width not in (None, *get_args(Width)):
            raise unknown("width", str(width), get_args(Width))
        panels = tuple(name for each in panels for name in as_list(each))
        require_panels(panels, tables.own_metrics(self.rows))
        for panel in panels:
            if panel not in self.rows[0] and not self.outcomes:
                raise InputError(f"the panel '{panel}' needs the run's {STORE}")
        return figure(panels or ("pe", "nmse_db"), self.rows, self.outcomes, width)

    def __repr__(self) -> str:
        return tables.format_table(tables.main_columns(self.rows))

    def _repr_html_(self) -> str:
        return tables.format_table(tables.main_columns(self.rows), "html")


def read_results(path: str | PathLike[str]) -> Results:
    """Every point in a sweep's folder, finished or not, or the rows of a results.csv."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a sweep's folder, not {path!r:.60}")
    path = Path(path).expanduser()
    folder = path.parent if path.name == STORE else path
    if (folder / STORE).is_file():
        with open_store(folder, upgrade=False) as store:
            return stored_results(store, folder)
    table = path if path.is_file() else path / "results.csv"
    if not table.is_file():
        inside = next((each.parent for each in sorted(path.glob(f"*/{STORE}"))), None)
        raise InputError(f"{path} holds no run" + (f": did you mean {inside}?" if inside else ""))
    return Results(tables.read_result_rows(table))


def stored_results(store: Store, folder: Path, read: Sequence[Outcome] = ()) -> Results:
    if not (outcomes := listed_outcomes(store, read)):
        raise InputError(f"{folder} holds no finished trial yet")
    return Results.of(outcomes, folder)
