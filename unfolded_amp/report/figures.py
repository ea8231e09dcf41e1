"""Figures of one or more panels, new or on the user's axes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.report import distributions, plots
from unfolded_amp.report.labels import term
from unfolded_amp.report.lines import facets
from unfolded_amp.report.panels import DISTRIBUTIONS, Width
from unfolded_amp.report.source import Source
from unfolded_amp.report.tables import Row
from unfolded_amp.store.outcomes import Outcome

MOST_ABREAST = {None: 4, "page": 4, "column": 1}  # plots of one panel


def figure(
    panels: Sequence[str],
    rows: Sequence[Row],
    x: str | None = None,
    ax: Any = None,
    width: Width | None = None,
    outcomes: Sequence[Outcome] = (),
    source: Source | None = None,
    differences: bool = False,
) -> Figure:
    """Where two axes would crowd a panel, it gets a plot for each value of the second."""
    if x is not None and x not in rows[0]:
        raise unknown("column", x, rows[0])

    def draw(axes: Axes, panel: str, only: Any = None) -> None:
        if panel == "roc":
            distributions.draw_roc(axes, outcomes, source)
        elif panel == "slots_used":
            distributions.draw_slots_used(axes, outcomes)
        else:
            plots.draw(axes, rows, panel, x, only, differences)

    second, values = facets(rows, x)
    if ax is not None or not values or set(panels) & set(DISTRIBUTIONS):
        return drawn([partial(draw, panel=panel) for panel in panels], ax, width)
    _require_width(width)
    abreast = len(values) if len(values) <= MOST_ABREAST[width] else min(MOST_ABREAST[width], 3)
    lines = -(-len(values) // abreast)
    new = plots.new_figure(len(panels) * lines * abreast, width, abreast)
    for panel, own in zip(panels, np.array(new.axes).reshape(len(panels), -1), strict=True):
        for index, (axes, value) in enumerate(zip(own, values, strict=False)):
            draw(axes, panel, value)
            axes.set_title(term(second, value), fontsize=8, parse_math=False)
            axes.set_ylabel(axes.get_ylabel() * (index % abreast == 0))
        limits = np.array([axes.get_ylim() for axes in own[: len(values)]])
        for axes in own[: len(values)]:
            axes.set_ylim(limits.min(), limits.max())
        for axes in own[len(values) :]:
            axes.remove()
    return plots.finish(new)


def cdf_figure(
    curves: Sequence[Sequence[Row]], metric: str, over: str, ax: Any, width: Width | None
) -> Figure:
    return drawn(
        [partial(distributions.draw_cdf, curves=curves, metric=metric, over=over)], ax, width
    )


def drawn(panels: Sequence[Callable[[Axes], None]], ax: Any, width: Width | None) -> Figure:
    _require_width(width)
    if ax is None:
        new = plots.new_figure(len(panels), width)
        for draw, axes in zip(panels, new.axes, strict=True):
            draw(axes)
        return plots.finish(new)
    own = np.ravel(np.array(ax, object))
    if len(own) != len(panels) or not all(isinstance(each, Axes) for each in own):
        raise InputError(f"ax takes Matplotlib axes, one for each panel: here {len(panels)}")
    if width:
        raise InputError("width sizes a new figure: leave it out, or ax")
    for draw, axes in zip(panels, own, strict=True):
        plots.draw_on(axes, draw)
    theirs: Figure = own[0].figure
    return theirs


def _require_width(width: Width | None) -> None:
    if width not in (None, *get_args(Width)):
        raise unknown("width", str(width), get_args(Width))
