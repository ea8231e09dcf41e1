"""Curves of results, sized for a paper."""

import io
import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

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
from unfolded_amp.report.panels import Width
from unfolded_amp.report.tables import STEP, Row, own_metrics, sizes, varying
from unfolded_amp.simulation.system import REPLACING
from unfolded_amp.store.points import CLEAN

AXIS_LABELS = {
    "slots": "Pilot length $G$",
    STEP: "Iteration, layer or round",
    "users": "Users $K$",
    "active": "Active users $K_a$",
    "antennas": "Antennas $M$",
    "subcarriers": "Pilot subcarriers $P$",
    "snr_db": "SNR (dB)",
    "power_control": "Share of the path loss made up",
    "power_spread_db": "Spread of user powers (dB)",
    "shadowing_db": "Shadowing (dB)",
    "path_loss_slope_db": "Path loss (dB a decade)",
    "nearest_km": "Least distance (km)",
    "sites": "Sites",
    "rows": "Rows of the panel",
    "polarisations": "Polarisations",
    "user_nmse_db": "NMSE per user (dB)",
    "home_nmse_db": "NMSE of the home link (dB)",
    "pe": "Detection error probability $P_e$",
    "mse": "MSE",
    "nmse_db": "NMSE (dB)",
    "median_nmse_db": "Median NMSE (dB)",
    "success_rate": "Share of frames with no error",
    "mean_slots": "Mean pilot length",
}
LEGEND_FORMATS = {
    "slots": "G={}",
    "users": "K={}",
    "active": "Ka={}",
    "antennas": "M={}",
    "subcarriers": "P={}",
    "snr_db": "{:g} dB",
    "pilots": "{} pilots",
    "power_control": "power control {:g}",
    "power_spread_db": "spread {:g} dB",
    "channel": "{}",
    "pilot_type": "{}",
    "impairments": "{}",
    "told": "told {}",
}
UNITS = {"db": " (dB)", "deg": " (degrees)"}
# Okabe and Ito's palette, which suits colour-blind readers; dashes and markers serve in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = "osD^PXv<>"
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1.2)), (0, (6, 1.2, 1, 1.2)), (0, (2.5, 2.5)))
FURTHER_DETECTORS: tuple[dict[str, Any], ...] = (
    {},
    {"lw": 0.6, "mfc": "white"},
    {"lw": 0.6, "marker": "x"},
)
INCHES = {"column": 3.5, "page": 7.16}  # in the IEEE's journals
PRINTED_POINTS = 8
MOST_EVEN_STEPS = 50  # on a linear axis
MEANS = ("pe", "mse", "nmse_db", "user_nmse_db", "home_nmse_db")  # which a rare failure can carry
UNSEEN = f"upper end, under {LONG_RUN} trials"


class Curve(NamedTuple):
    label: str
    style: dict[str, Any]
    x: list[float]
    rows: list[Row]


def swept(rows: Sequence[Row]) -> str:
    """The numeric setting with the most values, G winning a tie."""
    if STEP in rows[0] and STEP in varying(rows):
        return STEP

    def is_numeric(name: str) -> bool:
        """A scheme may lack the setting. A point that lacks an impairment is another curve."""
        impaired = "." in name and "impairments" in rows[0]
        return all(type(x[name]) in (int, float) or not (x[name] != "" or impaired) for x in rows)

    numeric = list(filter(is_numeric, sizes(rows)))
    names = ["slots", *(name for name in varying(rows) if name in (*AXIS_LABELS, *numeric))]
    return max(names, key=lambda name: len({row[name] for row in rows}))


def conditions_label(row: Row, names: Sequence[str]) -> str:
    shown = {name: row[name] for name in names if row[name] != ""}
    if shown.get("impairments") == CLEAN:
        shown["impairments"] = "clean"
    terms = (LEGEND_FORMATS.get(name, f"{name}={{}}").format(x) for name, x in shown.items())
    return ", ".join([row["scheme"], *terms])


def axis_label(name: str) -> str:
    """An impairment's setting reads "tone: level (dB)"."""
    words = re.sub(r"_(db|deg)$", lambda unit: UNITS[unit[1]], name)
    return AXIS_LABELS.get(name) or words.replace(".", ": ").replace("_", " ")


def curves(rows: Sequence[Row], by_detector: bool) -> list[Curve]:
    """Group the rows into lines. A scheme's detectors share a colour, and one MSE."""
    axis = swept(rows)
    names = [name for name in varying(rows) if name != axis]
    for name in [name for name in names if REPLACING.get(name) == axis]:
        if len({(row[name], row[axis]) for row in rows}) == len({row[axis] for row in rows}):
            names.remove(name)  # the axis is its mean, and tells its values apart
    if axis != "slots" and len({row["slots"] for row in rows}) > 1:
        names.append("slots")
    # A scheme that lacks the setting is a level line.
    ends = sorted({row[axis] for row in rows} - {""})
    rows = [
        r | {axis: x} for r in rows for x in ({ends[0], ends[-1]} if r[axis] == "" else [r[axis]])
    ]
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in sorted(rows, key=lambda row: row[axis]):
        groups[conditions_label(row, names)][row["detector"]].append(row)

    lines = []
    for index, label in enumerate(dict.fromkeys(conditions_label(row, names) for row in rows)):
        # The scheme's own decision, in `active`, comes first.
        detectors = sorted(groups[label].items(), key=lambda item: bool(item[0]))
        detectors = detectors[: None if by_detector else 1]
        for rank, (detector, members) in enumerate(detectors):
            style = line_style(index) | FURTHER_DETECTORS[min(rank, 2)]
            # An adaptive scheme stands where it stopped on average, not at its cap.
            x = [row["mean_slots" if axis == "slots" else axis] for row in members]
            name = f"{label} ({detector})" if detector and len(detectors) > 1 else label
            lines.append(Curve(name, style, x, members))
    return lines


def line_style(index: int) -> dict[str, Any]:
    colour, marker = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
    return {
        "color": colour,
        "marker": marker,
        "ls": DASHES[index % len(DASHES)],
        "ms": 4,
        "lw": 1.2,
    }


def draw(axes: Axes, rows: Sequence[Row], metric: str) -> None:
    """One metric against the swept setting, with 95 % whiskers where it has an interval."""
    clean: list[str] = []
    drawn, further = curves(rows, by_detector=False), curves(rows, by_detector=True)
    values = [{str(row[metric]) for each in x for row in each.rows} for x in (drawn, further)]
    by_detector = metric == "pe" or (metric in own_metrics(rows) and values[0] != values[1])
    for curve in further if by_detector else drawn:
        if metric in ("pe", "success_rate") and curve.rows[0]["scheme"].startswith("oracle"):
            continue  # it is told the answer
        x, y = np.array(curve.x), np.array([row[metric] for row in curve.rows], float)
        colour = curve.style["color"]
        if metric == "pe":  # a point with no error has only a bound, which the table gives
            axes.update_datalim(np.stack([x, y], -1), updatey=False)
            clean += [] if y.any() else [curve.label]
            y = np.where(y > 0, y, np.nan)
        if f"{metric}_low" in rows[0]:
            _draw_whiskers(axes, curve, y, metric)
        axes.plot(x, y, label=curve.label, **curve.style)
        predicted = np.array([row.get("predicted_mse", np.nan) for row in curve.rows], float)
        if metric == "nmse_db" and STEP in rows[0]:
            predicted = np.array(list(map(predicted_nmse_db, curve.rows)))
        elif metric != "mse":
            continue
        if np.isfinite(predicted).any():
            axes.plot(x, predicted, ":x", color=colour, lw=1, ms=4)
            axes.plot([], [], ":x", color="grey", lw=1, ms=4, label="state evolution")
    if metric == "pe":
        _scale_errors(axes, rows)
        _name_the_clean(axes, clean)
    elif metric == "mse" and any(row["mse"] > 0 for row in rows):
        axes.set_yscale("log")
    if swept(rows) == STEP and max(row[STEP] for row in rows) > MOST_EVEN_STEPS:
        axes.set_xscale("log")
    elif all(isinstance(x, int) for x in drawn[0].x) or swept(rows) == "slots":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel=axis_label(swept(rows)), ylabel=axis_label(metric))


def _draw_whiskers(axes: Axes, curve: Curve, y: np.ndarray, metric: str) -> None:
    """A short run's upper end can lie 20 dB up. It is dotted, and may run off the plot."""
    x, shown, colour = np.array(curve.x), ~np.isnan(y), curve.style["color"]
    low, high, trials = (
        np.array([row[name] for row in curve.rows], float)
        for name in (f"{metric}_low", f"{metric}_high", "trials")
    )
    short = shown & (trials < LONG_RUN) & (metric in MEANS)
    axes.vlines(x[shown], low[shown], np.where(short, y, high)[shown], colour, lw=0.7, alpha=0.5)
    if short.any():
        lines = np.stack([x, y, x, high], -1)[short].reshape(-1, 2, 2)
        dotted = LineCollection(list(lines), colors=colour, ls=":", lw=0.6, alpha=0.5)
        axes.add_collection(dotted, autolim=False)
        axes.plot([], [], ":", color="grey", lw=0.6, label=UNSEEN)


def _scale_errors(axes: Axes, rows: Sequence[Row]) -> None:
    """A lone error's interval reaches decades down, and would flatten the curves."""
    seen = [row for row in rows if row["errors"]]
    one_error = min(1 / (row["trials"] * row["users"]) for row in rows)
    top = max((row["pe" if row["trials"] < LONG_RUN else "pe_high"] for row in seen), default=1)
    axes.set_ylim(min((row["pe"] for row in seen), default=one_error) / 3, 1.5 * top)
    axes.set_yscale("log")


def _name_the_clean(axes: Axes, labels: Sequence[str]) -> None:
    """Those that have no curve."""
    if labels:
        text = textwrap.fill(f"No error: {'; '.join(labels)}", 48)
        axes.text(
            0.98,
            0.98,
            text,
            ha="right",
            va="top",
            transform=axes.transAxes,
            fontsize=7,
            parse_math=False,
        )


class PaperFigure(Figure):
    """Shows in a notebook without pyplot, and embeds the TrueType fonts that publishers ask for."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", 200)
        with mpl.rc_context({"pdf.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def new_figure(panels: int, width: Width | None = None) -> Figure:
    inches = INCHES[width] if width else 1.8 + 3.4 * panels
    rows, columns = (panels, 1) if width == "column" else (1, panels)
    figure = PaperFigure(figsize=(inches, 2.4 * rows if width else 3.4), layout="constrained")
    figure.subplots(rows, columns)
    for axes in figure.axes if width else ():
        axes.tick_params(which="both", labelsize=PRINTED_POINTS)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(PRINTED_POINTS)
    return figure


def finish(figure: Figure) -> Figure:
    """Add grids, and one legend below the data that shows every label as it is written."""
    entries: dict[tuple[str, bool], Any] = {}
    for axes in figure.axes:
        axes.grid(alpha=0.25, lw=0.5)
        for artist in (*axes.lines, *axes.containers):
            label = str(artist.get_label())  # type: ignore[attr-defined]
            # A later panel's line is already named, perhaps with its detector.
            named = artist in axes.lines and any(old.startswith(f"{label} (") for old, _ in entries)
            if not named and not label.startswith(("_child", "_container")):
                entries.setdefault((label, artist in axes.lines), artist)
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0][0] == UNSEEN))
    if entries:
        longest = max(len(label) for label, _ in entries)
        columns = max(int(figure.get_figwidth() / (0.055 * longest + 0.7)), 1)
        legend = figure.legend(
            entries.values(), ["label"] * len(entries), loc="outside lower center", ncols=columns,
            fontsize=7.5, frameon=False, handlelength=3,
        )  # fmt: skip
        for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
            text.set(text=label, parse_math=False)
        figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(entries) // columns))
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
