"""The plot of what a target requires."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_amp.report import plots
from unfolded_amp.report.panels import Width
from unfolded_amp.report.tables import Row


def figure(
    rows: Sequence[Row],
    axis: str,
    conditions: Sequence[str],
    x: str | None = None,
    ax: Axes | None = None,
    width: Width | None = None,
) -> Figure:
    """Without a list of numbers, the schemes stand side by side."""
    numeric = [name for name in conditions if all(type(r[name]) in (int, float) for r in rows)]
    x = x or max(numeric, key=lambda name: len({row[name] for row in rows}), default="scheme")
    axes = ax or plots.new_figure(1, width).axes[0]
    lines = defaultdict[str, list[Row]](list)
    for row in rows:
        lines[plots.conditions_label(row, [name for name in conditions if name != x])].append(row)
    open_ends = []
    for index, (label, own) in enumerate(lines.items()):
        own = sorted(own, key=lambda row: row[x]) if x in numeric else own
        places: Any = np.array([row[x] if x in numeric else str(row[x]) for row in own])
        y, low, high = (np.array([r[axis + e] for r in own], float) for e in ("", "_low", "_high"))
        style, met = plots.line_style(index), ~np.isnan(y)
        axes.plot(places, y, label=label, **style)
        ends = (np.where(np.isinf(end), y, end)[met] for end in (low, high))
        axes.vlines(places[met], *ends, style["color"], lw=0.7, alpha=0.5)
        for side, end in enumerate((low, high)):
            unknown = met & np.isinf(end)
            open_ends.append((places[unknown], y[unknown], side, style["color"]))
    limits = axes.get_ylim()
    for places, y, side, colour in open_ends:  # they run off the plot
        axes.vlines(places, y, limits[side], colour, ls=":", lw=0.6, alpha=0.5)
    for along, name in ((axes.xaxis, x), (axes.yaxis, axis)):
        if any(type(row[name]) is int for row in rows):
            along.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel=plots.axis_label(x), ylabel=plots.axis_label(axis), ylim=limits)
    axes.set_title(f"For {rows[0]['target']}", fontsize=plots.PRINTED_POINTS, parse_math=False)
    drawn: Any = axes.get_figure(root=True)
    return drawn if ax else plots.finish(drawn)  # type: ignore[no-any-return]
