"""Figures of one or more panels."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from unfolded_amp.report import distributions, plots
from unfolded_amp.report.panels import Width
from unfolded_amp.report.tables import Row
from unfolded_amp.store.outcomes import Outcome

DISTRIBUTIONS = {"roc": distributions.draw_roc, "slots_used": distributions.draw_slots_used}


def figure(
    panels: Sequence[str],
    rows: Sequence[Row],
    outcomes: Sequence[Outcome],
    width: Width | None = None,
) -> Figure:
    drawn = plots.new_figure(len(panels), width)
    for axes, panel in zip(drawn.axes, panels, strict=True):
        if panel in DISTRIBUTIONS:
            DISTRIBUTIONS[panel](axes, outcomes)
        else:
            plots.draw(axes, rows, panel)
    return plots.finish(drawn)
