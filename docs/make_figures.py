"""Draws the manual's pictures from the numbers in results/.

python docs/make_figures.py [PICTURE...]

With no name it draws them all.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from make_results import HISTOGRAMS, OUTCOMES, RESULTS, SCENARIOS, TIMED
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox
from scipy.special import expit

from unfolded_amp import read_results
from unfolded_amp.metrics.intervals import binomial_interval
from unfolded_amp.metrics.tally import SCORE_BINS_PER_UNIT
from unfolded_amp.receivers.catalogue import entry
from unfolded_amp.report import lines, plots
from unfolded_amp.report.panels import Panel
from unfolded_amp.report.required import Required
from unfolded_amp.report.results import Results
from unfolded_amp.report.tables import Row, read_csv
from unfolded_amp.store.outcomes import Outcome

DOCS = Path(__file__).parent


def outcomes(run: Path) -> list[Outcome]:
    return OUTCOMES.validate_json((run / HISTOGRAMS).read_bytes())


def one_detector(run: Path) -> list[Row]:
    """The paper's schemes by `belief`, and the others by their only decision."""
    rows = read_results(run).rows
    papers = {row["scheme"] for row in rows if row["detector"]}
    return [row for row in rows if row["detector"] == "belief" or row["scheme"] not in papers]


def panels(*names: Panel) -> Callable[[Path], Figure]:
    """As a sweep draws them."""

    def draw(run: Path) -> Figure:
        behind = outcomes(run) if (run / HISTOGRAMS).exists() else []
        return Results(read_results(run).rows, behind).plot(*names)

    return draw


def roc(run: Path) -> Figure:
    shown = [each for each in outcomes(run) if each.point.slots in (14, 16)]
    return Results(read_results(run).rows, shown).plot("roc")


def published(run: Path) -> Figure:
    figure, theirs = plots.new_figure(2), read_csv(DOCS / "published_scheme1.csv")
    for axes, metric, columns in zip(
        figure.axes, ("pe", "mse"), (("pe_belief", "pe_gain"), ("mse",)), strict=True
    ):
        for column in columns:
            points = np.array([(row["slots"], row[column]) for row in theirs if row[column]])
            axes.plot(*points.T, color="#BBBBBB", lw=3, label="published by Ke et al.")
        plots.draw(axes, read_results(run).rows, metric)
        for line in axes.lines[len(columns) :]:
            line.set_linestyle("none")
    return plots.finish(figure)


def headline(grid: Path, uma: Path) -> Figure:
    figure = Figure(figsize=(8.6, 5.6), layout="constrained")
    panels = figure.subplots(2, 2, sharex="col", sharey="row")
    for column, run, title in ((0, grid, "The paper's channel"), (1, uma, "3GPP UMa")):
        rows = one_detector(run)
        for axes, metric in zip(panels[:, column], ("pe", "nmse_db"), strict=True):
            plots.draw(axes, rows, metric)
            axes.label_outer()
        panels[0, column].set_title(title)
    return plots.finish(figure)


def scenario(run: Path, nmse: str = "nmse_db") -> Figure:
    return plots.finish(_errors_and(nmse, run))


def _errors_and(nmse: str, run: Path) -> Figure:
    figure = plots.new_figure(2)
    rows = one_detector(run)
    for axes, metric in zip(figure.axes, ("pe", nmse), strict=True):
        plots.draw(axes, rows, metric)
    return figure


def cell_free(run: Path) -> Figure:
    figure, theirs = _errors_and("home_nmse_db", run), read_csv(DOCS / "published_cell_free.csv")
    for axes, column in zip(figure.axes, ("pe", "nmse_db"), strict=True):
        points = np.array([(row["slots"], row[column]) for row in theirs])
        axes.plot(*points.T, color="#BBBBBB", lw=3, zorder=1, label="published by Ke et al.")
        axes.autoscale()
    return plots.finish(figure)


def reliability(*runs: Path) -> Figure:
    figure = plots.new_figure(1)
    (axes,) = figure.axes
    axes.plot([0, 1], [0, 1], color="#BBBBBB", label="calibrated")
    for index, run in enumerate(runs):
        counted = [
            (score, count, active)
            for each in outcomes(run)
            if each.point.scheme == "ep"
            for active, scores in enumerate((each.tally.silent_scores, each.tally.active_scores))
            for score, count in scores.items()
        ]
        score, count, active = np.array(counted).T
        probability = expit(np.sinh((score + 0.5) / SCORE_BINS_PER_UNIT))
        groups = np.digitize(probability, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
        points = []
        for inside in (groups == group for group in np.unique(groups)):
            users, hits = count[inside].sum(), count[inside] @ active[inside]
            claimed = count[inside] @ probability[inside] / users
            points.append((claimed, hits / users, *binomial_interval(hits, users)))
        claimed, observed, low, high = np.array(points).T
        style = lines.line_style(index)
        axes.plot(claimed, observed, label=run.name, **style)
        axes.vlines(claimed, low, high, style["color"], lw=0.8, alpha=0.6)
    axes.set(xlabel="Probability that EP gave", ylabel="Share that was active")
    return plots.finish(figure)


def fault_sizes(run: Path) -> Figure:
    rows = read_results(run).rows
    clean = {row["scheme"]: row for row in rows if row["frequency_offset.turns"] == 0}
    figure = Figure(figsize=(8.6, 7), layout="constrained")
    panels = figure.subplots(3, 3, sharey=True).flat
    for axes, name in zip(panels, dict.fromkeys(row["impairments"] for row in rows), strict=True):
        own = [row for row in rows if row["impairments"] == name]
        size = plots.swept(own)
        for index, (scheme, base) in enumerate(clean.items()):
            line = [row for row in own if row["scheme"] == scheme]
            x, errors = np.array([(row[size], row["errors"] / row["trials"]) for row in line]).T
            ends = [[row[f"median_nmse_db{end}"] for row in line] for end in ("", "_low", "_high")]
            loss, low, high = np.array(ends) - base["median_nmse_db"]
            style = lines.line_style(index)
            axes.plot(x, loss, label=scheme, **style)
            axes.plot(x[errors > 1], loss[errors > 1], **style | {"ls": "", "mfc": "white"})
            axes.vlines(x, low, high, style["color"], lw=0.8)
        axes.set(xlabel=plots.axis_label(size), ylim=(-3, 33))
    figure.supylabel("NMSE lost (dB)", fontsize="medium")
    return plots.finish(figure)


def required(run: Path) -> Figure:
    rows = read_csv(run / "required.csv")
    return Required(list(rows[0])[1], rows, read_results(run)).plot()


def unsourced(search: Path, run: Path) -> Figure:
    """With the points whose whole interval meets the target."""
    figure = required(search)
    sure = [row for row in read_results(run).rows if row["pe_high"] <= 0.05]
    points = np.array([(row["active"], row["ebn0_db"]) for row in sure])
    figure.axes[0].plot(*points.T, "v", color="black", ms=4, label="odma, sure to meet it")
    figure.legends.clear()
    return plots.finish(figure)


def time(*runs: Path) -> Figure:
    figure = plots.new_figure(len(runs))
    figure.set_size_inches(10, 4)
    for axes, run in zip(figure.axes, runs, strict=True):
        costs = {row["scheme"]: row for row in read_csv(run / "complexity.csv")}
        rows = sorted(read_results(run).rows, key=lambda row: -row["pe"])
        points = []
        for name, row in {row["scheme"]: row for row in rows}.items():  # the better detector
            x, y = costs[name]["seconds_per_frame"], row["nmse_db"]
            colour = "#777777" if row["told"] == "truth" else lines.COLOURS[0]
            axes.vlines(x, row["nmse_db_low"], row["nmse_db_high"], colour, lw=0.7)
            axes.plot(x, y, "o", color=colour, ms=4, mfc=colour if row["pe"] < 1e-4 else "white")
            points.append((name, x, y))
        title = "M = {antennas}, P = {subcarriers}, G = {slots}".format(**rows[0])
        axes.set(xscale="log", xlabel="Seconds a frame", ylabel="NMSE (dB)", title=title)
        axes.margins(0.15, 0.15)
        _name_points(axes, points)
    for label, face in (("Pe below 1e-4", lines.COLOURS[0]), ("Pe above that", "white")):
        axes.plot([], [], "o", color=lines.COLOURS[0], ms=4, mfc=face, label=label)
    return plots.finish(figure)


def _name_points(axes: Axes, points: list[tuple[str, float, float]]) -> None:
    """Each name takes the nearest place above or below its point that is still free."""
    axes.autoscale_view()
    taken = [Bbox.from_bounds(*axes.transData.transform(xy) - 3, 6, 6) for _, *xy in points]
    for name, *xy in points:
        line = {"arrowstyle": "-", "lw": 0.3, "shrinkA": 0}
        text = axes.annotate(
            name,
            xy,
            (0, 0),
            textcoords="offset points",
            arrowprops=line,
            fontsize=7,
            ha="center",
            va="center",
        )
        for height in (9, -9, 18, -18, 27, -27, 36, -36):
            text.xyann = 0, height
            text.get_window_extent()  # which moves it, but takes in its line
            if not (box := Text.get_window_extent(text)).count_overlaps(taken):
                break
        taken.append(box)


# How each is drawn, and from which runs.
PICTURES: dict[str, tuple[Callable[..., Figure], tuple[str, ...]]] = {
    "headline": (headline, ("headline_grid", "headline_uma")),
    "published": (published, ("published",)),
    **{
        f"figure{number}": (panels(*entry("figure", str(number))["panels"]), (f"figure{run}",))
        for number, run in {5: 5, 6: 6, 7: 6, 8: 8, 9: 8, 10: 10, 11: 10, 12: 12}.items()
    },
    "roc": (roc, ("figure10",)),
    "near_far": (partial(scenario, nmse="user_nmse_db"), ("near_far",)),
    **{name: (scenario, (name,)) for name in ("crowded", "spread", "planar")},
    "cell_free": (cell_free, ("cell_free",)),
    "reliability": (reliability, SCENARIOS),
    "fault_sizes": (fault_sizes, ("fault_sizes",)),
    "required": (required, ("required",)),
    "packets": (panels("goodput", "packets_lost"), ("packets",)),
    "unsourced": (unsourced, ("unsourced_required", "unsourced")),
    "time": (time, TIMED),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PICTURES):
        sys.exit(f"error: no picture is called {min(unknown)}. There are {', '.join(PICTURES)}")
    for name in sys.argv[1:] or PICTURES:
        draw, runs = PICTURES[name]
        figure = draw(*(RESULTS / run for run in runs))
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=130)
