"""Results as rows: for `results.csv`, and for the terminal."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfolded_amp.core.files import write_text
from unfolded_amp.evaluation.monte_carlo import Outcome
from unfolded_amp.simulation.simulator import System

FORMAT_VERSION = 1
CONDITIONS = ("channel", *System.model_fields)

Row = dict[str, Any]


def result_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    """A row for each detector of each point. A point with no trial yet has none."""
    return [
        {
            "scheme": outcome.point.scheme,
            "detector": detector,
            "slots": outcome.point.slots,
            **outcome.tally.summary(detector),
            "stopped_by": outcome.stopped_by,
            "channel": outcome.point.channel,
            **outcome.point.system,
        }
        for outcome in outcomes
        for detector in outcome.tally.detection
    ]


def varying(rows: Sequence[Row]) -> list[str]:
    """The conditions, besides G, in which the rows differ."""
    return [name for name in CONDITIONS if len({row[name] for row in rows}) > 1]


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*rows[0], "format_version"])
    writer.writerows([*map(_inert, row.values()), FORMAT_VERSION] for row in rows)
    write_text(path, text.getvalue())


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def format_results(rows: Sequence[Row]) -> str:
    """The main columns, with their 95 % intervals."""
    conditions = varying(rows)
    adaptive = any(row["mean_slots"] != row["slots"] or row["capped"] for row in rows)
    predicted = any(math.isfinite(row["predicted_mse"]) for row in rows)
    early = any(row["stopped_by"] != "trials" for row in rows)

    def cells(row: Row) -> Row:
        pe = "{pe:.2e} [{pe_low:.1e}, {pe_high:.1e}]" if row["errors"] else "< {pe_high:.1e}"
        return {
            **{name: row[name] for name in ("scheme", "detector", *conditions)},
            "G": row["slots"],
            "trials": row["trials"],
            "errors": row["errors"],
            "Pe [95 %]": pe.format(**row),
            "MSE": f"{row['mse']:.3g}",
            **({"predicted": f"{row['predicted_mse']:.3g}"} if predicted else {}),
            "NMSE dB [95 %]": "{nmse_db:.1f} [{nmse_db_low:.1f}, {nmse_db_high:.1f}]".format(**row),
            "diverged": row["diverged"],
            **({"mean G": f"{row['mean_slots']:.1f}", "capped": row["capped"]} if adaptive else {}),
            **({"stopped by": row["stopped_by"]} if early else {}),
        }

    return format_table([cells(row) for row in rows])


def format_table(rows: Sequence[Row]) -> str:
    lines = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
