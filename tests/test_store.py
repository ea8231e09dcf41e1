"""A folder keeps each point under what determines it."""

import threading
from collections import deque
from string import Template
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
import yaml
from conftest import SYSTEM, as_text, read_rows
from test_sweep import Learned, column, sweep

import unfolded_amp as ua
from unfolded_amp.core.fingerprint import fingerprint
from unfolded_amp.experiments.monte_carlo import simulate

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def stored(tmp_path, simulated, capsys):
    """Sweep in one folder, with `simulated` and the printed text of this sweep alone."""

    def run(*scheme, **settings):
        simulated.clear()
        capsys.readouterr()
        return sweep(*scheme, output_dir=tmp_path, **settings)

    return run


def test_more_slots_schemes_and_trials_simulate_only_what_is_new(stored, simulated, tmp_path):
    stored()
    stored(slots=[5, 6])
    assert sorted(simulated) == [("gsp", 5, trial) for trial in range(3)]
    stored("somp")
    assert sorted(simulated) == [("somp", 6, trial) for trial in range(3)]
    assert column(ua.read_results(tmp_path), "scheme") == ["gsp", "somp"]
    everything = {"slots": [6, 5], "trials": 4}
    rows = stored({"renamed": "somp", "gsp": "gsp"}, threads=2, **everything).rows
    assert len(simulated) == 3 + 4
    assert read_rows(tmp_path / "results.csv") == as_text(rows)
    assert as_text(rows) == as_text(sweep({"renamed": "somp", "gsp": "gsp"}, **everything).rows)


@pytest.mark.parametrize(
    ("change", "part", "name"),
    [
        ({"scheme": ua.receiver("gsp", active=2)}, "scheme", "gsp (active=None)"),
        ({"scheme": {"gsp": "covariance"}}, "scheme", "gsp (target "),
        ({"seed": 1}, "scheme", "gsp (seed=0)"),
        ({"precision": "double"}, "scheme", "gsp (precision=single)"),
        ({"channel": ua.OneRingGrid(max_paths=9)}, "channel", "one_ring_grid (max_paths=14)"),
    ],
)
def test_other_settings_are_kept_apart_and_said(
    stored, simulated, tmp_path, capsys, change, part, name
):
    (old,), (new,) = stored().rows, stored(**change).rows
    assert len(simulated) == 3
    assert f"kept apart, as '{name}" in capsys.readouterr().out
    assert as_text([new]) == as_text(sweep(**change).rows)

    results = ua.read_results(tmp_path)
    shown = results.rows[1][part]
    assert shown.startswith(name)
    assert as_text(results.rows) == as_text([new, old | {part: shown}])
    assert as_text(results.rows) == read_rows(tmp_path / "results.csv")
    assert len(results.plot("median_nmse_db").legends[0].get_texts()) == 2
    assert shown in yaml.safe_load((tmp_path / "config.yaml").read_text())["earlier"][part]

    assert as_text(stored().rows) == as_text([old])
    assert not simulated


def test_a_name_made_for_an_earlier_point_is_not_one_in_use(stored, tmp_path):
    stored({"gsp (active=2)": "somp"})
    for active in (2, 3):
        stored(ua.receiver("gsp", active=active))
    assert len(column(ua.read_results(tmp_path), "scheme")) == 3


def test_fewer_trials_shrink_the_folders_tables_only_on_request(stored, tmp_path, capsys):
    stored(trials=40)
    assert as_text(stored(trials=4).rows) == as_text(sweep(trials=4).rows)
    assert "more trials" in capsys.readouterr().out
    assert column(ua.read_results(tmp_path), "trials") == [40]
    stored(trials=4, overwrite=True)
    assert column(ua.read_results(tmp_path), "trials") == [4]
    stored(trials=40)
    assert "Reusing 40 trials" in capsys.readouterr().out


@pytest.mark.parametrize(
    "make",
    [
        Learned,
        lambda: ua.receiver("ep", iterations=2),
        lambda: ua.receiver("spatial", iterations=2, learn=["mean_damping"]),
    ],
)
def test_other_weights_are_other_points(stored, simulated, tmp_path, make):
    receiver = make()
    before = stored(receiver).rows[0]["mse"]
    stored(make())
    assert not simulated
    with torch.no_grad():
        next(receiver.parameters()).add_(0.25)
    after = stored(receiver).rows[0]["mse"]
    assert column(ua.read_results(tmp_path), "mse") == [after, before]


CELL = Template("""
import torch
import unfolded_amp as ua
SCALE, CALLS = $scale, []
def shrink(channel):
    return SCALE * channel * $factor
class Mine(ua.Receiver):
    class Settings(ua.Settings):
        threshold: float = 4
        $setting
    def __init__(self, **settings):
        super().__init__(**settings)
        self.gain, self.calls = $gain, 0
    def estimate(self, received, pilots):  $comment
        CALLS.append(1)
        self.calls += 1
        channel = self.gain * shrink(pilots.mH @ received / 6) $term
        score, ones = channel.abs().mean((1, 3)), torch.ones(len(received), dtype=torch.int64)
        return ua.Estimate(score > self.settings.threshold, score, channel, ones, ones, ones, {})
""")
FIRST = {"scale": 1, "factor": 1, "gain": 1, "setting": "", "term": "", "comment": ""}


def notebook_class(**edits):
    exec(CELL.substitute(FIRST | edits), cell := {"__name__": "__main__"})
    return cell["Mine"]


@pytest.mark.parametrize("edit", [{"term": "/ 2"}, {"factor": 0.5}, {"scale": 0.5}, {"gain": 0.5}])
def test_an_edited_class_is_another_point_and_a_repeated_one_is_not(stored, simulated, edit):
    before = stored(used := notebook_class()()).rows[0]["mse"]
    for same in (used, notebook_class(comment="# a remark\n\n")()):
        stored(same)
        assert not simulated
    assert stored(notebook_class(**edit)()).rows[0]["mse"] != before


@pytest.mark.parametrize(
    "holding",
    [
        lambda value: SimpleNamespace(values=[value]),
        lambda value: deque([value]),
        lambda value: scipy.sparse.csr_array([[value]]),
        lambda value: np.array([value, "x"], object),
        lambda value: torch.full((2,), value, dtype=torch.bfloat16),
        lambda value: torch.distributions.Normal(value, 1),
        lambda value: ua.receiver("gsp", active=value).estimate,
        lambda value: lambda: value,
        lambda value: (threading.Lock(), torch.nn.Dropout(1 / value)),
    ],
)
def test_whatever_an_instance_holds_counts(holding):
    def digests(value):
        receiver = Learned()
        receiver.held = holding(value)
        return fingerprint(receiver)

    assert digests(2) == digests(2) != digests(3)


def test_a_shipped_receiver_with_a_part_of_ones_own_is_another_point(stored, simulated):
    ep = ua.receiver("ep", iterations=2)

    class Prior(type(ep.layer.fine)):
        pass

    stored(ep)
    ep.layer.fine.__class__ = Prior
    stored(ep)
    assert len(simulated) == 3


def test_a_superseded_point_does_not_inherit_a_name(stored, tmp_path):
    for active, label in ((2, None), (3, None), (3, "mine")):
        stored(ua.receiver("gsp", active=active), label=label)
    assert column(ua.read_results(tmp_path), "scheme") == ["gsp (active=2)", "mine"]


@pytest.mark.parametrize(("outer", "inner", "reported"), [(64, 4, 64), (4, 64, 64), (4, None, 4)])
def test_a_sweep_that_starts_meanwhile_hides_no_trial(
    tmp_path, monkeypatch, outer, inner, reported
):
    def meanwhile(*arguments):
        monkeypatch.setattr(target, simulate)
        if inner:
            sweep(trials=inner, output_dir=tmp_path)
        simulate(*arguments)

    monkeypatch.setattr(target := "unfolded_amp.experiments.sweep.simulate", meanwhile)
    assert column(sweep(trials=outer, output_dir=tmp_path), "trials") == [outer]
    monkeypatch.setattr(target, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sweep(trials=1000, output_dir=tmp_path)
    assert read_rows(tmp_path / "results.csv")[0]["trials"] == str(reported)
    assert column(ua.read_results(tmp_path), "trials") == [reported]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda content: content[:4096] + bytes(len(content) - 4096),
        *(lambda content, end=end: content[:end] for end in (1, 50, 4096, 9000, -4096, -100, -1)),
    ],
)
def test_a_damaged_store_is_called_so_and_left_alone(stored, tmp_path, spoil):
    stored()
    (path := tmp_path / "run.sqlite").write_bytes(spoil(path.read_bytes()))
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    for call in (stored, lambda: ua.read_results(tmp_path)):
        with pytest.raises(ua.InputError, match="is damaged"):
            call()
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


def test_a_new_setting_at_its_default_is_a_harmless_edit(stored, simulated):
    before = stored(notebook_class()()).rows
    later = {"setting": "bias: float = 0", "term": "+ self.settings.bias"}
    assert as_text(stored(notebook_class(**later)(), harmless_edit=True).rows) == as_text(before)
    assert not simulated
    for other in (
        notebook_class(**later)(bias=1),
        notebook_class(**later | {"setting": "bias: float = 2"})(),
    ):
        stored(other, harmless_edit=True)
        assert len(simulated) == 3


def test_a_later_release_with_more_settings_finds_its_folder(tmp_path, simulated, monkeypatch):
    class System(ua.System):
        sites: int = 1

    def run(**system):
        simulated.clear()
        sweep(system=SYSTEM | system, output_dir=tmp_path, subfolder=True)
        return len(simulated), len(list(tmp_path.iterdir()))

    assert run() == (3, 1)
    sweep(slots=7, output_dir=next(tmp_path.iterdir()))
    monkeypatch.setattr("unfolded_amp.experiments.plan.System", System)
    assert run() == (0, 1)
    assert run(sites=7) == (3, 2)
