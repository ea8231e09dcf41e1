"""Tables for a manuscript, with booktabs."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from unfolded_amp.report.labels import SYMBOLS, axis_label
from unfolded_amp.report.tables import Row, is_rate, naming_columns, trials_short_of

# The brackets and the star could be taken for arguments of the line break before them.
_SPECIAL = {each: f"\\{each}" for each in "_%&#${}"} | {each: f"{{{each}}}" for each in "[]*"}
_SPECIAL |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
}
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")


def escaped(text: Any) -> str:
    """So that LaTeX shows it as it is written."""
    plain = "".join(_SPECIAL.get(each) or _greek(each) for each in re.sub(r"\s+", " ", str(text)))
    return re.sub(r"-(?=-)", "-{}", plain)


def _greek(letter: str) -> str:
    """pdfLaTeX has these only as symbols."""
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not found:
        return letter if letter.isprintable() else ""
    name = found[2].lower().replace("lamda", "lambda")
    if found[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    return f"$\\{name.title()}$" if name.title() in _CAPITALS else letter


def with_maths(text: str) -> str:
    """One of our own labels, whose formulas stand between dollars."""
    parts = enumerate(re.split(r"(\$[^$]*\$)", text))
    return "".join(part if index % 2 else escaped(part) for index, part in parts)


def table(rows: Sequence[Row], columns: Sequence[str], intervals: bool, differences: bool) -> str:
    """A tabular: the columns that tell the rows apart, and these."""
    rows = _without_idle_detectors(rows, columns)
    names = [name for name in naming_columns(rows) if name not in columns]
    headings = (SYMBOLS.get(name) or axis_label(name) for name in (*names, *columns))
    lines = [[with_maths(each[0].upper() + each[1:]) for each in headings]]
    for index, name in enumerate(columns, len(names)):
        lines[0][index] = (
            r"$\Delta$ " * (differences and f"{name}_low" in rows[0]) + lines[0][index]
        )
    for row in rows:
        cells = [_measure(row, name, intervals, differences) for name in columns]
        lines.append([*(_setting(row[name]) for name in names), *cells])
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    kinds = "".join("l" if isinstance(rows[0][name], str) else "r" for name in (*names, *columns))
    parts = [r"% Needs \usepackage{booktabs}." + " In brackets: 95 % intervals." * intervals]
    parts += [rf"\begin{{tabular}}{{{kinds}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*parts, r"\bottomrule", r"\end{tabular}", ""])


def _without_idle_detectors(rows: Sequence[Row], columns: Sequence[str]) -> Sequence[Row]:
    """A point has one row, unless these columns tell its detectors apart."""
    names = [name for name in naming_columns(rows) if name != "detector"]
    points = {str([row[name] for name in names]): row | {"detector": ""} for row in rows}
    shown = {str([row[name] for name in (*names, *columns)]) for row in rows}
    return list(points.values()) if len(shown) == len(points) else rows


def _setting(value: Any) -> str:
    return f"${_number(value, 'g')}$" if type(value) in (int, float) else escaped(value)


def _measure(row: Row, name: str, intervals: bool, differences: bool) -> str:
    if not (isinstance(value := row[name], float) or f"{name}_low" in row):
        return _setting(value)
    if math.isnan(value):
        return f"needs {needed} trials" if (needed := trials_short_of(row, name)) else "--"
    low, high = (row.get(name + end, math.nan) for end in ("_low", "_high"))
    if value == 0 and is_rate(name) and high > 0 and not differences:
        return f"$< {_number(high, '#.2g')}$"
    style = (".2f" if differences else ".1f") if name.endswith("_db") else "#.3g"
    if not intervals or math.isnan(low):
        return f"${_number(value, style)}$"
    ends = ", ".join(_number(end, style.replace("3g", "2g")) for end in (low, high))
    return rf"${_number(value, style)}$ {{\scriptsize $[{ends}]$}}"


def _number(value: float, style: str) -> str:
    if isinstance(value, int):
        return str(value)
    if math.isinf(value):
        return "-" * (value < 0) + r"\infty"
    if style.startswith("#") and abs(value) < 1e-3:
        style = f".{int(style[2]) - 1}e" if value else ".0f"
    digits, _, power = format(value, style).partition("e")
    return digits.removesuffix(".") + (rf"{{\times}}10^{{{int(power)}}}" if power else "")
