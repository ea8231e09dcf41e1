"""Curves of results, sized for a paper."""

import io
import os
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakSet

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from unfolded_amp.metrics.intervals import LONG_RUN
from unfolded_amp.report.convergence import predicted_nmse_db
from unfolded_amp.report.labels import axis_label
from unfolded_amp.report.lines import Curve, curves, swept
from unfolded_amp.report.panels import Width
from unfolded_amp.report.pgfplots import pgfplots
from unfolded_amp.report.tables import (
    STEP,
    Row,
    is_rate,
    of_detection,
    own_metrics,
    trials_short_of,
)

INCHES = {"column": 3.5, "page": 7.16}  # in the IEEE's journals
PRINTED_POINTS = 8
MOST_EVEN_STEPS = 50  # on a linear axis
MEANS = ("mse", "nmse_db", "user_nmse_db", "home_nmse_db")  # which a rare failure can carry
UNSEEN = f"upper end, under {LONG_RUN} trials"
AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for a user's labels
_NAMED = WeakSet[Any]()  # our lines on a user's axes, beside which theirs may have formulas
OF_DECISIONS = ("pe", "p_miss", "p_false_alarm")


def draw(
    axes: Axes,
    rows: Sequence[Row],
    metric: str,
    x: str | None = None,
    only: float | None = None,
    differences: bool = False,
) -> None:
    """One metric against a column, with 95 % whiskers where it has an interval."""
    drawn, further = (curves(rows, each, x, only, colours_taken(axes)) for each in (False, True))
    values = [{str(row[metric]) for each in own for row in each.rows} for own in (drawn, further)]
    if metric in OF_DECISIONS or (metric in own_metrics(rows) and values[0] != values[1]):
        drawn = further
    places = _set_x(axes, drawn, x or swept(rows))
    rate, clean = is_rate(metric) and not differences, list[str]()
    if (of_detection(metric) or metric == "success_rate") and not differences:  # it is told them
        drawn = [curve for curve in drawn if not curve.rows[0]["scheme"].startswith("oracle")]
    for curve in drawn:
        at = np.array([places.get(each, each) for each in curve.x], float)
        y = np.array([row[metric] for row in curve.rows], float)
        axes.update_datalim(np.stack([at, np.ones_like(y)], -1), updatey=False)
        if rate:  # a point with no error has only a bound, which the table gives
            clean += [] if y.any() else [curve.label]
            y = np.where(y > 0, y, np.nan)
        if f"{metric}_low" in rows[0]:
            _draw_whiskers(
                axes, curve, at, y, metric, (rate or metric in MEANS) and not differences
            )
        axes.plot(at, y, label=curve.label, **curve.style)
        if "predicted_mse" in rows[0]:
            _draw_prediction(axes, curve, at, metric)
    if differences:
        axes.axhline(0, color="grey", lw=0.6)
    elif rate:
        _scale_rates(axes, [row for curve in further for row in curve.rows], metric)
        _say_what_is_missing(axes, clean, max(trials_short_of(row, metric) or 0 for row in rows))
    elif metric == "mse" and any(row["mse"] > 0 for row in rows):
        axes.set_yscale("log")
    axes.set_ylabel(r"$\Delta$ " * differences + axis_label(metric, rows))


def _set_x(axes: Axes, drawn: Sequence[Curve], name: str) -> dict[Any, int]:
    """Returns the places of its values, if those are not numbers."""
    values = list(dict.fromkeys(each for curve in drawn for each in curve.x))
    axes.set_xlabel(axis_label(name))
    if not all(type(each) is not bool and isinstance(each, int | float) for each in values):
        axes.set_xticks(range(len(values)), list(map(str, values)), **AS_WRITTEN)
        return {value: index for index, value in enumerate(values)}
    if (name == STEP and max(values) > MOST_EVEN_STEPS) or (is_rate(name) and min(values) > 0):
        axes.set_xscale("log")
    elif name == "slots" or all(isinstance(each, int) for each in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return {}


def _draw_prediction(axes: Axes, curve: Curve, x: np.ndarray, metric: str) -> None:
    if metric == "nmse_db" and STEP in curve.rows[0]:
        predicted = np.array(list(map(predicted_nmse_db, curve.rows)))
    else:
        predicted = np.array([row["predicted_mse"] for row in curve.rows if metric == "mse"], float)
    if np.isfinite(predicted).any():
        axes.plot(x, predicted, ":x", color=curve.style["color"], lw=1, ms=4)
        axes.plot([], [], ":x", color="grey", lw=1, ms=4, label="state evolution")


def _draw_whiskers(
    axes: Axes, curve: Curve, x: np.ndarray, y: np.ndarray, metric: str, is_mean: bool
) -> None:
    """A short run's upper end can lie 20 dB up. It is dotted, and may run off the plot."""
    shown, colour = ~np.isnan(y), curve.style["color"]
    low, high, trials = (
        np.array([row[name] for row in curve.rows], float)
        for name in (f"{metric}_low", f"{metric}_high", "trials")
    )
    short = shown & (trials < LONG_RUN) & is_mean
    axes.vlines(x[shown], low[shown], np.where(short, y, high)[shown], colour, lw=0.7, alpha=0.5)
    if short.any():
        lines = np.stack([x, y, x, high], -1)[short].reshape(-1, 2, 2)
        dotted = LineCollection(list(lines), colors=colour, ls=":", lw=0.6, alpha=0.5)
        axes.add_collection(dotted, autolim=False)
        axes.plot([], [], ":", color="grey", lw=0.6, label=UNSEEN)


def _scale_rates(axes: Axes, rows: Sequence[Row], metric: str) -> None:
    """A lone error's interval reaches decades down, and would flatten the curves."""
    seen = [row for row in rows if row[metric] > 0]
    one_error = min(1 / (row["trials"] * row["users"]) for row in rows)
    highs = [row.get(f"{metric}_high", 0) for row in seen if row["trials"] >= LONG_RUN]
    drawn = [row[metric] for row in seen]  # and what a user's axes already hold
    drawn += [y for line in axes.lines for y in np.ravel(line.get_ydata(False)) if 0 < y < np.inf]
    axes.set_ylim(min(drawn, default=one_error) / 3, 1.5 * np.nanmax([*drawn, *highs] or [1]))
    axes.set_yscale("log")


def _say_what_is_missing(axes: Axes, clean: Sequence[str], needed: int) -> None:
    """The curves that have no error, and the trials that some points lack."""
    notes = [f"No error: {'; '.join(clean)}"] * bool(clean)
    notes += [f"This rate needs {needed} trials"] * bool(needed)
    if text := "\n".join(textwrap.fill(each, 48) for each in notes):
        note_on(axes, text)


def note_on(axes: Axes, text: str) -> None:
    corner = axes.transAxes
    axes.text(0.98, 0.98, text, fontsize=7, ha="right", va="top", transform=corner, **AS_WRITTEN)


class PaperFigure(Figure):
    """Shows in a notebook without pyplot, and embeds the TrueType fonts that publishers ask for."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """A name that ends in .tex gets pgfplots."""
        if isinstance(fname, str | os.PathLike) and Path(fname).suffix == ".tex":
            Path(fname).write_text(pgfplots(self), "utf-8")
            return
        options.setdefault("dpi", 200)
        with mpl.rc_context({"pdf.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def new_figure(panels: int, width: Width | None = None, abreast: int | None = None) -> Figure:
    columns = abreast or (1 if width == "column" else panels)
    rows, each = panels // columns, 2.6 if abreast else 3.4
    size = (INCHES[width], 2.4 * rows) if width else (1.8 + each * columns, each * rows)
    figure = PaperFigure(figsize=size, layout="constrained")
    figure.subplots(rows, columns)
    for axes in figure.axes if width else ():
        axes.tick_params(which="both", labelsize=PRINTED_POINTS)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(PRINTED_POINTS)
    return figure


def add_legend(owner: Any, plots: Sequence[Axes], inches: float = 0, **place: Any) -> int:
    """One that shows every label as it is written, and is at most so wide. Returns its lines."""
    entries: dict[tuple[str, bool], Any] = {}
    for axes in plots:
        earlier = [label for label, _ in entries]
        for artist in (*axes.lines, *axes.containers):
            label = str(artist.get_label())  # type: ignore[attr-defined]
            # A later panel's line is already named, perhaps with its detector.
            named = artist in axes.lines and any(old.startswith(f"{label} (") for old in earlier)
            if not named and not label.startswith(("_child", "_container", "_nolegend_")):
                entries.setdefault((label, artist in axes.lines), artist)
    if not entries:
        return 0
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0][0] == UNSEEN))
    columns = max(int(inches / (0.055 * max(len(label) for label, _ in entries) + 0.7)), 1)
    legend = owner.legend(
        entries.values(), ["label"] * len(entries), ncols=columns, fontsize=7.5, handlelength=3,
        **place,
    )  # fmt: skip
    for text, ((label, is_line), artist) in zip(legend.get_texts(), entries.items(), strict=True):
        ours = inches or not is_line or artist in _NAMED
        text.set(text=label, **AS_WRITTEN if ours else {})
    return -(-len(entries) // columns)


def colours_taken(axes: Axes) -> int:
    """By other results on a user's axes."""
    return len({line.get_color() for line in axes.lines if line in _NAMED} - {"grey"})


def draw_on(axes: Axes, draw: Callable[[Axes], None]) -> None:
    """On the user's own, which keep what they hold."""
    theirs = set(axes.lines)
    draw(axes)
    _NAMED.update(each for each in axes.lines if each not in theirs)
    add_legend(axes, [axes])


def finish(figure: Figure) -> Figure:
    """Add grids, and one legend below the data."""
    for axes in figure.axes:
        axes.grid(alpha=0.25, lw=0.5)
    width, height = figure.get_size_inches()
    lines = add_legend(figure, figure.axes, width, loc="outside lower center", frameon=False)
    figure.set_figheight(height + 0.17 * lines)
    # Lay it out once, not anew for each format that it is saved in.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """The figure as RGB bytes, [height, width, 3]."""
    figure.set_dpi(140)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
