"""The plot of what a target requires."""

import math
import textwrap
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unfolded_amp.metrics.intervals import with_ends
from unfolded_amp.report import plots
from unfolded_amp.report.labels import axis_label, conditions_label
from unfolded_amp.report.lines import DASHES, curves
from unfolded_amp.report.tables import Row, read_csv
from unfolded_amp.store.points import CLEAN

ANSWER = "answer"
PUBLISHED = Path(__file__).parents[1] / "shipped" / "published_unsourced.csv"
USUAL_TEST = {
    "target": "pe <= 0.05", "bits": 100, "uses": 3200, "antennas": 50, "channel": "rayleigh",
    "impairments": CLEAN, "activity": "none", "sites": 1, "power_control": 1, "power_spread_db": 0,
    "shadowing_db": 0,
}  # fmt: skip
HIGHEST_DB = -6  # up to which the published curves are drawn


def draw(axes: Axes, rows: Sequence[Row], axis: str, x: str, conditions: Sequence[str]) -> None:
    """An open end of an interval is dotted, and runs off the plot."""

    def as_a_point(row: Row) -> Row:
        value, *ends = (row[axis + end] for end in ("", "_low", "_high"))
        closed = (each if math.isfinite(each) else value for each in ends)
        return with_ends(ANSWER, (value, *closed)) | row | {axis: 0, "detector": ""}

    points, taken = list(map(as_a_point, rows)), plots.colours_taken(axes)
    if (axis, x) == ("ebn0_db", "active") and all(map(_is_the_usual_test, rows)):
        _draw_published(axes)
    plots.draw(axes, points, ANSWER, x)
    limits, lines = axes.get_ylim(), curves(points, False, x, taken=taken)
    for curve, line in zip(lines, axes.lines[-len(lines) :], strict=True):
        for row, (at, value) in zip(curve.rows, np.asarray(line.get_xydata()), strict=True):
            for end, edge in zip(("_low", "_high"), limits, strict=True):
                if math.isinf(row[axis + end]) and not math.isnan(value):
                    axes.vlines(at, value, edge, curve.style["color"], ls=":", lw=0.6, alpha=0.5)
    if any(type(row[axis]) is int for row in rows):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set(ylabel=axis_label(axis), ylim=limits)
    axes.set_title(f"For {rows[0]['target']}", fontsize=plots.PRINTED_POINTS, **plots.AS_WRITTEN)
    if unmet := [conditions_label(row, conditions) for row in rows if math.isnan(row[axis])]:
        plots.note_on(axes, textwrap.fill(f"Not met: {'; '.join(unmet)}", 48))


def _is_the_usual_test(row: Row) -> bool:
    return all(row.get(name, value) == value for name, value in USUAL_TEST.items())


def _draw_published(axes: Axes) -> None:
    schemes = groupby(read_csv(PUBLISHED), itemgetter("scheme"))
    for (name, rows), dashes in zip(schemes, DASHES, strict=False):
        points = np.array([(x["active"], x["ebn0_db"]) for x in rows if x["ebn0_db"] <= HIGHEST_DB])
        axes.plot(*points.T, color="grey", ls=dashes, lw=1, label=f"{name}, published")
