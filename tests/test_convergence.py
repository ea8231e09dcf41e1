"""The curves of one run, against a run of each length."""

from itertools import islice

import pytest
import torch
from conftest import SMALL, SYSTEM, as_text, read_rows

import unfolded_amp as ua
from unfolded_amp.experiments import prediction
from unfolded_amp.receivers.steps import shown_steps

QUICK = {"system": SYSTEM, "slots": 8, "trials": 2, "plots": False, "progress": False}
COLUMNS = "detector", "errors", "pe_high", "mse", "nmse_db_low", "median_nmse_db", "mean_iterations"
WIDE = {"system": SYSTEM | {"subcarriers": 8}, "slots": 3, "trials": 1}
LAMP = {"system": {"subcarriers": 1, "antennas": 4, "pilot_seed": 0}, "slots": 58}


class Landweber(ua.Receiver):
    computed = 0

    def __init__(self, layers=4):
        super().__init__()
        self.layers = layers

    def unroll(self, received, pilots):
        channel = 0 * pilots.mH @ received
        for _ in range(self.layers):
            channel = channel + 0.01 * pilots.mH @ (received - pilots @ channel)
            Landweber.computed += 1
            yield ua.Stage(channel, channel.abs().mean((1, 3)) - 0.5)


class Counted(ua.Receiver):
    """Its loop is out of sight, but for the setting."""

    class Settings(ua.Settings):
        iterations: int = 3

    def estimate(self, received, pilots):
        return Landweber(self.settings.iterations)(received, pilots)._replace(reason=None)


class Halved(Landweber):
    def estimate(self, received, pilots):
        *_, (channel, odds) = self.unroll(received, pilots)
        ones = torch.ones(len(received), dtype=torch.int64)
        return ua.Estimate(odds > 0, odds, channel / 2, 8 * ones, 0 * ones, ones, {})


@pytest.fixture(autouse=True)
def quick_prediction(monkeypatch):
    monkeypatch.setattr(prediction, "SAMPLES", 2**10)


def by(column, rows):
    return {(x[column], x["detector"]): [x[name] for name in COLUMNS] for x in rows}


@pytest.mark.parametrize(
    ("scheme", "name", "keywords"),
    [
        (ua.receiver("spatial", iterations=4), "iterations", {}),
        (ua.receiver("angular", iterations=3, detect_on=1, fused=False), "iterations", {}),
        (ua.receiver("turbo", rounds=3, iterations=9), "rounds", {}),
        (ua.receiver("neural_amp", iterations=3), "iterations", {}),
        (ua.receiver("lamp", iterations=3), "iterations", LAMP),
        (ua.receiver("ep", iterations=3), "iterations", {"impairments": "dc_offset", "trials": 1}),
        (ua.receiver("wideband", iterations=2), "iterations", WIDE),
        (ua.receiver("mmv_amp", iterations=3), "iterations", {}),
        (ua.receiver("covariance", iterations=3), "iterations", {}),
        (Landweber(), "layers", {}),
        (Counted(), "iterations", {}),
    ],
    ids=lambda each: each.display_name() if isinstance(each, ua.Receiver) else "",
)
def test_each_step_is_what_a_run_of_that_length_gives(scheme, name, keywords):
    keywords = QUICK | keywords
    results = ua.sweep(scheme, convergence=True, **keywords)
    curve = by("iteration", results.convergence.rows)
    steps = sorted({step for step, _ in curve})
    assert steps == list(range(1, dict(scheme.settings).get(name, 4) + 1))
    assert curve == by(name, ua.sweep(scheme, settings={name: steps}, **keywords).rows)
    assert len({values[3] for values in curve.values()}) > 1
    for row in results.rows:
        assert curve[steps[-1], row["detector"]] == [row[name] for name in COLUMNS]


def test_each_layer_is_computed_once_and_a_long_run_is_thinned(monkeypatch):
    monkeypatch.setattr(Landweber, "computed", 0)
    rows = ua.sweep(Landweber(33), convergence=True, **QUICK).convergence.rows
    assert [row["iteration"] for row in rows] == [*range(1, 21), 25, 30, 33]
    assert Landweber.computed == 33
    assert rows[-2]["mse"] == ua.sweep(Landweber(30), **QUICK).rows[0]["mse"]
    assert list(islice(shown_steps(), 23, 34)) == [40, 50, 60, 70, 80, 100, 120, 140, 160, 180, 200]


def test_stages_lead_up_to_an_estimate_of_its_own():
    own, plain = (ua.sweep(x(), convergence=True, **QUICK) for x in (Halved, Landweber))
    curves = [[row["mse"] for row in each.convergence.rows] for each in (own, plain)]
    assert curves[0] == [*curves[1][:3], own.rows[0]["mse"]]
    assert curves[0][3] != curves[1][3]


def test_state_evolution_stands_beside_it():
    scheme, system = ua.receiver("spatial", iterations=5), ua.System(**SYSTEM)
    curve = ua.sweep(scheme, convergence=True, **QUICK).convergence
    predicted = ua.state_evolution(scheme, ua.Simulator(system, ua.channel("one_ring_grid")), 8)
    rows = [row for row in curve.rows if row["detector"] == "belief"]
    assert [row["predicted_mse"] for row in rows] == predicted.tolist()
    lines = curve.plot("nmse_db").axes[0].lines
    dotted = next(x for x in lines if x.get_marker() == "x" and len(x.get_ydata()))
    energy = rows[0]["mse"] / 10 ** (rows[0]["nmse_db"] / 10)
    assert dotted.get_ydata() == pytest.approx(10 * (predicted / energy).log10(), abs=1e-4)


def test_a_folder_keeps_it_and_adds_it_to_stored_trials(evaluate, simulated, tmp_path):
    keys = [*SMALL, "scheme=[mmv_amp,somp]", "scheme.iterations=3", "slots=8", "plots=false"]
    evaluate(*keys, "output_dir=run", "trials=2")
    with pytest.raises(ua.InputError, match="convergence=True"):
        _ = ua.read_results("run").convergence
    for trials in (1, 3, 3):
        printed = evaluate(*keys, "output_dir=run", f"trials={trials}", "convergence=true")
    assert "somp has no iterations" in printed
    assert [trial for name, _, trial in simulated if name == "mmv_amp"] == [0, 1, 0, 1, 2]
    scheme = ua.receiver("mmv_amp", iterations=3)
    rows = ua.sweep(scheme, convergence=True, **QUICK | {"trials": 3}).convergence.rows
    stored = ua.read_results("run").convergence.rows
    assert [row["mse"] for row in stored] == pytest.approx([row["mse"] for row in rows], 1e-5)
    assert read_rows(tmp_path / "run" / "convergence.csv") == as_text(stored)
