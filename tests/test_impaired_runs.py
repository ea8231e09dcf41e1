"""Impairments in sweeps, exports and training, from Python and from the shell."""

import math
import os
from functools import partial

import numpy as np
import pytest
import torch
from conftest import SMALL, SYSTEM, as_text, nmse_db, read_rows

import unfolded_amp as ua
from unfolded_amp.cli import train
from unfolded_amp.experiments.radios import listed_impairments
from unfolded_amp.simulation.conditions import Conditions

QUICK = {"system": SYSTEM, "slots": 12, "trials": 3, "plots": False, "progress": False}
KEYS = [*SMALL, "slots=12", "trials=3"]
sweep = partial(ua.sweep, **QUICK)


class Leak(ua.Impairment):
    share: float = 0.1

    def on_received(self, received, trial):
        return received + self.share * float(os.environ.get("LEAK", 1)) * received.conj()


class Middle(ua.Receiver):
    """Stops after five slots, and reads a lone user's channel off the middle one."""

    def slot_limit(self):
        return 12

    def estimate(self, received, pilots):
        estimate = ua.receiver("somp", active=1)(received[:, :, :5], pilots[:, :, :5])
        channel = received[:, :, 2:3] / pilots[:, :, 2, :, None]
        return estimate._replace(channel=channel * estimate.active[:, None, :, None])


def frames(*impairments):
    return ua.Simulator(ua.System(**SYSTEM), impairments=impairments).frames(range(3), 12)


def test_a_list_is_an_axis_with_a_column(tmp_path, simulated):
    def run(turns):
        impairments = [ua.impairment("frequency_offset", turns=turns), Leak(share=0)]
        return sweep("gsp", impairments=impairments, output_dir=tmp_path)

    results, (clean,) = run([0, 0.03]), sweep("gsp", output_dir=tmp_path).rows
    assert [row["frequency_offset.turns"] for row in results.rows] == [0, 0.03]
    frame = frames(ua.impairment("frequency_offset"))
    error = nmse_db(ua.receiver("gsp", active=4)(*frame[:2]).channel, frame.channel)
    assert [row["nmse_db"] for row in results.rows] == [clean["nmse_db"], pytest.approx(error)]
    assert "frequency_offset.turns" in repr(results)
    assert results.plot("pe").axes[0].get_xlabel() == "frequency offset: turns"
    simulated.clear()
    run(np.array([0, 0.01, 0.03]))
    assert len(simulated) == 3
    stored = ua.read_results(tmp_path)
    assert [row["impairments"] for row in stored.rows] == ["none", *["frequency_offset + leak"] * 3]
    assert as_text(ua.read_results(tmp_path / "results.csv").rows) == as_text(stored.rows)
    stored.plot("nmse_db", "roc")


def test_an_impairment_that_has_changed_is_not_reused(tmp_path, monkeypatch):
    def run(kind, **more):
        return sweep("gsp", impairments=kind(), output_dir=tmp_path, **more).rows[0]["mse"]

    first = run(Leak)
    monkeypatch.setenv("LEAK", "3")
    assert run(Leak) > first
    assert len({row["scheme"] for row in ua.read_results(tmp_path).rows}) == 2
    monkeypatch.setattr(Leak, "on_received", lambda self, received, trial: received)
    assert run(Leak) < first
    assert len({row["impairments"] for row in ua.read_results(tmp_path).rows}) == 2


def test_an_adaptive_scheme_is_scored_in_the_middle_of_its_slots():
    system = SYSTEM | {"active": 1, "snr_db": math.inf, "pilot_type": "qpsk"}
    (row,) = sweep(Middle(), impairments="frequency_offset", system=system).rows
    assert (row["mean_slots"], row["errors"]) == (5, 0)
    assert row["nmse_db"] < -100


def test_an_oracle_knows_what_was_sent():
    impairments = ["slot_delays", "frequency_offset"]
    system = SYSTEM | {"snr_db": 110}
    (row,) = sweep("oracle_ls", impairments=impairments, system=system).rows
    assert row["nmse_db"] < -100
    assert row["mean_slots"] == 12


def test_slots_stay_the_pilot_length_and_every_bad_status_is_counted():
    class Flagging(Middle):
        def estimate(self, received, pilots):
            status = torch.arange(len(received)) % len(ua.Status)
            return super().estimate(received, pilots)._replace(status=status)

    (row,) = sweep("gsp", impairments="slot_delays").rows
    assert (row["slots"], row["mean_slots"], row["errors"]) == (12, 12, 0)
    results = sweep(Flagging(), trials=len(ua.Status))
    columns = ["diverged", "capped", "only_noise", "mostly_noise", "unexplained"]
    assert [results.rows[0][name] for name in columns] == [1] * (len(ua.Status) - 2)
    assert "only noise" in repr(results)


def test_state_evolution_is_for_clean_frames(monkeypatch):
    monkeypatch.setattr("unfolded_amp.experiments.prediction.SAMPLES", 2**8)
    rows = sweep("spatial", cases=[{}, {"impairments": "tone"}], state_evolution=True).rows
    assert {(x["impairments"], math.isnan(x["predicted_mse"])) for x in rows} == {
        ("none", False),
        ("tone", True),
    }
    impaired = ua.Simulator(impairments=[ua.impairment("adc")])
    with pytest.raises(ua.InputError, match="clean frames"):
        ua.state_evolution(ua.receiver("spatial"), impaired, 8)


def test_each_users_snr_is_one_value_and_a_list_of_them_an_axis():
    for snr, means in (([3.0] * 40, [3]), ([[3] * 40, [9] * 40], [3, 9])):
        rows = sweep("gsp", system=SYSTEM | {"user_snr_db": snr}).rows
        assert [row["snr_db"] for row in rows] == means


def test_from_the_shell(evaluate, refusal, tmp_path):
    keys = [*KEYS, "scheme=gsp", "plots=false"]
    evaluate(*keys, "impairments=[adc,tone]", "impairments.tone.level_db=[-inf,3]", "output_dir=a")
    evaluate("--config-name=a/config.yaml", "output_dir=b")
    rows = sweep("gsp", impairments=["adc", ua.impairment("tone", level_db=[-math.inf, 3])]).rows
    for folder in "ab":
        assert read_rows(tmp_path / folder / "results.csv") == as_text(rows)
    evaluate(*KEYS, "impairments.burst.slots=1", "export=frames.npz")
    expected = frames(ua.impairment("burst", slots=1)).received
    assert np.array_equal(np.load("frames.npz")["Y"], expected)
    assert "sets up a simulation" in refusal(evaluate, "input=frames.npz", "impairments=tone")
    assert "did you mean 'tone'" in refusal(evaluate, *keys, "impairments.tones.level_db=3")


def test_training_draws_from_ranges():
    given = {"adc": {"bits": [1, 3]}, "tone": {"level_db": [0, 10]}}
    case = Conditions(ua.OneRingGrid(), {"slots": 4}, {}, listed_impairments(given))
    drawn = [case.draw_impairments(np.random.default_rng(seed)) for seed in range(30)]
    assert {adc.bits for adc, _ in drawn} == {1, 2, 3}
    assert len({tone.level_db for _, tone in drawn if 0 < tone.level_db < 10}) == 30


def test_a_run_trains_on_them_and_is_tested_on_them(command, evaluate, refusal, no_pictures):
    keys = [*SMALL, "slots=12", "layers=2", "steps=1", "batch_size=1", "held_out_batches=1"]
    keys += ["output_dir=run", "impairments=interferer"]
    shown = command(train.main, *keys, "impairments.interferer.level_db=[20,30]")
    assert float(shown.split("\nstart")[1].split()[0]) > -1  # dB, where clean frames give -5
    assert "other settings" in refusal(partial(command, train.main), *keys)
    late = "impairments.slot_delays.slots=2"
    assert "train without them" in refusal(partial(command, train.main), *keys, late)
    evaluate("checkpoint=run/best.ckpt", "trials=1", "plots=false", "output_dir=out")
    assert {row["interferer.level_db"] for row in ua.read_results("out").rows} == {20, 30}
