"""What the results give of each trial, against counts over the receivers' own estimates."""

import math
import pickle
import shutil
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import SMALL, SYSTEM, as_text, read_rows

import unfolded_amp as ua
from benchmarks.results import PAIRED, SINGLE, covered
from unfolded_amp.metrics import ranks, standard, thresholds
from unfolded_amp.metrics.trials import scored
from unfolded_amp.report.tables import read_csv

TINY = {"users": 20, "active": 3, "antennas": 4, "subcarriers": 1, "snr_db": 5, "activity": 0.15}
sweep = partial(ua.sweep, system=TINY, channel="rayleigh", slots=8, plots=False, progress=False)


class Matched(ua.Receiver):
    class Settings(ua.Settings):
        gain: float = 0.5

    def estimate(self, received, pilots):
        channel = pilots.mH @ received / pilots.shape[-2]
        score, ones = channel.abs().mean((1, 3)), torch.ones(len(received), dtype=torch.int64)
        channel = self.settings.gain * channel
        return ua.Estimate(score > 0.9, score, channel, ones * received.shape[-2], ones, ones, {})


def truth(trials, gain=0.5, slots=8):
    frame = ua.Simulator(ua.System(**TINY), ua.channel("rayleigh")).frames(range(trials), slots)
    return Matched(gain=gain).run_on(frame), frame


def counted_roc(score, active):
    """Each threshold's false alarms and misses, from accepting everybody to nobody."""
    score = np.where(np.isnan(score), -np.inf, score).ravel()
    accepted = np.vstack([score >= np.unique(score)[:, None], np.zeros(len(score), bool)])
    return accepted[:, ~active.ravel()].sum(1), (~accepted[:, active.ravel()]).sum(1)


def counted_miss(score, active, rate):
    false, missed = counted_roc(score, active)
    return missed[false <= int(Fraction(str(rate)) * (~active).sum())].min() / active.sum()


SCORES = {
    "plain": lambda x: x.float(),
    "tiny": lambda x: 1e-300 * x,
    "offset": lambda x: 1e9 + 1e-3 * x,
    "saturated": lambda x: torch.sigmoid(30 * x).float(),
    "hard": lambda x: x > 1,
    "tied": lambda x: (2 * x).round(),
    "zeros": lambda x: 0 * x,
    "infinite": lambda x: x.where(x < 2.5, math.inf).where(x > 0, -math.inf),
    "nan": lambda x: x.where(x.frac() < 0.9, math.nan),
}


@pytest.mark.parametrize("kind", SCORES)
def test_operating_points_are_exact_for_any_scores(kind, monkeypatch):
    monkeypatch.setattr(ranks, "BINS", 8)  # so that it takes several passes
    estimate, frame = truth(40)
    noise = torch.randn(40, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    score = SCORES[kind](noise + 2 * frame.active)
    trials = scored(estimate._replace(score=score), frame)
    blocks = [trials._make(x[start : start + 15] for x in trials) for start in (0, 15, 30)]
    score, active = score.double().numpy(), frame.active.numpy()
    for rate in (0.01, 0.1, 0.29, 0.9):
        value, low, high = thresholds.OperatingPoint(lambda: blocks, rate).interval()
        assert 0 <= low <= value == counted_miss(score, active, rate) <= high <= 1
    false, missed = counted_roc(score, active)
    false, missed = false / (~active).sum(), missed / active.sum()
    crossing = np.interp(0, missed - false, missed)
    assert thresholds.OperatingPoint(lambda: blocks).interval()[0] == pytest.approx(crossing)
    for threshold, alarms, misses in zip(*thresholds.roc(lambda: blocks), strict=True):
        accepted = np.where(np.isnan(score), -np.inf, score) >= threshold
        assert (alarms, misses) == (accepted[~active].mean(), (~accepted[active]).mean())


def test_a_folder_gives_any_rate_later_and_says_what_it_cannot(tmp_path, capsys, simulated):
    sweep(Matched(), trials=20, output_dir=tmp_path)
    results = sweep(Matched(), trials=50, output_dir=tmp_path, false_alarm=[0.05, 1e-3])
    (row,), (estimate, frame) = results.rows, truth(50)
    score, active = estimate.score.numpy(), frame.active.numpy()
    assert (len(simulated), row["p_miss_at_0.05"]) == (50, counted_miss(score, active, 0.05))
    needed = math.ceil(3687.1 / (~active).sum(1).mean())  # 0.999 ** 3687.1 is 2.5 %
    assert np.isnan([row[f"p_miss_at_0.001{end}"] for end in ("", "_low", "_high")]).all()
    assert f"needs at least {needed} trials" in capsys.readouterr().out
    assert f"needs {needed} trials" in repr(results)
    for place in (tmp_path, tmp_path / "results.csv"):
        assert as_text(ua.read_results(place).rows) == as_text([row])
    (later,) = ua.read_results(tmp_path, false_alarm=0.2).rows
    assert later["p_miss_at_0.2"] == counted_miss(score, active, 0.2)


def test_an_old_folder_has_its_trials_once_they_have_run_again(tmp_path, capsys):
    shutil.copytree(Path(__file__).parent / "data" / "format2", folder := tmp_path / "run")
    old = ua.read_results(folder, false_alarm=0.01)
    assert all(math.isnan(row["p_miss_at_0.01"] + row["p_miss_low"]) for row in old.rows)
    assert "stored no scores" in capsys.readouterr().out
    with pytest.raises(ua.InputError, match="only sums"):
        old.worst()
    again = partial(ua.sweep, "somp", system=SYSTEM, slots=5, trials=161, seed=3, false_alarm=0.01)
    results = again(output_dir=folder, plots=False)
    assert as_text(results.rows) == as_text(again().rows)
    assert sum(each["errors"] for each in ua.read_results(folder).trials) == old.rows[0]["errors"]
    assert "only sums are left out" in capsys.readouterr().out


def error(estimate, frame):
    """Of each active user."""
    return (estimate.channel - frame.channel).abs().square().sum((1, 3)), frame.active


@cache
def two():
    schemes = {"a": Matched(), "b": Matched(gain=0.55), "twin": Matched()}
    metrics = [error, {"lost": standard.p_miss, "ratio": standard.nmse}]
    return sweep(schemes, slots=[6, 8], trials=40, metrics=metrics, false_alarm=0.1)


def test_our_metrics_are_written_as_a_users_are():
    for row in two().rows:
        for end in ("", "_low", "_high"):
            assert row[f"lost{end}"] == pytest.approx(row[f"p_miss{end}"])
        assert 10 * math.log10(row["ratio"]) == pytest.approx(row["nmse_db"])


def test_each_trial_and_its_distributions():
    results, (estimate, frame) = pickle.loads(pickle.dumps(two())), truth(40)
    where, active = {"scheme": "a", "slots": 8}, frame.active.numpy()
    own = [each for each in results.trials if where.items() <= each.items()]
    errors, power = (
        each.abs().square().sum((1, 3)).numpy()
        for each in (estimate.channel - frame.channel, frame.channel)
    )
    assert (len(results.trials), [each["trial"] for each in own]) == (240, list(range(40)))
    assert [each["errors"] for each in own] == (estimate.active != frame.active).sum(1).tolist()
    heard = active.any(1)
    assert not heard.all()
    of_trials = 10 * np.log10(errors.sum(1)[heard] / power.sum(1)[heard])
    for metric, over, values in (
        ("nmse_db", "trials", of_trials),
        ("nmse_db", "users", 10 * np.log10(errors[active] / power[active])),
        ("error", "users", errors[active]),
        ("score", "users", estimate.score.numpy()[active]),
    ):
        rows = results.cdf(metric, over, where).rows
        assert [row[metric] for row in rows] == pytest.approx(np.sort(values), abs=1e-4)
        assert [row["cdf"] for row in rows] == [(1 + n) / len(values) for n in range(len(values))]
    assert results.rows[1]["error"] == pytest.approx(errors[active].mean())
    for name, pick in (("nmse_db", np.argmax), ("-nmse_db", np.argmin)):
        assert results.worst(name, where) == own[np.flatnonzero(heard)[pick(of_trials)]]


def test_paired_differences():
    results = two()
    rows = {(row["scheme"], row["slots"]): row for row in results.rows}
    for row, back in zip(*(results.compare(*x).rows for x in ("ab", "ba")), strict=True):
        a, b = (rows[name, row["slots"]] for name in "ab")
        for name in ("pe", "nmse_db", "mse", "error", "p_miss_at_0.1", "equal_error_rate"):
            assert row[name] == pytest.approx(a[name] - b[name])
            assert row[f"{name}_low"] == pytest.approx(-back[f"{name}_high"], rel=0.2)
        width, alone = (x["nmse_db_high"] - x["nmse_db_low"] for x in (row, a))
        assert 0 < width < alone / 1.5
    same = results.compare("a", "twin", where={"slots": 6}).rows
    assert [(row["nmse_db_low"], row["pe_high"]) for row in same] == [(0, 0)]
    (row,) = results.compare({"slots": 6}, {"slots": 8}, where={"scheme": "b"}).rows
    assert row["pe"] == pytest.approx(rows["b", 6]["pe"] - rows["b", 8]["pe"])


def test_the_worst_frame_comes_back_from_a_folder(tmp_path, monkeypatch):
    class Louder(ua.Impairment):
        def on_received(self, received, trial):
            return received * 2

    faults = [ua.impairment("frequency_offset", turns=[0.01, 0.05]), Louder()]
    keys = {"channel": "one_ring", "settings": {"max_paths": [9, 11]}, "precision": "double"}
    results = sweep(Matched(), impairments=faults, trials=3, seed=4, output_dir=tmp_path, **keys)
    stored = ua.read_results(tmp_path)
    for where in ({"frequency_offset.turns": 0.05, "max_paths": 9}, {"max_paths": 11}):
        worst = stored.worst("mse", where)
        frame = stored.frame(worst)
        assert ua.score(Matched().run_on(frame), frame)["mse"] == pytest.approx(worst["mse"], 1e-12)
    monkeypatch.setattr(Louder, "on_received", lambda _, received, trial: received * 2j)
    with pytest.raises(ua.InputError, match="no longer gives the frame"):
        stored.frame(worst)
    Louder.__qualname__ = "Other"
    with pytest.raises(ua.InputError, match="import or define"):
        stored.frame(worst)
    shutil.rmtree(tmp_path)
    sweep(Matched(), trials=3, output_dir=tmp_path)
    with pytest.raises(ua.InputError, match="are gone"):
        results.worst()


def test_the_shell_writes_the_same(evaluate, tmp_path):
    study = [*SMALL, "scheme=[gsp,somp]", "slots=[5,6]", "trials=4", "output_dir=.", "plots=false"]
    keys = ["false_alarm=0.1", "compare=[gsp,somp]", "cdf=errors", "where.slots=6", "latex=[pe]"]
    printed = evaluate(*study, *keys, "list_trials=true", "worst=nmse_db")
    results, where = ua.read_results(tmp_path), {"slots": 6}
    paired = results.compare("gsp", "somp", where)
    assert str(paired) in printed
    for name, rows in (
        ("comparison", paired.rows),
        ("cdf_errors", results.cdf("errors", where=where).rows),
        ("trials", [each for each in results.trials if each["slots"] == 6]),
    ):
        written = read_rows(tmp_path / f"{name}.csv")
        assert written == as_text([row | {"format_version": 1} for row in rows])
    assert (tmp_path / "table.tex").read_text() == results.latex("pe", where=where)
    received = results.frame(results.worst(where=where)).received
    assert torch.equal(ua.read_capture("worst.mat").received, received)
    assert "older than its tables: comparison.csv" in evaluate(*study, "trials=5")
    evaluate("redraw=true", "output_dir=.", "plots=false", "false_alarm=0.2", "compare=[gsp,somp]")
    (row, _) = read_csv(tmp_path / "comparison.csv")
    assert (row["trials"], abs(row["p_miss_at_0.2"]) <= 1) == (5, True)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"false_alarm": [1]}, "less than 1"),
        ({"compare": "gsp"}, "two schemes"),
        ({"compare": ["gsp", "ep"]}, "no point has scheme='ep'"),
        ({"where": {"slots": 9}}, "choose from 8"),
        ({"where": {"slot": 8}}, "did you mean 'slots'"),
        ({"cdf": "pe", "cdf_over": "users"}, "unknown metric over users"),
        ({"worst": "nmse"}, "did you mean 'nmse_db'"),
        ({"latex": ["p_miss_at_0.1"]}, "unknown column"),
        ({"latex": True, "output_dir": None}, "name one with output_dir"),
    ],
)
def test_a_report_that_cannot_be_made_is_refused_before_any_work(tmp_path, keys, complaint):
    with pytest.raises(ua.InputError, match=complaint):
        sweep("gsp", **{"output_dir": tmp_path} | keys)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("kind", "trials", "names", "seeds"),
    [
        ("lost frames", 16, (*SINGLE[:3], PAIRED[0]), 100),
        ("noisy frames", 200, SINGLE[:2], 200),
        ("dependent", 16, ("p_miss_at", "paired nmse_db"), 60),
        ("ties", 40, ("p_miss_at", "equal_error", "paired p_miss_at"), 60),
    ],
)
def test_the_intervals_cover(kind, trials, names, seeds):
    assert min(covered(kind, trials, names, seeds, 3000).values()) >= 0.9


def test_a_threshold_that_is_estimated_widens_the_interval():
    """Active users all score 2.33, which is the threshold for 1 %: all or none are missed."""
    estimate, frame = truth(80)
    noise = torch.randn(80, 20, generator=torch.Generator().manual_seed(0))
    trials = scored(estimate._replace(score=noise.where(~frame.active, 2.33)), frame)
    _, low, high = thresholds.OperatingPoint(lambda: [trials], 0.01).interval()
    assert (low, high) == (0, 1)
