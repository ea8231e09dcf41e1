"""After any edit, a folder gives the numbers of a fresh one. After none, it computes nothing."""

import importlib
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
from unfolded_amp.evaluation.monte_carlo import simulate
from unfolded_amp.evaluation.points import Job
from unfolded_amp.evaluation.reuse import find_reusable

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

# Where the value <v> stands in the text of a script, or of the module `helper`.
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
    "inner import": {"first": "import helper", "read": "helper.gain()"},
    "inner from": {"first": "from helper import gain", "read": "gain()"},
}
OUTSIDE = {
    "file": {"read": "float(pathlib.Path('gain.txt').read_text())"},
    "environment": {"read": "float(os.environ['GAIN'])"},
    "loaded": {"top": "GAINS = np.loadtxt('gain.txt', ndmin=1)", "read": "float(GAINS[0])"},
    "method call": {"top": "GAINS = []\nGAINS.append(<v>)", "read": "GAINS[0]"},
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
            f"TABLE = {{'gain': {value}}}\ngain = lambda: TABLE['gain']"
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


@pytest.mark.parametrize("kind", [*IN_TEXT, *OUTSIDE])
def test_an_edit_gives_fresh_numbers_and_the_old_ones_stay(run, simulated, kind):
    run = partial(run, **(IN_TEXT | OUTSIDE)[kind])
    old, new = run(1.0), run(0.25)
    assert old != new == run(0.25, keys=FRESH)
    now, earlier = ua.read_results("run").rows
    assert (as_text([now]), str(earlier["mse"])) == (new, old[0]["mse"])
    assert earlier["scheme"].startswith("Mine (")
    assert run(1.0) == old
    assert not simulated


@pytest.mark.parametrize("kind", IN_TEXT)
def test_an_edit_of_the_text_counts_even_if_no_trial_shows_it(run, simulated, kind):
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
        ("evaluation.trials", ["somp", "covariance"]),
        ("evaluation.plots", []),
        ("evaluation.statistics", []),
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
    class Scaled(type(ua.receiver("somp"))):
        def estimate(self, received, pilots):
            found = super().estimate(received, pilots)
            return found._replace(channel=gains[0] * found.channel)

    return Scaled()


def test_receivers_that_no_digest_tells_apart_keep_their_own_numbers(tmp_path, simulated):
    alone = [sweep(scaled([gain])).rows[0]["mse"] for gain in (1, 2)]
    for gains in ([1, 2], [2, 1]):
        simulated.clear()
        results = sweep([scaled([gain]) for gain in gains], output_dir=tmp_path)
        assert column(results, "scheme") == ["Scaled", "Scaled (2)"]
        assert column(results, "mse") == [alone[gain - 1] for gain in gains]
    assert not simulated


def test_an_edited_channel_is_noticed(tmp_path):
    class Mine(ua.ChannelModel):
        def draw(self, random, users, antennas, subcarriers):
            return random.standard_normal((subcarriers, users, antennas)) + offsets[0] + 0j

    offsets = [0]
    old = sweep(channel=Mine(), output_dir=tmp_path).rows
    offsets[0] = 1
    new = sweep(channel=Mine(), output_dir=tmp_path).rows
    assert as_text(old) != as_text(new) == as_text(sweep(channel=Mine()).rows)


def test_another_process_with_other_code_is_not_mixed_in(tmp_path, monkeypatch):
    def meanwhile(*arguments):
        monkeypatch.setattr(target, simulate)
        sweep(scaled([2]), output_dir=tmp_path)
        simulate(*arguments)

    monkeypatch.setattr(target := "unfolded_amp.evaluation.sweep.simulate", meanwhile)
    with pytest.raises(ua.InputError, match="another process"):
        sweep(scaled([1]), output_dir=tmp_path)
    assert as_text(sweep(scaled([1]), output_dir=tmp_path).rows) == as_text(sweep(scaled([1])).rows)


def test_trials_that_arrive_after_the_test_are_tested_too(tmp_path, monkeypatch):
    def meanwhile(*arguments):
        monkeypatch.setattr(target, find_reusable)
        found = find_reusable(*arguments)
        sweep(scaled([2]), output_dir=tmp_path)
        return found

    monkeypatch.setattr(target := "unfolded_amp.evaluation.sweep.find_reusable", meanwhile)
    assert as_text(sweep(scaled([1]), output_dir=tmp_path).rows) == as_text(sweep(scaled([1])).rows)


def test_a_prediction_is_kept_until_its_code_changes(tmp_path, monkeypatch):
    calls = []
    for factor in (1, 1, 2):
        exec(
            f"def predict(*_): calls.append(0); return torch.tensor([{factor}.])",
            cell := {"calls": calls, "torch": torch},
        )
        monkeypatch.setattr("unfolded_amp.evaluation.sweep.state_evolution", cell["predict"])
        results = sweep(ua.receiver(1, iterations=2), state_evolution=True, output_dir=tmp_path)
        assert column(results, "predicted_mse") == [factor]
    assert len(calls) == 2


def test_other_rounding_is_no_edit_even_where_an_iteration_amplifies_it(
    tmp_path, monkeypatch, simulated
):
    again = partial(sweep, "mmv_amp", slots=[3, 20], trials=4, output_dir=tmp_path)
    here, frames = again().rows, ua.Simulator.frames

    def elsewhere(*arguments):
        frame = frames(*arguments)
        return frame._replace(received=frame.received * (1 + torch.finfo().eps))

    monkeypatch.setattr(ua.Simulator, "frames", elsewhere)
    assert again(output_dir=None).rows[0]["mse"] != pytest.approx(here[0]["mse"], rel=1e-4)
    simulated.clear()
    assert as_text(again().rows) == as_text(here)
    assert not simulated


def test_an_unchanged_rerun_runs_a_few_trials_and_writes_nothing(tmp_path, monkeypatch):
    sweep(trials=1000, output_dir=tmp_path)
    ran, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, trials: ran.extend(trials) or run(job, trials))
    written = {each: each.stat().st_mtime_ns for each in tmp_path.glob("*.csv")}
    sweep(trials=1000, output_dir=tmp_path)
    assert {0, 999} < set(ran)
    assert len(ran) <= 7
    assert {each: each.stat().st_mtime_ns for each in written} == written
