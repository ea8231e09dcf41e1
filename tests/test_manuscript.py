"""Plots on any axis and on a user's axes, and what goes into LaTeX."""

import io
import re
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from test_results import TINY, Matched, sweep, truth

import unfolded_amp as ua
from unfolded_amp.report.latex import escaped

LABEL = r"_a 5% & \b #$c^$ {~}"
TYPESET = r"\_a 5\% \& \textbackslash{}b \#\$c\textasciicircum{}\$ \{\textasciitilde{}\}"


@cache
def results():
    schemes = {LABEL: Matched(), "b": Matched(gain=1), "c": Matched(gain=2)}
    return sweep(schemes, system=TINY | {"snr_db": [0, 5, 9]}, slots=[6, 8, 10], trials=6)


def lines(axes):
    return {line.get_label(): line for line in axes.lines if len(line.get_xdata())}


def test_a_users_axes_show_the_points_that_are_asked_for():
    axes = (figure := Figure()).subplots()
    axes.plot([0, 9], [1e-4, 1e-4], label="$x^2$")
    assert results().plot("pe", x="snr_db", where={"slots": 8}, ax=axes) is figure
    rows = [row for row in results().rows if (row["scheme"], row["slots"]) == (LABEL, 8)]
    assert lines(axes)[LABEL].get_xydata().tolist() == [[row["snr_db"], row["pe"]] for row in rows]
    assert axes.get_ylim()[0] < 1e-4
    maths = {text.get_text(): text.get_parse_math() for text in axes.get_legend().get_texts()}
    assert (maths["$x^2$"], maths[LABEL]) == (True, False)
    figure.savefig(io.BytesIO(), dpi=30)
    with pytest.raises(ua.InputError, match="one for each panel"):
        results().plot("pe", "mse", ax=axes)


def test_two_axes_share_out_the_styles_or_get_a_plot_each():
    (axes,) = results().plot("nmse_db", where={"snr_db": [0, 9]}).axes
    drawn = lines(axes)
    styles = {name: (line.get_color(), line.get_linestyle()) for name, line in drawn.items()}
    assert styles["b, 0 dB"][0] == styles["b, 9 dB"][0] != styles["c, 9 dB"][0]
    assert styles["b, 0 dB"][1] != styles["b, 9 dB"][1] == styles["c, 9 dB"][1]
    plots = results().plot("nmse_db", x="snr_db").axes
    assert [axes.get_title() for axes in plots] == ["G=6", "G=8", "G=10"]
    assert len({axes.get_ylim() for axes in plots}) == 1
    values = [row["nmse_db"] for row in results().rows if (row["scheme"], row["slots"]) == ("c", 8)]
    assert lines(plots[1])["c"].get_ydata().tolist() == values


def test_the_roc_at_one_pilot_length():
    (axes,) = results().plot("roc", where={"slots": 6, "snr_db": 5, "scheme": "b"}).axes
    (line,), (estimate, frame) = axes.lines, truth(6, slots=6)
    score, active = estimate.score.numpy(), frame.active.numpy()
    counted = {((score[~active] >= x).mean(), (score[active] < x).mean()) for x in score.ravel()}
    assert set(map(tuple, line.get_xydata())) <= counted
    assert len(line.get_xdata()) > 5


def test_a_table_and_a_plot_as_latex(tmp_path):
    where = {"scheme": LABEL, "snr_db": 5}
    rows = [row for row in results().rows if where.items() <= row.items()]
    _, begin, top, head, middle, *body, bottom, end = (
        results().latex("nmse_db", where=where).splitlines()
    )
    assert [begin, top, head, middle, bottom, end] == [
        r"\begin{tabular}{lrr}", r"\toprule", r"Scheme & $G$ & NMSE (dB) \\", r"\midrule",
        r"\bottomrule", r"\end{tabular}",
    ]  # fmt: skip
    for line, row in zip(body, rows, strict=True):
        numbers = map(float, re.findall(r"-?[\d.]+", line.removeprefix(TYPESET)))
        names = "slots", "nmse_db", "nmse_db_low", "nmse_db_high"
        assert list(numbers) == pytest.approx([row[name] for name in names], abs=0.051)

    results().plot("mse", where=where).savefig(path := tmp_path / "mse.tex")
    text = path.read_text()
    (curve,) = re.findall(r"addplot\[.*mark=.*coordinates (.*)", text)
    points = np.array(re.findall(r"\((.*?),(.*?)\)", curve), float)
    assert points == pytest.approx(np.array([[row["slots"], row["mse"]] for row in rows]), 1e-5)
    assert "ymode=log" in text
    assert f"{{{TYPESET}}}" in text


def test_a_table_has_a_row_for_each_detector_only_if_they_differ_in_it():
    amp = sweep(ua.receiver("spatial", iterations=3), trials=2)
    assert (amp.latex("nmse_db").count("spatial"), amp.latex("pe").count("spatial")) == (1, 3)


def test_a_label_cannot_be_taken_for_an_argument_or_a_ligature():
    assert escaped("[1] --\nλ<") == r"{[}1{]} -{}- $\lambda$\textless{}"
