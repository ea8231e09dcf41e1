"""What a sweep returns, and the same from its folder."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from itertools import compress, islice
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.folders import STORE
from unfolded_amp.core.frame import Frame
from unfolded_amp.metrics.packets import GOODPUT
from unfolded_amp.report import comparison, frames, tables, trials
from unfolded_amp.report.convergence import convergence_rows
from unfolded_amp.report.panels import DISTRIBUTIONS, Width, require_panels
from unfolded_amp.report.selection import Where, matching_points, point_rows
from unfolded_amp.report.settings import Over, ReportSettings
from unfolded_amp.report.source import Source
from unfolded_amp.report.views import Comparison, Distribution, Table, flattened
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.store.database import Store, open_store
from unfolded_amp.store.listing import listed_outcomes
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(Table):
    """The points of a sweep. It prints as a table, and shows as one in a notebook.

    Model: trials are independent, and the errors within one are not. Each interval is 95 %.
    Assumes: nothing; a point that is not finished says so in `stopped_by`.
    Settings: none. `folder` is where it is stored, if anywhere. A method's `where`, such as
        {"slots": 12}, keeps the points with that value of a column, or with one of a list.
    Shapes: `rows` is a list with a dict for each point and detector, with the columns of
        results.csv. `pandas.DataFrame(results.rows)` takes it as it is.
    """

    def __init__(
        self,
        rows: list[tables.Row],
        outcomes: Sequence[Outcome] = (),
        folder: Path | None = None,
        source: Source | None = None,
    ) -> None:
        self.rows, self.outcomes, self.folder, self.source = rows, outcomes, folder, source

    @classmethod
    def of(
        cls, outcomes: Sequence[Outcome], folder: Path | None, source: Source | None = None
    ) -> "Results":
        return cls(tables.result_rows(outcomes), outcomes, folder, source)

    @property
    def convergence(self) -> "Results":
        """The same after each iteration, layer or round, which is the column `iteration`."""
        if not (rows := convergence_rows(self.outcomes)):
            raise InputError(
                "convergence needs a sweep of an iterative scheme with convergence=True"
            )
        return Results(rows)

    def plot(
        self,
        *panels: str,
        x: str | None = None,
        where: Where = None,
        ax: Any = None,
        width: Width | None = None,
    ) -> "Figure":
        """A Matplotlib figure with these panels side by side; by default the two main ones.

        A panel is a column that has an interval, "mean_slots", "slots_used" or "roc". `x` names the
        column along which the curves run, and `ax` takes axes of your own, one for each panel. A
        `width` of "column" or "page" fits an IEEE journal, with type of 8 points. In a column, the
        panels stand one above the other. The figure's `savefig("NAME.tex")` writes pgfplots.
        """
        from unfolded_amp.report.figures import figure

        panels = flattened(panels) or tables.usual_panels(self.rows)
        require_panels(panels, tables.measures(self.rows))
        if tables.is_unsourced(self.rows):
            self._require(panels, tables.measures(self.rows))
        for panel in panels:
            if panel not in self.rows[0] and not (panel in DISTRIBUTIONS and self.outcomes):
                need = "false_alarm=[...]" if panel == tables.EQUAL_ERROR else f"the run's {STORE}"
                raise InputError(f"the panel '{panel}' needs {need}")
        behind = self._chosen(where)[0] if set(panels) & set(DISTRIBUTIONS) else []
        return figure(panels, self._narrowed(where), x, ax, width, behind, self.source)

    @cached_property
    def trials(self) -> list[tables.Row]:
        """A dict for each trial of each point. The decisions are those of `estimate.active`."""
        return tables.with_all_columns(list(self.each_trial()))

    def each_trial(self, where: Where = None) -> Iterator[tables.Row]:
        """The same one by one, for a run whose trials would not fit in memory."""
        with self._one_by_one(where) as (records, points, detector):
            for record, point in zip(records, points, strict=True):
                yield from trials.trial_rows(record, point, record.detector(detector))

    def cdf(self, metric: str, over: Over = "trials", where: Where = None) -> Distribution:
        """The distribution of a column of `trials` at each point, or of a metric over "users"."""
        with self._one_by_one(where) as (records, points, detector):
            trials.require_metric(metric, records[0].keys, over)
            return Distribution(
                trials.cdf_rows(records, points, metric, over, detector), metric, over
            )

    def worst(self, metric: str = "nmse_db", where: Where = None) -> tables.Row:
        """The one of `trials` with the most of that; for "-NAME" and goodput, the least."""
        name = str(metric).removeprefix("-")
        sign = 1 if name == metric and name != GOODPUT else -1
        with self._one_by_one(where) as (records, points, detector):
            trials.require_metric(name, records[0].keys)
            found = [trials.worst_trial(x, name, x.detector(detector), sign) for x in records]
            at = max(range(len(found)), key=lambda index: found[index][0])
            rows = trials.trial_rows(records[at], points[at], records[at].detector(detector))
            return next(islice(rows, found[at][1], None))

    def frame(self, trial: Mapping[str, Any]) -> Frame:
        """That of one of `trials`, with its impairments, as a batch of one."""
        return self.drawn_again(trial)[0]

    def drawn_again(self, trial: Mapping[str, Any]) -> tuple[Frame, Simulator]:
        if not isinstance(trial, Mapping) or "trial" not in trial:
            raise InputError(f"frame takes one of results.trials, not {trial!r:.60}")
        outcomes = [
            outcome
            for outcome, point in zip(self.outcomes, self._chosen(None)[1], strict=True)
            if all(trial.get(name, value) == value for name, value in point.items())
        ]
        if len(outcomes) != 1 or trial["trial"] not in range(outcomes[0].tally.trials):
            raise InputError(f"{dict(trial)!r:.80} is not one of these results' trials")
        with self._records(outcomes) as (record,):
            known = self.source.simulators if self.source else {}
            simulator = known.get(record.outcome.id) or frames.simulator_of(record)
            return frames.frame_of(record, int(trial["trial"]), simulator), simulator

    def compare(self, a: comparison.Side, b: comparison.Side, where: Where = None) -> Comparison:
        """`a` less `b`, trial by trial. Each is a scheme's name, or values as for `where`."""
        with self._records(self.outcomes) as records:
            pairs = comparison.pairs([each.point for each in self.outcomes], a, b, where)
            return Comparison([comparison.paired_row(each, records) for each in pairs])

    def _chosen(self, where: Where) -> tuple[list[Outcome], list[tables.Row], str]:
        """Some outcomes, the columns of their points, and the detector that `where` names."""
        if not (points := [each.point for each in self.outcomes]):
            raise _no_trials()
        (indices, detector), rows = matching_points(points, where), point_rows(points)
        if detector and not any(detector in each.tally.detectors for each in self.outcomes):
            raise unknown("detector", detector, {row["detector"] for row in self.rows})
        return [self.outcomes[i] for i in indices], [rows[i] for i in indices], detector

    @contextmanager
    def _one_by_one(self, where: Where) -> Iterator[tuple[list[Record], list[tables.Row], str]]:
        """Those of the chosen points whose trials are stored."""
        outcomes, points, detector = self._chosen(where)
        with self._records(outcomes) as records:
            whole = [each.is_whole for each in records]
            if not any(whole):
                records[0].require_whole()
            if not all(whole):
                print("Note: the points of which an earlier release stored only sums are left out.")
            yield list(compress(records, whole)), list(compress(points, whole)), detector

    def _records(self, outcomes: Sequence[Outcome]) -> AbstractContextManager[list[Record]]:
        if self.source is None:
            raise _no_trials()
        return self.source.records(outcomes)

    def _readable(self) -> list[tables.Row]:
        return tables.main_columns(self.rows)


def _no_trials() -> InputError:
    return InputError(
        f"these rows have no trials behind them: use a sweep's results, or its {STORE}"
    )


def read_results(path: str | PathLike[str], false_alarm: Any = ()) -> Results:
    """Every point in a sweep's folder, finished or not, or the rows of a results.csv.

    `false_alarm` adds rates to those that its sweeps asked for.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a sweep's folder, not {path!r:.60}")
    path, rates = Path(path).expanduser(), ReportSettings(false_alarm=false_alarm).false_alarm
    folder = path.parent if path.name == STORE else path
    if (folder / STORE).is_file():
        with open_store(folder, upgrade=False) as store:
            results = stored_results(store, folder, false_alarm=rates)
            say_what_is_lacking(results.outcomes, rates, store)
            return results
    table = path if path.is_file() else path / "results.csv"
    if not table.is_file():
        inside = next((each.parent for each in sorted(path.glob(f"*/{STORE}"))), None)
        raise InputError(f"{path} holds no run" + (f": did you mean {inside}?" if inside else ""))
    if rates:
        raise InputError(f"false_alarm needs the run's {STORE}, which holds the scores")
    return Results(tables.read_result_rows(table))


def stored_results(
    store: Store, folder: Path, read: Sequence[Outcome] = (), false_alarm: Sequence[float] = ()
) -> Results:
    if not (outcomes := listed_outcomes(store, read, false_alarm)):
        raise InputError(f"{folder} holds no finished trial yet")
    return Results.of(outcomes, folder, Source(store, folder, store.note("metrics") or {}))


def say_what_is_lacking(outcomes: Sequence[Outcome], rates: Sequence[float], store: Store) -> None:
    """Why some points have no miss rate at these false-alarm rates."""
    if rates and not all(Record(each, store, {}).is_whole for each in outcomes):
        print(
            "Note: an earlier release stored no scores. A sweep with false_alarm finds them again."
        )
    for rate in rates:
        short = [x for each in outcomes if each.tally.trials < (x := each.trials_needed(rate))]
        if short := [each for each in short if isinstance(each, int)]:
            print(
                f"Note: false_alarm={rate} needs at least {max(short)} trials, and several times "
                "as many for a narrow interval. With fewer, its miss rate is nan."
            )
