"""One of our figures as pgfplots, so that it takes the manuscript's own type."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from unfolded_amp.report.latex import escaped, with_maths

MARKS = {"o": "*", "s": "square*", "D": "diamond*", "^": "triangle*", "P": "+", "x": "x"}
MARKS |= {"X": "asterisk", "v": "pentagon*", "<": "star", ">": "oplus"}
FARTHEST = 10  # heights of the plot; TeX cannot measure what lies much beyond it


def pgfplots(figure: Figure) -> str:
    """A tikzpicture as wide as the line, with the legend below."""
    rows, columns, *_ = figure.axes[0].get_subplotspec().get_geometry()  # type: ignore[union-attr]
    lines = [
        r"% Needs \usepackage{pgfplots} and \usepgfplotslibrary{groupplots}.",
        r"\begin{tikzpicture}[font=\footnotesize]",
        rf"\begin{{groupplot}}[group style={{group size={columns} by {rows}, "
        "horizontal sep=1.6cm, vertical sep=1.6cm},",
        rf"  scale only axis, width={1 / columns:.4f}\linewidth-1.7cm, "
        rf"height={min(0.5, 0.7 / columns):.4f}\linewidth,",
        "  grid=major, grid style={gray!25}, unbounded coords=jump, ylabel near ticks, "
        "xlabel near ticks]",
    ]
    for axes in figure.axes:
        lines += [rf"\nextgroupplot[{', '.join(_options(axes))}]", *_plots(axes)]
    return "\n".join([*lines, r"\end{groupplot}", *_legend(figure), r"\end{tikzpicture}", ""])


def _options(axes: Axes) -> Iterator[str]:
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        low, high = axis.get_view_interval()
        yield f"{name}label={{{_text(axis.label)}}}, {name}min={low:.6g}, {name}max={high:.6g}"
        if axis.get_scale() == "log":
            yield f"{name}mode=log"
            continue
        ticks = [each for each in axis.get_majorticklocs() if low <= each <= high]
        yield f"{name}tick={{{','.join(f'{each:.6g}' for each in ticks)}}}"
        if isinstance(axis.get_major_locator(), FixedLocator):
            labels = ",".join(f"{{{_text(each)}}}" for each in axis.get_majorticklabels())
            yield f"{name}ticklabels={{{labels}}}"
    if axes.get_title():
        yield f"title={{{_text(axes.title)}}}"


def _plots(axes: Axes) -> Iterator[str]:
    for whiskers in axes.collections:
        kind: Any = whiskers
        if segments := [each for each in kind.get_segments() if len(each)]:
            style = f"{_colour(kind.get_color()[0])}, opacity=0.5"
            style += ", densely dotted" * bool(kind.get_linestyle()[0][1])
            points = np.vstack([[*each, (np.nan, np.nan)] for each in segments])
            yield _plot(axes, style, points)
    for bars in axes.containers:
        for bar in bars:
            corners = (_point(*each) for each in bar.get_bbox().get_points())
            box = " rectangle ".join(each.replace("(", "(axis cs:") for each in corners)
            yield rf"\fill[{_colour(bar.get_facecolor())}] {box};"
    for line in axes.lines:
        points = np.asarray(line.get_xydata())
        if line.get_transform() != axes.transData:  # it runs across the plot
            points = np.stack([axes.get_xlim(), points[:, 1]], 1)
        if np.isfinite(points).all(1).any():
            yield _plot(
                axes, _style(line) + ", const plot" * ("steps" in line.get_drawstyle()), points
            )
    for note in axes.texts:
        place = "anchor=north east, align=right, text width=4cm, font=\\scriptsize"
        yield rf"\node[{place}] at (rel axis cs:1,1) {{{_text(note)}}};"


def _plot(axes: Axes, style: str, points: np.ndarray) -> str:
    (low, high), points = axes.get_ylim(), points.astype(float)
    if axes.get_yscale() == "log":
        low, high = low * (low / high) ** FARTHEST, high * (high / low) ** FARTHEST
    else:
        low, high = low - FARTHEST * (high - low), high + FARTHEST * (high - low)
    points[:, 1] = points[:, 1].clip(low, high)
    return rf"\addplot[{style}] coordinates {{{' '.join(_point(*each) for each in points)}}};"


def _point(x: float, y: float) -> str:
    return f"({x:.6g},{y:.6g})"


def _style(line: Line2D) -> str:
    terms = [_colour(line.get_color()), f"line width={line.get_linewidth() * 0.6:.2f}pt"]
    if dashes := vars(line)["_unscaled_dash_pattern"][1]:
        pairs = zip(dashes[::2], dashes[1::2], strict=True)
        terms.append("dash pattern=" + " ".join(f"on {a:g}pt off {b:g}pt" for a, b in pairs))
    if mark := MARKS.get(str(line.get_marker())):
        fill = ", fill=white" * (to_hex(line.get_markerfacecolor()) == "#ffffff")
        terms.append(f"mark={mark}, mark size=1.6pt, mark options={{solid{fill}}}")
        if isinstance(every := line.get_markevery(), float):
            terms.append(f"mark repeat={max(round(every * np.size(line.get_xdata())), 1)}")
    return ", ".join(terms)


def _legend(figure: Figure) -> Iterator[str]:
    for legend in figure.legends:
        longest = max(len(each.get_text()) for each in legend.get_texts())
        columns = max(int(figure.get_figwidth() / (0.07 * longest + 0.6)), 1)
        yield r"\matrix[below, column sep=6pt, nodes={anchor=west, inner sep=2pt}]"
        yield "  at (current bounding box.south) {"
        cells = []
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
            own: Any = handle
            if isinstance(own, Line2D):
                style = f"{_style(own)}, mark repeat=3, mark phase=2"
                sample = rf"\draw[{style}] plot coordinates {{(0,0) (0.3,0) (0.6,0)}};"
            else:
                sample = rf"\fill[{_colour(own.get_facecolor())}] (0,-0.1) rectangle (0.6,0.1);"
            cells.append(rf"{sample} \node at (0.65,0) {{{_text(text)}}};")
        for start in range(0, len(cells), columns):
            yield "  " + " \\pgfmatrixnextcell\n  ".join(cells[start : start + columns]) + r" \\"
        yield "};"


def _colour(colour: Any) -> str:
    red, green, blue = (round(255 * each) for each in to_rgb(colour))
    return f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _text(text: Text) -> str:
    return (with_maths if text.get_parse_math() else escaped)(text.get_text())
