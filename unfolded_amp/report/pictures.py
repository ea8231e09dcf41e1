"""The plots and TensorBoard events in a sweep's folder."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.report import plots
from unfolded_amp.report.convergence import CONVERGENCE
from unfolded_amp.report.extras import save
from unfolded_amp.report.lines import curves, swept
from unfolded_amp.report.results import Results
from unfolded_amp.report.settings import ReportSettings
from unfolded_amp.report.tables import Row, usual_measures


def write_pictures(
    folder: OutputFolder, results: Results, layouts: Mapping[str, list[str]], asked: ReportSettings
) -> None:
    figures = {}
    for name, panels in layouts.items():
        shown, x = (results.convergence, None) if name == CONVERGENCE else (results, asked.plot_x)
        figures[name] = shown.plot(*panels, x=x, where=asked.where, width=asked.plot_width)
        save(folder, name, figures[name], asked)
    _write_events(folder.path / "tensorboard", results.rows, figures)


def _write_events(folder: Path, rows: Sequence[Row], figures: dict[str, Figure]) -> None:
    """A TensorBoard run for each curve, whose step is the swept setting."""
    for stale in folder.glob("**/events.out.tfevents.*.sweep"):
        stale.unlink()
    axis, metrics = swept(rows), [*usual_measures(rows), "mse", "success_rate", "mean_slots"]
    metrics = [name for name in metrics if name in rows[0]]
    for curve in curves(rows, by_detector=True):
        name = "".join(c if c.isalnum() or c in " ,=()_-" else "_" for c in curve.label[:120])
        steps = [row[axis] for row in curve.rows]
        if not all(math.isfinite(step) and step == int(step) for step in steps):
            steps = list(range(len(steps)))
        with SummaryWriter(str(folder / name), filename_suffix=".sweep") as writer:
            for step, row in zip(steps, curve.rows, strict=True):
                for metric in metrics:
                    writer.add_scalar(f"by_{axis}/{metric}", row[metric], int(step))
    with SummaryWriter(str(folder), filename_suffix=".sweep") as writer:
        for name, figure in figures.items():
            writer.add_image(f"plots/{name}", plots.pixels(figure), dataformats="HWC")
