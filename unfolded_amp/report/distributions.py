"""Plots of what lies behind a point's averages: its scores, its trials, and the slots used."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unfolded_amp.report.labels import axis_label, conditions_label
from unfolded_amp.report.lines import COLOURS, line_style
from unfolded_amp.report.plots import colours_taken
from unfolded_amp.report.roc import rocs
from unfolded_amp.report.selection import point_rows
from unfolded_amp.report.source import Source
from unfolded_amp.report.tables import Row, varying
from unfolded_amp.store.outcomes import Outcome

MAX_CURVES = 8


def _labels(outcomes: Sequence[Outcome], *always: str) -> list[str]:
    rows = point_rows([each.point for each in outcomes]) if outcomes else []
    return [conditions_label(row, [*always, *varying(rows)]) for row in rows]


def draw_roc(axes: Axes, outcomes: Sequence[Outcome], source: Source | None) -> None:
    """Some of the points, spread over the run. A score that separates perfectly has no curve."""
    curves = []
    labels = _labels(outcomes, "slots")
    for label, (_, alarms, misses) in zip(labels, rocs(outcomes, source), strict=True):
        if (shown := (alarms > 0) & (misses > 0)).any():
            curves.append((label, alarms[shown], misses[shown]))
    picks = np.linspace(0, len(curves) - 1, min(len(curves), MAX_CURVES)).round().astype(int)
    for index, (label, alarms, misses) in enumerate(
        (curves[pick] for pick in picks), colours_taken(axes)
    ):
        axes.loglog(
            alarms,
            misses,
            label=label,
            markevery=0.15 if len(alarms) > 9 else 1,
            **line_style(index),
        )
    if len(picks) < len(curves):
        axes.set_title(f"{len(picks)} of the {len(curves)} curves in roc.csv", fontsize=8)
    if not curves:
        axes.text(0.5, 0.5, "Every score separates the users perfectly", ha="center")
    axes.set(xlabel="False-alarm probability", ylabel="Missed-detection probability")


def draw_cdf(axes: Axes, curves: Sequence[Sequence[Row]], metric: str, over: str) -> None:
    points = [rows[0] for rows in curves]
    names = ["slots"] * (len({row["slots"] for row in points}) > 1) + varying(points)
    for index, rows in enumerate(curves, colours_taken(axes)):
        values, shares = np.array([(row[metric], row["cdf"]) for row in rows]).T
        start, shown = shares[values == -np.inf].sum(), np.isfinite(values)
        axes.step(
            np.append(values[shown][:1], values[shown]),
            np.append([start] * bool(shown.any()), shares[shown]),
            where="post",
            label=conditions_label(rows[0], names),
            markevery=0.15 if shown.sum() > 9 else 1,
            **line_style(index),
        )
    axes.set(xlabel=axis_label(metric, curves[0]), ylabel=f"CDF over {over}", ylim=(-0.02, 1.02))


def draw_slots_used(axes: Axes, outcomes: Sequence[Outcome]) -> None:
    shown = [each for each in outcomes if each.adaptive]
    for index, (label, each) in enumerate(zip(_labels(shown), shown, strict=True)):
        used, counts = np.array(sorted(each.tally.slots.items())).T
        width = 0.8 / len(shown)
        offset = (index + 0.5) * width - 0.4
        colour = COLOURS[-1 - index % len(COLOURS)]
        axes.bar(used + offset, 100 * counts / counts.sum(), width, color=colour, label=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Pilot length used", ylabel="Share of trials (%)")
