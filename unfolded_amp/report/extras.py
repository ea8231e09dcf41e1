"""The files of a folder that a sweep writes only when it is asked for them."""

import json
from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING

from unfolded_amp.core.errors import unknown
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.io.export import write_frames
from unfolded_amp.link.packets import Packets
from unfolded_amp.metrics.intervals import ENDS
from unfolded_amp.report import tables
from unfolded_amp.report.comparison import pairs
from unfolded_amp.report.labels import conditions_label
from unfolded_amp.report.results import Results
from unfolded_amp.report.selection import matching_points, point_rows
from unfolded_amp.report.settings import ReportSettings
from unfolded_amp.report.trials import require_metric
from unfolded_amp.store.points import Point

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPARISON, TABLE, TRIALS, WORST = "comparison", "table", "trials.csv", "worst.mat"


def extra_files(asked: ReportSettings) -> list[str]:
    drawn = [*[COMPARISON] * bool(asked.compare), *(f"cdf_{name}" for name in asked.cdf)]
    typeset = [TABLE, *[f"{COMPARISON}_{TABLE}"] * bool(asked.compare)] * bool(asked.latex)
    files = [*(f"{name}.csv" for name in drawn), *(f"{name}.tex" for name in typeset)]
    return (
        files + asked.pictures(drawn) + [TRIALS] * asked.list_trials + [WORST] * bool(asked.worst)
    )


def require_possible(asked: ReportSettings, points: Sequence[Point], own: Sequence[str]) -> None:
    """Refuse, before any work, what these points and metrics cannot give."""
    matching_points(points, asked.where)
    if asked.compare:
        pairs(points, asked.compare[0], asked.compare[1], asked.where)
    for name in asked.cdf:
        require_metric(name, own, asked.cdf_over)
    if asked.worst:
        require_metric(asked.worst.removeprefix("-"), own)
    measured = [*own, *map(tables.operating_column, asked.false_alarm)]
    columns = {*tables.our_columns(), *point_rows(points)[0]}
    columns |= {name + end for name in measured for end in ENDS}
    columns -= set() if asked.false_alarm else {tables.EQUAL_ERROR}
    for name in filter(None, [asked.plot_x, *_columns(asked)]):
        if name not in columns:
            raise unknown("column", name, columns)


def _columns(asked: ReportSettings) -> list[str]:
    return [] if isinstance(asked.latex, bool) else asked.latex


def write_extras(
    folder: OutputFolder, results: Results, asked: ReportSettings, drawn: Sequence[str], state: str
) -> None:
    """`drawn` are the files of the usual plots, and `state` a digest of the results."""
    where, width, columns = asked.where, asked.plot_width, _columns(asked)
    if asked.latex:
        folder.write_text(f"{TABLE}.tex", results.latex(*columns, where=where))
    if asked.compare:
        paired = results.compare(asked.compare[0], asked.compare[1], where)
        folder.write_text(f"{COMPARISON}.csv", tables.csv_text(paired.rows))
        if asked.latex:
            text = paired.latex(*(name for name in columns if name in paired.rows[0]))
            folder.write_text(f"{COMPARISON}_{TABLE}.tex", text)
        if asked.plots:
            x = asked.plot_x if asked.plot_x in paired.rows[0] else None
            save(folder, COMPARISON, paired.plot(x=x, width=width), asked)
    for name in asked.cdf:
        distribution = results.cdf(name, asked.cdf_over, where)
        folder.write_text(f"cdf_{name}.csv", tables.csv_text(distribution.rows))
        if asked.plots:
            save(folder, f"cdf_{name}", distribution.plot(width=width), asked)
    if asked.list_trials:
        _write_trials(folder, results, asked)
    if asked.worst:
        _write_worst(folder, results, results.worst(asked.worst, where))
    _say_which_are_old(
        folder, [*extra_files(asked), *(x for x in drawn if x.endswith(".tex"))], state
    )


def save(folder: OutputFolder, name: str, figure: "Figure", asked: ReportSettings) -> None:
    for file in asked.pictures([name]):
        with folder.writing(file) as scratch:
            figure.savefig(scratch)


def _write_trials(folder: OutputFolder, results: Results, asked: ReportSettings) -> None:
    first = next(rows := results.each_trial(asked.where))
    named = (f"errors_{name}" for x in results.outcomes for name in x.tally.detectors if name)
    with folder.writing(TRIALS) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        tables.write_csv(file, [*first, *named], chain([first], rows))


def _write_worst(folder: OutputFolder, results: Results, trial: tables.Row) -> None:
    frame, simulator = results.drawn_again(trial)
    names = ["gains"] * simulator.channel.has_even_powers()
    known = simulator.side_information([trial["trial"]], frame, names)
    if trial.get("decoder"):
        own = {name: trial[f"packets.{name}"] for name in ("bits", "slots", "modulation")}
        packets = Packets(**own, subcarriers=trial["subcarriers"])
        sent = packets.sent(simulator, [trial["trial"]], trial["slots"], frame.received.dtype)
        known |= dict(zip(("bits", "data"), sent, strict=True))
    with folder.writing(WORST) as scratch:
        write_frames(scratch, frame, "v7", **known)
    point = conditions_label(trial, ["slots", *tables.varying(results.rows)])
    print(f"Note: {WORST} holds trial {trial['trial']} of {point}.")


def _say_which_are_old(folder: OutputFolder, written: Sequence[str], state: str) -> None:
    before = json.loads(folder.made_from("extras") or "{}")
    if (states := before | dict.fromkeys(written, state)) != before:
        folder.note("extras", json.dumps(states))
    if old := [name for name in states if states[name] != state and (folder.path / name).exists()]:
        print(f"Note: in {folder.path}, these are older than its tables: {', '.join(old)}.")
