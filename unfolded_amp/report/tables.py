"""Results as rows: for `results.csv`, the terminal and notebooks."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO, get_args

from tabulate import tabulate

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.identity import digest
from unfolded_amp.metrics.intervals import ENDS, UNKNOWN, decibels, with_ends
from unfolded_amp.metrics.messages import MESSAGE_RATES
from unfolded_amp.metrics.packets import GOODPUT, PACKET_RATES
from unfolded_amp.metrics.tally import FLAGS, Tally
from unfolded_amp.metrics.trials import Trials
from unfolded_amp.receivers import side_information
from unfolded_amp.report.panels import Panel
from unfolded_amp.simulation.system import System
from unfolded_amp.store.outcomes import Outcome
from unfolded_amp.store.points import CLEAN, Point, StoppingRule

FORMAT_VERSION = 1
CONDITIONS = ("channel", *System().columns())
NAMES = ("scheme", "detector", "channel", "impairments")  # text, even where it looks like a number
WORDS = {"True": True, "False": False}
STEP = "iteration"  # the column of convergence: an iteration, a layer or a round
AT_RATE, EQUAL_ERROR, NEEDED = "p_miss_at_", "equal_error_rate", "trials_needed"
LONGEST_CELL = 30  # characters of a setting that holds several values
OF_ESTIMATES = re.compile(
    r"((\w+_)?n?mse(_db)?|mean_(slots|iterations))(_low|_high)?|\w+_used|channel_power|status|"
    + "|".join(FLAGS.values())
)

Row = dict[str, Any]


def result_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    """A row for each detector of each point, and for `active` unless it repeats one throughout."""
    own = {each.point.scheme for each in outcomes if not each.tally.repeats_a_detector}
    rows = [
        {
            "scheme": outcome.point.scheme,
            "detector": detector,
            "slots": outcome.point.slots,
            **outcome.tally.summary(detector, outcome.point.true_power()),
            **with_ends("median_nmse_db", map(decibels, outcome.median_nmse or UNKNOWN)),
            **{
                name + end: value
                for (name, own), values in outcome.metrics.items()
                if own == detector
                for end, value in zip(ENDS, values, strict=True)
            },
            **_operating_columns(outcome),
            "stopped_by": outcome.stopped_by,
            "channel": outcome.point.channel,
            **point_columns(outcome.point),
            "predicted_mse": (outcome.prediction or [math.nan])[-1],
            "format_version": FORMAT_VERSION,
        }
        for outcome in outcomes
        for detector in outcome.tally.detectors
        if detector or outcome.point.scheme in own
    ]
    return with_all_columns(list(map(without_idle_columns, rows)))


def is_unsourced(rows: Sequence[Row]) -> bool:
    return "ebn0_db" in rows[0]


def without_idle_columns(row: Row) -> Row:
    """A list of messages comes with no channels, no iterations and no status."""
    if not is_unsourced([row]):
        return row
    return {name: each for name, each in row.items() if not OF_ESTIMATES.fullmatch(name)}


def operating_column(false_alarm: float | None) -> str:
    return f"{AT_RATE}{false_alarm}" if false_alarm else EQUAL_ERROR


def _operating_columns(outcome: Outcome) -> Row:
    found = Row()
    for rate, values in outcome.operating.items():
        found |= with_ends(operating_column(rate), values)
    return found | needs_columns(outcome)


def needs_columns(outcome: Outcome) -> Row:
    return {f"{NEEDED}_at_{x}": outcome.trials_needed(x) for x in outcome.operating if x}


def with_all_columns(rows: Sequence[Row]) -> list[Row]:
    """Points may have different impairments. The settings of one that a point lacks are empty."""
    blank = {name: CLEAN if name == "impairments" else "" for row in rows for name in row}
    return [blank | row for row in rows]


def cell(value: Any) -> Any:
    if isinstance(value, list | tuple | dict):
        text = json.dumps(value)
        return text if len(text) <= LONGEST_CELL else f"{len(value)} values {digest(value, 6)}"
    return "none" if value is None else value


def point_columns(point: Point) -> Row:
    conditions = {name: cell(each) for name, each in point.conditions().items()}
    return conditions | {"told": " + ".join(point.told) or "nothing"}


def varying(rows: Sequence[Row]) -> list[str]:
    """The conditions, besides G, in which the rows differ."""
    names = [*CONDITIONS, "impairments", *sizes(rows), *["told"] * _side_information(rows)]
    return [name for name in names if len({row.get(name) for row in rows} - {""}) > 1]


def sizes(rows: Sequence[Row]) -> list[str]:
    """The columns of further settings, such as "tone.level_db" or a receiver's "iterations"."""
    names = list(rows[0])
    after = names[names.index("channel") :] if "channel" in names else names
    return [name for name in after if name not in our_columns()]


def naming_columns(rows: Sequence[Row]) -> list[str]:
    """Those that tell the rows apart, and G."""
    detectors = any(row.get("detector") for row in rows)
    slots = ["slots"] * (not is_unsourced(rows))
    return ["scheme", *["detector"] * detectors, *varying(rows), *slots]


def measures(rows: Sequence[Row]) -> list[str]:
    """The columns with an interval."""
    return [name for name in rows[0] if f"{name}_low" in rows[0]]


def at_rates(rows: Sequence[Row]) -> list[str]:
    return [name for name in measures(rows) if name.startswith(AT_RATE)]


def own_metrics(rows: Sequence[Row]) -> list[str]:
    ours = {*get_args(Panel), "mean_iterations", *at_rates(rows)}
    return [name for name in measures(rows) if name not in ours]


def usual_panels(rows: Sequence[Row]) -> tuple[str, ...]:
    if is_unsourced(rows):
        return ("pe",)
    return (PACKET_RATES[0], GOODPUT) if "decoder" in rows[0] else ("pe", "nmse_db")


def usual_measures(rows: Sequence[Row]) -> list[str]:
    if is_unsourced(rows):
        return list(MESSAGE_RATES)
    return ["pe", *at_rates(rows), "nmse_db", *own_metrics(rows)]


def is_rate(name: str) -> bool:
    """Whether that column is a share of users, packets or bits that were decided wrongly."""
    return name in PACKET_RATES or of_detection(name)


def of_detection(name: str) -> bool:
    return name in ("pe", "p_miss", "p_false_alarm", EQUAL_ERROR) or name.startswith(AT_RATE)


@cache
def our_columns() -> list[str]:
    """Those that a sweep can give without metrics of its own."""
    trial = Trials._make([[0]] * len(Trials._fields))._replace(
        detections=["{}"], score_size=[4], active_scores=[bytes(4)], silent_scores=[b""]
    )
    point = Point(scheme="", channel="", system={}, slots=1, chunk=1)
    outcome = Outcome(0, point, StoppingRule(trials=1), [], Tally.of(trial))
    return [*result_rows([outcome])[0], "impairments", *with_ends(EQUAL_ERROR, UNKNOWN)]


def _side_information(rows: Sequence[Row]) -> bool:
    return any(name in row.get("told", "") for row in rows for name in side_information.NAMES)


def channel_measures(rows: Sequence[Row]) -> dict[str, str]:
    """The kinds of NMSE that matter here, with their headings: the total hides weak users."""
    sites = any(row.get("sites", 1) > 1 for row in rows)
    uneven = any(
        row["power_control"] < 1
        or row["power_spread_db"]
        or row.get("shadowing_db")
        or row.get("user_snr_db", "none") != "none"
        for row in rows
    )
    shown = {"nmse_db": "NMSE", "median_nmse_db": "median"}
    shown |= {"user_nmse_db": "per user"} if uneven or sites else {}
    shown |= {"home_nmse_db": "home link"} if sites else {}
    return {name: heading for name, heading in shown.items() if name in rows[0]}


def csv_text(rows: Sequence[Row]) -> str:
    rows = with_all_columns(rows)
    write_csv(text := io.StringIO(), rows[0], rows)
    return text.getvalue()


def write_csv(file: TextIO, columns: Iterable[str], rows: Iterable[Row]) -> None:
    names, version = dict.fromkeys([*columns, "format_version"]), {"format_version": FORMAT_VERSION}
    writer = csv.DictWriter(file, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _inert(x) for name, x in row.items()} | version for row in rows)


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def read_csv(path: Path) -> list[Row]:
    """The inverse of `csv_text`."""

    def parse(column: str, text: str) -> Any:
        if column not in NAMES and text in WORDS:
            return WORDS[text]
        for kind in () if column in NAMES else (int, float):
            with suppress(ValueError):
                return kind(text)
        return text[1:] if _inert(text[1:]) == text else text

    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file, restval="")
        return [{column: parse(column, row[column]) for column in row} for row in rows]


def read_result_rows(path: Path) -> list[Row]:
    try:
        rows = read_csv(path)
        if (version := rows[0]["format_version"]) <= FORMAT_VERSION:
            main_columns(rows)  # which needs them all, as numbers
            return rows
    except (csv.Error, LookupError, ValueError, TypeError, OverflowError):
        raise InputError(f"{path} is damaged, or is not the results.csv of a sweep") from None
    raise InputError(f"{path} has format {version}: upgrade unfolded-amp to open it")


def with_interval(row: Row, name: str, style: str = ".1f") -> str:
    if needed := trials_short_of(row, name):
        return f"needs {needed} trials"
    return "{} [{}, {}]".format(*(format(row[name + end], style) for end in ENDS))


def trials_short_of(row: Row, name: str) -> int | None:
    """The trials that this column needs, if the row has fewer."""
    needed = name.startswith(AT_RATE) and row.get(name.replace("p_miss", NEEDED, 1), 0)
    return needed if row["trials"] < needed < math.inf else None


def main_columns(rows: Sequence[Row]) -> list[Row]:
    """For people to read, with the 95 % intervals."""
    always = ["impairments"] * ("impairments" in rows[0]) + ["told"] * _side_information(rows)
    always += ["active", "ebn0_db"] * is_unsourced(rows) + ["decoder"] * ("decoder" in rows[0])
    conditions = sorted({*varying(rows), *always}, key=list(rows[0]).index)
    if is_unsourced(rows):
        return [
            {name: row[name] for name in ("scheme", *conditions, "trials", "errors")}
            | {f"{name} [95 %]": _rate(row, name) for name in MESSAGE_RATES}
            for row in rows
        ]
    errors = channel_measures(rows)
    flags = [name for name in FLAGS.values() if any(row.get(name) for row in rows)]
    adaptive = any(row["mean_slots"] != row["slots"] or row["capped"] for row in rows)
    predicted = any(math.isfinite(row["predicted_mse"]) for row in rows)
    early = any(row["stopped_by"] != "trials" for row in rows)

    rates = {name: f"Pmd at {name.removeprefix(AT_RATE)}" for name in at_rates(rows)}
    rates |= {EQUAL_ERROR: "EER"} if EQUAL_ERROR in rows[0] else {}

    def own(row: Row, name: str) -> str:
        return _rate(row, name) if is_rate(name) else with_interval(row, name, ".3g")

    def cells(row: Row) -> Row:
        pe = "{pe:.2e} [{pe_low:.1e}, {pe_high:.1e}]" if row["errors"] else "< {pe_high:.1e}"
        return {
            **{name: row[name] for name in ("scheme", "detector", *conditions)},
            "G": row["slots"],
            "trials": row["trials"],
            "errors": row["errors"],
            "Pe [95 %]": pe.format(**row),
            **{f"{heading} [95 %]": _rate(row, name) for name, heading in rates.items()},
            "MSE": f"{row['mse']:.3g}",
            **({"predicted": f"{row['predicted_mse']:.3g}"} if predicted else {}),
            **{
                f"{heading} dB [95 %]": with_interval(row, name) for name, heading in errors.items()
            },
            **{f"{name} [95 %]": own(row, name) for name in own_metrics(rows)},
            "diverged": row["diverged"],
            **{name.replace("_", " "): row[name] for name in flags},
            **({"mean G": f"{row['mean_slots']:.1f}", "capped": row["capped"]} if adaptive else {}),
            **({"stopped by": row["stopped_by"]} if early else {}),
        }

    return [cells(row) for row in rows]


def _rate(row: Row, name: str) -> str:
    return f"< {row[f'{name}_high']:.1e}" if row[name] == 0 else with_interval(row, name, ".1e")


def format_table(rows: Sequence[Row], style: str = "plain") -> str:
    """The cells stay as they are written. A `style` of "html" suits a notebook."""
    cells = [list(map(str, row.values())) for row in rows]
    align = "left" if style == "plain" else None
    return tabulate(cells, list(rows[0]), style, stralign=align, disable_numparse=True)
