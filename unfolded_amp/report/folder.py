"""Everything that a sweep leaves in its folder."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import STORE, OutputFolder
from unfolded_amp.core.identity import digest
from unfolded_amp.core.sources import code_digest
from unfolded_amp.metrics.messages import MESSAGE_RATES
from unfolded_amp.report.complexity import complexity_rows
from unfolded_amp.report.convergence import CONVERGENCE, convergence_rows
from unfolded_amp.report.extras import extra_files, write_extras
from unfolded_amp.report.panels import Panel, require_panels
from unfolded_amp.report.results import Results, stored_results
from unfolded_amp.report.roc import roc_rows
from unfolded_amp.report.settings import ReportSettings
from unfolded_amp.report.tables import (
    Row,
    at_rates,
    channel_measures,
    csv_text,
    is_unsourced,
    operating_column,
    own_metrics,
    point_columns,
)
from unfolded_amp.store.database import Store, open_store
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.records import require_scores

TABLES = ("results.csv", "roc.csv", "complexity.csv", "convergence.csv", "state_evolution.csv")
PLOTS: dict[str, Panel] = {
    "pe": "pe",
    "mse": "mse",
    "nmse": "nmse_db",
    "roc": "roc",
    "user_nmse": "user_nmse_db",
    "home_nmse": "home_nmse_db",
    "slots_used": "slots_used",
}
ALWAYS_DRAWN = ("pe", "mse", "nmse", "roc")

Layouts = Mapping[str, list[str]]  # the panels of each figure, by its file's name


def claim(folder: Path, asked: ReportSettings, metrics: Sequence[str] = ()) -> None:
    """Refuse, before any work, a folder in which a sweep would replace what it cannot remake."""
    try:
        _claim(folder, None, asked, asked.figures(), metrics)
    except InputError:  # asked in this order, since another process may be filling the folder
        if not (folder / STORE).exists():
            raise
        with open_store(folder, upgrade=False) as store, store.transaction():
            _claim(folder, store, asked, asked.figures(), metrics)


def remember(store: Store, asked: ReportSettings) -> None:
    """The figures and the false-alarm rates that the folder reports from now on."""
    if figures := asked.figures():
        store.set_note("figures", (store.note("figures") or {}) | figures)
    if rates := asked.false_alarm:
        require_scores(each.point for each in store.listing())
        store.set_note("false_alarm", [*dict.fromkeys((store.note("false_alarm") or []) + rates)])


def _claim(
    path: Path,
    store: Store | None,
    asked: ReportSettings,
    figures: Layouts,
    metrics: Sequence[str] = (),
) -> None:
    folder, texts = OutputFolder(path, "sweep"), [*TABLES, "config.yaml"]
    drawn = [*ALWAYS_DRAWN, *((store and store.note("figures")) or {})]
    if store and store.listing():
        has_drawn = (path / "tensorboard").is_dir()
        folder.inherit(texts + ReportSettings().pictures([*PLOTS, *drawn]) * has_drawn)
    elif (path / TABLES[0]).exists():
        raise InputError(
            f"{path} holds a {TABLES[0]} whose trials are in no {STORE} there, and it would be "
            "replaced: move it, or choose another output_dir"
        )
    rates = [*asked.false_alarm, *((store and store.note("false_alarm")) or ())]
    metrics = [*metrics, *((store and store.note("metrics")) or {}), *map(operating_column, rates)]
    require_panels((each for panels in figures.values() for each in panels), metrics)
    folder.require_own([*texts, *asked.pictures([*drawn, *figures, *metrics]), *extra_files(asked)])


def write_report(
    store: Store, path: Path, asked: ReportSettings, swept: Results | None = None
) -> Results:
    """The tables, plots and TensorBoard events of all that the folder lists.

    After a sweep, whose results are `swept`, those that show the same results stay as they are.
    """
    folder = OutputFolder(path, "sweep")

    def refresh(what: str, state: str, names: Iterable[str], write: Callable[[], None]) -> None:
        same = folder.made_from(what) == state and all((path / each).exists() for each in names)
        if not (swept and same):
            folder.note(what, "")
            write()
            folder.note(what, state)

    # Locked, or a slower process could replace these files with an older state's.
    with store.transaction():
        results = stored_results(store, path, swept.outcomes if swept else ())
        if swept and swept.source and results.source:
            results.source.simulators = swept.source.simulators
        layouts = _layouts(results) | (store.note("figures") or {})
        _claim(path, store, asked, layouts)
        stepped = [each.id for each in results.outcomes if each.steps]
        state = digest([results.rows, stepped, code_digest("unfolded_amp.report")], 32)
        tables = [*TABLES[: 1 if is_unsourced(results.rows) else -2], *[TABLES[-2]] * bool(stepped)]
        tables += [TABLES[-1]] * any(each.prediction for each in results.outcomes)
        refresh("tables", state, tables, partial(_write_tables, folder, results))
        if asked.plots:
            look = asked.plot_width, asked.plot_x, asked.where, bool(asked.latex)
            drawn = f"{state} {digest([layouts, look])}"
            draw = partial(_write_pictures, folder, results, layouts, asked)
            refresh("plots", drawn, [*asked.pictures(layouts), "tensorboard"], draw)
        elif (path / "pe.png").exists() and not str(folder.made_from("plots")).startswith(state):
            print(f"Note: the plots in {path} are older than its tables.")
        write_extras(folder, results, asked, [*asked.pictures(layouts)], state)
    return results


def _layouts(results: Results) -> dict[str, list[str]]:
    if is_unsourced(results.rows):
        return {name: [name] for name in MESSAGE_RATES}
    shown = {"pe", "mse", "roc", *channel_measures(results.rows)}
    shown |= {"slots_used" for each in results.outcomes if each.adaptive}
    ours: dict[str, list[str]] = {name: [panel] for name, panel in PLOTS.items() if panel in shown}
    if any(each.steps for each in results.outcomes):
        ours[CONVERGENCE] = ["pe", "nmse_db"]
    return ours | {name: [name] for name in (*at_rates(results.rows), *own_metrics(results.rows))}


def _write_pictures(
    folder: OutputFolder, results: Results, layouts: Layouts, asked: ReportSettings
) -> None:
    from unfolded_amp.report.pictures import write_pictures  # which loads Matplotlib

    write_pictures(folder, results, layouts, asked)


def _write_tables(folder: OutputFolder, results: Results) -> None:
    makers = (
        partial(roc_rows, source=results.source),
        complexity_rows,
        convergence_rows,
        _prediction_rows,
    )
    further = ([] if is_unsourced(results.rows) else each(results.outcomes) for each in makers)
    for name, rows in zip(TABLES, [results.rows, *further], strict=True):
        if rows:
            folder.write_text(name, csv_text(rows))


def _prediction_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    return [
        {"scheme": each.point.scheme, "slots": each.point.slots, "channel": each.point.channel}
        | point_columns(each.point)
        | {"iteration": iteration, "mse": mse}
        for each in outcomes
        for iteration, mse in enumerate(each.prediction, 1)
    ]
