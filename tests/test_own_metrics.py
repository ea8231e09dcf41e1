"""A metric of the user's own: its column and interval, and what a folder keeps of it."""

import math
import os
from functools import partial

import numpy as np
import pytest
from conftest import SMALL, SYSTEM, as_text, read_rows

import unfolded_amp as ua
from unfolded_amp.metrics.intervals import mean_interval

sweep = partial(ua.sweep, system=SYSTEM, slots=6, trials=5, plots=False, progress=False)


def wrong(estimate, frame):
    return (estimate.active != frame.active).sum(-1)


def error(estimate, frame):
    estimate.channel.sub_(frame.channel)  # which must not reach another metric
    return estimate.channel.abs().square().mean((1, 2, 3)).numpy() * float(os.getenv("UNIT", "1"))


def test_it_agrees_with_ours_for_each_detector(tmp_path):
    metrics = [error, wrong, {"again": error, "right": lambda *both: wrong(*both) == 0}]
    results = sweep("spatial", metrics=metrics, slots=[4, 6], output_dir=tmp_path)
    assert len({row["wrong"] for row in results.rows}) > 2
    for row in results.rows:
        assert row["wrong"] == row["errors"] / 5
        assert row["error_low"] < row["error"] == row["again"] < row["error_high"]
        assert row["error"] == pytest.approx(row["mse"], rel=1e-5)
        assert row["right_high"] == row["success_rate_high"]
    for place in (tmp_path, tmp_path / "results.csv"):
        assert as_text(ua.read_results(place).rows) == as_text(results.rows)
    assert "wrong [95 %]" in repr(results)
    by_detector, once = (len(axes.lines) for axes in results.plot("wrong", "error").axes)
    assert by_detector > once == 1


def test_a_folder_never_shows_a_stale_or_partial_number(tmp_path, simulated, monkeypatch):
    def run(*metrics, **more):
        simulated.clear()
        (row,) = sweep("gsp", metrics=metrics, output_dir=tmp_path, **more).rows
        return row, len(simulated)

    def shown():
        return {row["slots"]: row["error"] for row in ua.read_results(tmp_path).rows}

    assert run()[1] == 5
    row, count = run(error)
    assert (row["error"], count) == (pytest.approx(row["mse"]), 5)
    assert run(error)[1] == 0
    assert "error" not in run(trials=7)[0]
    assert math.isnan(shown()[6])
    row, count = run(error, trials=7)
    assert (shown()[6], count) == (pytest.approx(row["mse"]), 2)

    edited = run({"error": wrong}, slots=8)[0]
    assert shown() == {6: pytest.approx(math.nan, nan_ok=True), 8: edited["errors"] / 5}
    assert run(error, trials=7)[1] == 0
    assert run({"error": lambda *both: error(*both)}, trials=7, harmless_edit=True)[1] == 0
    run(error, slots=8)
    monkeypatch.setenv("UNIT", "2")  # which no text shows
    row, count = run(error, slots=8)
    assert (row["error"], count) == (pytest.approx(2 * row["mse"]), 5)


def test_a_metric_added_to_a_point_that_stopped_early(tmp_path):
    more = {"until": {"erroneous_frames": 3}, "trials": 100, "slots": 3, "output_dir": tmp_path}
    (before,), (row,) = (sweep("gsp", metrics=each, **more).rows for each in ([], [wrong]))
    assert row["trials"] == before["trials"] < 100
    assert row["wrong"] == before["errors"] / before["trials"]


def test_from_the_shell(evaluate, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "unfolded_amp.report.pictures.write_pictures", lambda *x: drawn.append(x[2])
    )
    keys = ["scheme=gsp", "slots=6", "trials=5", f"metrics=[{__name__}.wrong]", "panels=[pe,wrong]"]
    evaluate(*SMALL, *keys, "output_dir=a")
    evaluate("--config-name=a/config.yaml", "output_dir=b")
    assert read_rows(tmp_path / "b/results.csv") == as_text(sweep("gsp", metrics=wrong).rows)
    assert (drawn[0]["wrong"], drawn[0]["figure"]) == (["wrong"], ["pe", "wrong"])


@pytest.mark.parametrize(
    ("metrics", "complaint"),
    [
        (lambda *_: 0, "in one word"),
        ({"mse": error}, "mse is taken"),
        ({"a": error, "a_low": error}, "a_low is taken"),
        ("nowhere.mine", "no module.function"),
        ([3], "takes functions"),
        ({"all": lambda estimate, _: estimate.score}, r"for each frame, \[5\]"),
        ({"z": lambda estimate, _: estimate.channel[:, 0, 0, 0]}, "a real number"),
    ],
)
def test_mistakes_are_named(metrics, complaint):
    with pytest.raises(ua.InputError, match=complaint):
        sweep("gsp", metrics=metrics)


@pytest.mark.parametrize("trials", [16, 200])
@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda random, n: random.normal(-1e6, 1, n), -1e6),
        (lambda random, n: random.exponential(1, n), 1),
        (lambda random, n: -random.lognormal(0, 1, n), -math.exp(0.5)),
        (lambda random, n: 1.0 * (random.random(n) < 0.02), 0.02),
        (lambda random, n: 1.0 * random.poisson(0.3, n), 0.3),
    ],
)
def test_the_interval_covers_the_mean(draw, mean, trials):
    random = np.random.default_rng(0)
    _, low, high = np.array([mean_interval(draw(random, trials)) for _ in range(300)]).T
    assert np.mean((low <= mean) & (mean <= high)) >= 0.9
