"""After any edit, a folder gives the numbers of a fresh one. After none, it computes nothing."""

import importlib
import itertools
import os
import runpy
import sys
from functools import partial
from string import Template

import pytest
import torch
from conftest import SYSTEM, as_text
from test_sweep import column, sweep

import unfolded_amp as ua
from unfolded_amp.core import package_text, sources
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.monte_carlo import simulate
from unfolded_amp.experiments.reuse import find_reusable

pytestmark = pytest.mark.usefixtures("no_pictures")

SCRIPT = Template("""
import functools, os, pathlib, types
import numpy as np
import torch
import unfolded_amp as ua
$top

class Mine(ua.Receiver):
    $body
    def estimate(self, received, pilots):
        $first
        slots, value = received.shape[-2], $read
        channel = pilots.mH @ received / slots
        score, threshold = channel.abs().mean((1, 3)), 3.0
        $use
        ones = torch.ones(len(received), dtype=torch.int64)
        return ua.Estimate(score > threshold, score, channel, ones * slots, ones, ones, {})

def draw(results):
    slots = "$plotting"
    return results

if __name__ == "__main__":
    slots, trials = $slots, $trials
    results = draw(ua.sweep(Mine(), system=SYSTEM, slots=slots, trials=trials, **KEYS))
""")
USUAL = {"top": "", "body": "", "first": "", "read": "1", "plotting": "", "slots": 6, "trials": 40}
EVERY_TRIAL = "channel = channel * value"
NO_TRIAL = "channel = channel * (value if score.max() > 1e9 else 1)"

# Where the value <v> stands: within the reach of a name in the receiver, or not.
IN_TEXT = {
    "literal": {"read": "<v>"},
    "constant": {"top": "GAIN = <v>", "read": "GAIN"},
    "dict": {"top": "OPTIONS = {'gain': <v>}", "read": "OPTIONS['gain']"},
    "entry": {
        "top": "OPTIONS = {}\nif True:\n    OPTIONS['gain'] = <v>",
        "read": "OPTIONS['gain']",
    },
    "list": {"top": "FIRST = [<v>]\nGAINS = [FIRST]", "read": "GAINS[0][0]"},
    "loop": {"top": "for GAIN in [<v>]: pass", "read": "GAIN"},
    "class attribute": {"body": "gains = [<v>]", "read": "self.gains[0]"},
    "property": {"body": "gain = property(lambda self: <v>)", "read": "self.gain"},
    "default": {"top": "def gain(value=<v>): return value", "read": "gain()"},
    "closure": {"top": "def make(x): return lambda: x\ngain = make(<v>)", "read": "gain()"},
    "cached": {"top": "@functools.cache\ndef gain(): return <v>", "read": "gain()"},
    "poly1d": {"top": "CURVE = np.poly1d([<v>])", "read": "float(CURVE(0))"},
    "namespace": {"top": "options = types.SimpleNamespace(gain=<v>)", "read": "options.gain"},
    "object": {"top": "class Law:\n    def at(self): return <v>\nLAW = Law()", "read": "LAW.at()"},
    "module": {"top": "import helper", "read": "helper.gain()"},
    "module's table": {"top": "from helper import TABLE as ITS", "read": "ITS['gain']"},
    "a list's word": {"top": "import helper", "read": "helper.update()"},
    "inner import": {"first": "import helper", "read": "helper.gain()"},
    "method call": {"top": "GAINS = []\nGAINS.append(<v>)", "read": "GAINS[0]"},
    "loaded": {"top": "GAINS = np.loadtxt('gain.txt', ndmin=1)", "read": "float(GAINS[0])"},
    "enum": {"top": "import enum\nclass Gain(enum.Enum): OURS = <v>", "read": "Gain.OURS.value"},
    "bare class": {"top": "class Options: pass\nOptions.gain = <v>", "read": "Options.gain"},
    "shadow": {"top": "gain = <v>\ndef get(gain=gain): return gain", "read": "get()"},
    "strided": {"top": "GAINS = torch.full((1, 3), <v>)[:, 0]", "read": "GAINS"},
    "frozen law": {"top": "import scipy.stats\nLAW = scipy.stats.norm(<v>)", "read": "LAW.mean()"},
    "script": {
        "top": "def gain():\n    return <v>\nscripted = torch.jit.script(gain)",
        "read": "scripted()",
    },
    "either import": {
        "first": "try: from .helper import gain\n"
        "        except ImportError: from helper import gain",
        "read": "gain()",
    },
    "inner from": {"first": "from helper import gain", "read": "gain()"},
}
OUTSIDE = {
    "file": {"read": "float(pathlib.Path('gain.txt').read_text())"},
    "environment": {"read": "float(os.environ['GAIN'])"},
    "by name": {"read": "__import__('helper').gain()"},
    "patch": {"top": "setattr(types, 'gain', <v>)", "read": "types.gain"},
}


@pytest.fixture
def run(tmp_path, monkeypatch, simulated, capsys):
    """Write the script with this value wherever it may come from, and run it as a new process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("types.gain", None, raising=False)

    def script(value=1.0, use=EVERY_TRIAL, keys=None, **parts):
        text = SCRIPT.substitute(USUAL | parts, use=use)
        (tmp_path / "study.py").write_text(text.replace("<v>", str(value)))
        (tmp_path / "helper.py").write_text(
            f"TABLE = {{'gain': {value}}}\ngain = update = lambda: TABLE['gain']"
        )
        (tmp_path / "gain.txt").write_text(str(value))
        monkeypatch.setenv("GAIN", str(value))
        importlib.invalidate_caches()
        simulated.clear()
        capsys.readouterr()
        given = {"SYSTEM": SYSTEM, "KEYS": {"output_dir": "run", "progress": False} | (keys or {})}
        try:
            return as_text(runpy.run_path("study.py", given, "__main__")["results"].rows)
        finally:
            sys.modules.pop("helper", None)

    return script


FRESH = {"output_dir": None}


@pytest.fixture
def no_tables(monkeypatch):
    """For a test that reads only the store."""
    monkeypatch.setattr("unfolded_amp.report.folder._write_tables", lambda *_: None)


@pytest.mark.parametrize("kind", [*IN_TEXT, *OUTSIDE])
def test_an_edit_gives_fresh_numbers_and_the_old_ones_stay(run, simulated, kind, no_tables):
    run = partial(run, **(IN_TEXT | OUTSIDE)[kind])
    old, new = run(1.0), run(0.25)
    assert old != new == run(0.25, keys=FRESH)
    now, earlier = ua.read_results("run").rows
    assert (as_text([now]), str(earlier["mse"])) == (new, old[0]["mse"])
    assert earlier["scheme"].startswith("Mine (")
    assert run(1.0) == old
    assert not simulated


@pytest.mark.parametrize("kind", IN_TEXT)
def test_an_edit_of_the_text_counts_even_if_no_trial_shows_it(run, simulated, kind, no_tables):
    run(1.0, NO_TRIAL, **IN_TEXT[kind])
    run(0.25, NO_TRIAL, **IN_TEXT[kind])
    assert len(simulated) == 40


@pytest.mark.parametrize("value", [2.997, 3.003])
def test_a_threshold_that_turns_few_decisions_is_noticed(run, value):
    run = partial(run, use="threshold = value", trials=300, **OUTSIDE["environment"])
    old, new = run(3.0), run(value)
    assert 0 < abs(int(old[0]["errors"]) - int(new[0]["errors"])) < 50
    assert new == run(value, keys=FRESH)


def test_the_rest_of_a_script_may_change(run, simulated):
    run()
    run(plotting="other", slots=[5, 6], trials=41, top="# a remark\nUNUSED = 3", body="# another")
    assert {each[1:] for each in simulated} == {(6, 40), *((5, trial) for trial in range(41))}
    assert column(ua.read_results("run"), "scheme") == ["Mine"]


def test_other_entries_of_a_config_may_change(run, simulated):
    top = "KEPT = dict(gain=1, trials=<v>); args = types.SimpleNamespace(gain=1, trials=<v>)"
    for trials in (3, 4):
        run(trials, top=top, read="KEPT['gain'] * KEPT.get('gain') * args.gain", trials="<v>")
    assert len(simulated) == 1


CALLS, COUNTS, COUNTER = [], {"calls": 0}, itertools.count()


class Counting(type(ua.receiver("somp"))):
    calls = 0

    def estimate(self, received, pilots):
        CALLS.append(1)
        COUNTS["calls"] += 1
        type(self).calls += 1
        return super().estimate(received, pilots)


class Stepping(Counting):
    def estimate(self, received, pilots):
        next(COUNTER)
        return super().estimate(received, pilots)


def test_a_counter_is_no_edit(tmp_path, simulated):
    for _ in range(2):
        simulated.clear()
        Counting(active=1)(torch.ones(2, 2), torch.eye(2))
        sweep([Counting(), Stepping()], output_dir=tmp_path)
    assert not simulated


def test_the_switch_reuses_trials_across_an_edit_only_if_they_repeat(run, simulated, capsys):
    old, harmless = run(), {"first": "unused = 0"}
    assert run(**harmless, keys={"harmless_edit": True}) == old
    assert not simulated
    run(**harmless)
    assert not simulated
    assert column(ua.read_results("run"), "scheme") == ["Mine"]
    run(first="unused = 1")
    assert "harmless_edit=true" in capsys.readouterr().out
    assert run(read="0.5", keys={"harmless_edit": True}) != old
    assert "no longer gives" in capsys.readouterr().out


def test_new_points_do_not_join_a_curve_of_other_code(run):
    run = partial(run, **OUTSIDE["environment"])
    for value, slots in ((1.0, 5), (1.0, 6), (0.5, 7)):
        run(value, slots=slots)
    shown = [(row["scheme"], row["slots"]) for row in ua.read_results("run").rows]
    assert shown == [("Mine", 7), ("Mine (variant=1)", 5), ("Mine (variant=1)", 6)]


@pytest.mark.parametrize(
    ("module", "anew"),
    [
        ("receivers.greedy", ["somp"]),
        ("kernels.coordinate_descent", ["covariance"]),
        ("simulation.pilots", ["somp", "covariance"]),
        ("metrics.trials", ["somp", "covariance"]),
        ("report.plots", []),
        ("metrics.intervals", []),
    ],
)
def test_an_edit_of_this_package_renews_what_it_computes(
    tmp_path, monkeypatch, simulated, module, anew
):
    again = partial(sweep, ["somp", "covariance"], trials=1, output_dir=tmp_path, subfolder=True)
    again()
    name = f"unfolded_amp.{module}"
    monkeypatch.setitem(package_text._TEXTS, name, package_text._TEXTS[name] + b"\nEDITED = 1")
    monkeypatch.setattr(package_text, "_read", package_text._read.__wrapped__)
    monkeypatch.setattr(sources, "package_digests", package_text.package_digests.__wrapped__)
    simulated.clear()
    again()
    assert sorted(scheme for scheme, *_ in simulated) == sorted(anew)
    assert len(list(tmp_path.iterdir())) == 1


def scaled(gains):
    """Its gain is held by a built-in method, where no digest sees it."""
    gain = gains.__getitem__

    class Scaled(type(ua.receiver("somp"))):
        def estimate(self, received, pilots):
            found = super().estimate(received, pilots)
            return found._replace(channel=gain(0) * found.channel)

    return Scaled()


def test_receivers_that_no_digest_tells_apart_keep_their_own_numbers(tmp_path, simulated):
    alone = [sweep(scaled([gain])).rows[0]["mse"] for gain in (1, 2)]
    for gains in ([1, 2], [2, 1]):
        simulated.clear()
        results = sweep([scaled([gain]) for gain in gains], output_dir=tmp_path)
        assert column(results, "scheme") == ["Scaled", "Scaled (2)"]
        assert column(results, "mse") == [alone[gain - 1] for gain in gains]
    assert not simulated


def test_an_edited_channel_is_noticed_under_every_scheme(tmp_path, monkeypatch):
    class Mine(ua.ChannelModel):
        def draw(self, random, users, antennas, subcarriers):
            offset = complex(os.environ["OFFSET"])
            return random.standard_normal((subcarriers, users, antennas)) + offset

    monkeypatch.setenv("OFFSET", "0")
    old = sweep(["gsp", "somp"], channel=Mine(), output_dir=tmp_path).rows[:1]
    monkeypatch.setenv("OFFSET", "1")
    new = sweep(channel=Mine(), output_dir=tmp_path).rows
    assert as_text(old) != as_text(new) == as_text(sweep(channel=Mine()).rows)
    shown = [(row["scheme"], row["channel"]) for row in ua.read_results(tmp_path).rows]
    earlier = "Mine (earlier frames)"
    assert shown == [("gsp", earlier), ("somp", earlier), ("gsp", "Mine")]


def test_another_process_with_other_code_is_not_mixed_in(tmp_path, monkeypatch):
    def meanwhile(*arguments):
        monkeypatch.setattr(target, simulate)
        sweep(scaled([2]), output_dir=tmp_path)
        simulate(*arguments)

    monkeypatch.setattr(target := "unfolded_amp.experiments.sweep.simulate", meanwhile)
    with pytest.raises(ua.InputError, match="another process"):
        sweep(scaled([1]), output_dir=tmp_path)
    assert as_text(sweep(scaled([1]), output_dir=tmp_path).rows) == as_text(sweep(scaled([1])).rows)


def test_trials_that_arrive_after_the_test_are_tested_too(tmp_path, monkeypatch):
    def meanwhile(*arguments):
        monkeypatch.setattr(target, find_reusable)
        found = find_reusable(*arguments)
        sweep(scaled([2]), output_dir=tmp_path)
        return found

    monkeypatch.setattr(target := "unfolded_amp.experiments.sweep.find_reusable", meanwhile)
    assert as_text(sweep(scaled([1]), output_dir=tmp_path).rows) == as_text(sweep(scaled([1])).rows)


def test_a_prediction_is_kept_until_its_code_changes(tmp_path, monkeypatch):
    calls = []
    for factor in (1, 1, 2):
        exec(
            f"def predict(*_): note(0); return torch.tensor([{factor}.])",
            cell := {"note": calls.append, "torch": torch},
        )
        monkeypatch.setattr("unfolded_amp.experiments.sweep.state_evolution", cell["predict"])
        results = sweep(ua.receiver(1, iterations=2), state_evolution=True, output_dir=tmp_path)
        assert column(results, "predicted_mse") == [factor]
    assert len(calls) == 2


def test_other_rounding_is_no_edit_even_where_an_iteration_amplifies_it(
    tmp_path, monkeypatch, simulated
):
    again = partial(sweep, "mmv_amp", slots=[3, 20], trials=4, output_dir=tmp_path)
    here, frames = again().rows, ua.Simulator.frames

    def elsewhere(*arguments, **keywords):
        frame = frames(*arguments, **keywords)
        return frame._replace(received=frame.received * (1 + torch.finfo().eps))

    monkeypatch.setattr(ua.Simulator, "frames", elsewhere)
    assert again(output_dir=None).rows[0]["mse"] != pytest.approx(here[0]["mse"], rel=1e-4)
    simulated.clear()
    assert as_text(again().rows) == as_text(here)
    assert not simulated


def test_trials_that_round_otherwise_alone_are_reused(tmp_path, capsys):
    """Without noise, rounding is all the error that `ep` has."""
    system = {"users": 100, "active": 10, "antennas": 16, "subcarriers": 2, "snr_db": 300}
    for trials in (12, 22, 22):
        own = {"trials": trials, "output_dir": tmp_path, "plots": False}
        ua.sweep("ep", channel="one_ring", system=system, slots=12, **own)
    printed = capsys.readouterr().out
    assert "Reusing 12 trials" in printed
    assert "Reusing 22 trials" in printed


def test_an_unchanged_rerun_runs_a_few_trials_and_writes_nothing(tmp_path, monkeypatch):
    sweep(trials=1000, output_dir=tmp_path)
    ran, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, trials: ran.extend(trials) or run(job, trials))
    written = {each: each.stat().st_mtime_ns for each in tmp_path.glob("*.csv")}
    sweep(trials=1000, output_dir=tmp_path)
    assert {0, 999} < set(ran)
    assert len(ran) <= 7
    assert {each: each.stat().st_mtime_ns for each in written} == written
