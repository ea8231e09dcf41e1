"""Groups rows into the lines of a plot, and tells those apart."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.colors import to_hex

from unfolded_amp.report.labels import AXIS_LABELS, conditions_label
from unfolded_amp.report.tables import CONDITIONS, STEP, Row, is_unsourced, sizes, varying
from unfolded_amp.simulation.system import REPLACING

# Okabe and Ito's palette, which suits colour-blind readers; dashes and markers serve in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = "osD^PXv<>"
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1.2)), (0, (6, 1.2, 1, 1.2)), (0, (2.5, 2.5)))
FURTHER_DETECTORS: tuple[dict[str, Any], ...] = (
    {},
    {"lw": 0.6, "mfc": "white"},
    {"lw": 0.6, "marker": "x"},
)
MOST_FACETS = 12


class Curve(NamedTuple):
    label: str
    style: dict[str, Any]
    x: list[Any]
    rows: list[Row]


def swept(rows: Sequence[Row], x: str | None = None) -> str:
    """`x` if that is a setting, or else the numeric one with the most values, G winning a tie."""
    if x in ("scheme", "slots", *CONDITIONS, "impairments", "told", *sizes(rows)):
        return str(x)
    if STEP in rows[0] and STEP in varying(rows):
        return STEP

    def is_numeric(name: str) -> bool:
        """A scheme may lack the setting. A point that lacks an impairment is another curve."""
        impaired = "." in name and "impairments" in rows[0]
        return all(type(x[name]) in (int, float) or not (x[name] != "" or impaired) for x in rows)

    numeric = list(filter(is_numeric, sizes(rows)))
    first = "ebn0_db" if is_unsourced(rows) else "slots"
    names = [first, *(name for name in varying(rows) if name in (*AXIS_LABELS, *numeric))]
    return max(names, key=lambda name: len({row[name] for row in rows}))


def _further(rows: Sequence[Row], axis: str) -> tuple[list[str], str, list[float]]:
    """What else tells the lines apart; the longest numeric one of those, if any; and its values."""
    names = [name for name in varying(rows) if name != axis]
    for name in [name for name in names if REPLACING.get(name) == axis]:
        if len({(row[name], row[axis]) for row in rows}) == len({row[axis] for row in rows}):
            names.remove(name)  # the axis is its mean, and tells its values apart
    if axis != "slots" and len({row["slots"] for row in rows}) > 1:
        names.append("slots")
    values = {name: {row[name] for row in rows} - {""} for name in names}
    numeric = [name for name in names if all(type(x) in (int, float) for x in values[name])]
    second = max(numeric, key=lambda name: len(values[name]), default="")
    return names, second, sorted(values.get(second, ()))


def facets(rows: Sequence[Row], x: str | None) -> tuple[str, list[float]]:
    """The second axis and its values, if there are too many lines for one plot."""
    names, second, values = _further(rows, swept(rows, x))
    kinds = {conditions_label(row, [name for name in names if name != second]) for row in rows}
    lines = {conditions_label(row, names) for row in rows}
    crowded = len(lines) > len(COLOURS) and 1 < len(kinds) < len(lines)
    return second, values if crowded and len(values) <= MOST_FACETS else []


def curves(
    rows: Sequence[Row],
    by_detector: bool,
    x: str | None = None,
    only: float | None = None,
    taken: int = 0,
) -> list[Curve]:
    """A scheme's detectors share a colour, and one MSE. `only` is a value of the second axis.

    Over two axes, a scheme keeps its colour and marker, and the second axis has the dashes. If
    there is one scheme, that axis runs from dark to light. The first styles may be `taken`.
    """
    axis = swept(rows, x)
    names, second, values = _further(rows, axis)
    others = [name for name in names if name != second]
    kinds = list(dict.fromkeys(conditions_label(row, others) for row in rows))
    if only is not None:
        rows, names = [row for row in rows if row[second] in (only, "")], others

    def style(row: Row) -> dict[str, Any]:
        own = line_style(taken + kinds.index(conditions_label(row, others)))
        if second not in names or row[second] == "":
            return own
        level = values.index(row[second])
        if len(kinds) > 1 or taken:
            return own | {"ls": line_style(level)["ls"]}
        shade = mpl.colormaps["viridis"](0.75 * level / (len(values) - 1))
        return line_style(level) | {"color": to_hex(shade)}

    ends = list(dict.fromkeys(row[axis] for row in rows if row[axis] != "")) or [0]
    ends = sorted(ends) if all(type(each) in (int, float) for each in ends) else ends
    # A scheme that lacks the setting is a level line.
    rows = [
        r | {axis: at} for r in rows for at in ({ends[0], ends[-1]} if r[axis] == "" else [r[axis]])
    ]
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    places = {value: index for index, value in enumerate(ends)}
    for row in sorted(rows, key=lambda row: places[row[axis]]):
        groups[conditions_label(row, names)][row["detector"]].append(row)

    # An adaptive scheme stands where it stopped on average, not at its cap.
    shown = "mean_slots" if (x or axis) == "slots" and "capped" in rows[0] else x or axis
    lines = []
    for label in dict.fromkeys(conditions_label(row, names) for row in rows):
        # The scheme's own decision, in `active`, comes first.
        detectors = sorted(groups[label].items(), key=lambda item: bool(item[0]))
        detectors = detectors[: None if by_detector else 1]
        for rank, (detector, members) in enumerate(detectors):
            own = style(members[0]) | FURTHER_DETECTORS[min(rank, 2)]
            name = f"{label} ({detector})" if detector and len(detectors) > 1 else label
            lines.append(Curve(name, own, [row[shown] for row in members], members))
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
