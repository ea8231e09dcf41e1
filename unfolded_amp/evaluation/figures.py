"""Figures of one or more panels."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from unfolded_amp.evaluation import distributions, plots
from unfolded_amp.evaluation.outcomes import Outcome
from unfolded_amp.evaluation.settings import Width
from unfolded_amp.evaluation.tables import Row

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
