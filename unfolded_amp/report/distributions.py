"""Plots of what lies behind a point's averages: its scores, and the slots that it used."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from unfolded_amp.report.plots import COLOURS, conditions_label, line_style
from unfolded_amp.report.roc import roc
from unfolded_amp.report.tables import result_rows, varying, with_all_columns
from unfolded_amp.store.outcomes import Outcome

MAX_CURVES = 8


def _labels(outcomes: Sequence[Outcome], *always: str) -> list[str]:
    rows = with_all_columns([result_rows([each])[0] for each in outcomes])
    return [conditions_label(row, [*always, *varying(rows)]) for row in rows]


def draw_roc(axes: Axes, outcomes: Sequence[Outcome]) -> None:
    """Some of the points, spread over the run. A score that separates perfectly has no curve."""
    curves = []
    for label, each in zip(_labels(outcomes, "slots"), outcomes, strict=True):
        _, alarms, misses = roc(each.tally)
        if (shown := (alarms > 0) & (misses > 0)).any():
            curves.append((label, alarms[shown], misses[shown]))
    picks = np.linspace(0, len(curves) - 1, min(len(curves), MAX_CURVES)).round().astype(int)
    for index, (label, alarms, misses) in enumerate(curves[pick] for pick in picks):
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
