"""What formats 1 and 2 stored must open in every later release."""

import math
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from conftest import SMALL, SYSTEM, as_text, assert_close_rows, frames, nmse_db, read_rows

import unfolded_amp as ua
from unfolded_amp.report.tables import read_csv
from unfolded_amp.store.database import Store

STORED = Path(__file__).parent / "data" / "format1"


def test_a_checkpoint_keeps_its_gain():
    frame = frames(8, 10, channel=ua.OneRingGrid())
    trained, fixed = ua.load(STORED / "best.ckpt"), ua.receiver("spatial", iterations=4)
    after, before = (nmse_db(each(*frame[:2]).channel, frame.channel) for each in (trained, fixed))
    assert after < before - 1


def test_a_run_redraws_and_extends(evaluate, tmp_path, no_pictures):
    shutil.copy(STORED / "run.sqlite", tmp_path)
    evaluate("redraw=true", "output_dir=.")
    tables = (read_rows(folder / "results.csv") for folder in (STORED, tmp_path))
    for then, now in zip(*tables, strict=True):
        assert (now["trials"], now["errors"]) == (then["trials"], then["errors"])
        assert float(now["mse"]) == pytest.approx(float(then["mse"]))
    assert "Reusing 32 trials" in evaluate(
        *SMALL, "scheme=1", "scheme.detector=belief", "slots=5", "trials=40", "output_dir=."
    )


LARGER = STORED / "sweeps" / "spatial+gsp+adaptive-fca4793e"
ITS_COMMAND = [
    *SMALL, "scheme=[spatial,gsp,adaptive]", "scheme.iterations=20", "scheme.rounds=2",
    "label=first", "system.snr_db=[25,inf]", "trials=40", "until.erroneous_frames=20",
    "cases=[{schemes:[spatial,gsp],slots:[5,8]},{schemes:[adaptive],slots:[13]}]",
    "panels=[pe,mse]", "seed=2", "scheme.detector=belief",  # which was the default
]  # fmt: skip


def assert_same_table(rows, path):
    """To rounding. Later releases may add columns, and widen the intervals of short runs."""
    then = read_csv(path)
    kept = [{k: v for k, v in row.items() if not k.endswith(("_low", "_high"))} for row in then]
    assert_close_rows(rows, kept, rel=1e-9)


@pytest.fixture
def larger(tmp_path):
    return shutil.copytree(LARGER, tmp_path / "outputs" / LARGER.name)


def test_reading_a_run_gives_all_of_it_and_changes_no_byte(larger):
    results = ua.read_results(larger)
    assert_same_table(results.rows, LARGER / "results.csv")
    assert_same_table(ua.read_results(larger / "results.csv").rows, LARGER / "results.csv")
    assert len(results.plot("pe", "roc", "slots_used").axes) == 3
    assert (larger / "run.sqlite").read_bytes() == (LARGER / "run.sqlite").read_bytes()


def test_its_command_finds_it_again_and_has_nothing_to_do(evaluate, larger, simulated, no_pictures):
    for name in ("results.csv", "state_evolution.csv"):
        (larger / name).unlink()
    assert "kept apart" not in evaluate(*ITS_COMMAND)
    assert not simulated
    for name in ("results.csv", "state_evolution.csv"):
        assert_same_table(read_csv(larger / name), LARGER / name)


def test_it_takes_more_trials_and_more_points(larger, simulated, no_pictures):
    before = ua.read_results(larger).rows
    gsp = ua.receiver("gsp", iterations=20)
    added = {"system": SYSTEM | {"snr_db": 25}, "slots": [8, 9], "trials": 45, "seed": 2}
    (old,) = (r for r in before if (r["scheme"], r["slots"], r["snr_db"]) == ("gsp", 8, 25))
    rows = ua.sweep(gsp, output_dir=larger, **added).rows
    assert min(trial for _, slots, trial in simulated if slots == 8) == old["trials"] > 0
    fresh = ua.sweep(gsp, **added).rows
    # Format 1 kept only sums, and none by user or by link, so an extended point lacks these.
    lacking = ("user_nmse", "home_nmse", "median", "p_miss_", "p_false_alarm_")
    unknown = {name: math.nan for name in fresh[0] if name.startswith(lacking)}
    assert_close_rows(rows, [fresh[0] | unknown, fresh[1]])
    untouched = [row for row in before if row is not old]
    assert as_text(ua.read_results(larger).rows) == as_text(untouched + rows)


def test_a_migration_that_is_cut_short_leaves_format_1(larger, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Store, "set_listing", lambda *_: 1 / 0)
        Store(larger)
    with closing(sqlite3.connect(larger / "run.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
    Store(larger).close()
    assert_same_table(ua.read_results(larger).rows, LARGER / "results.csv")


SECOND = STORED.with_name("format2")
ITS_SWEEP = {"system": SYSTEM, "slots": [5, 12], "trials": 161, "seed": 3}


class Shrunk(ua.Receiver):
    """Its sweep in format 2 had a gain of 1, then of 0.5, which that release told apart."""

    gain = 0.5

    def unroll(self, received, pilots):
        channel = self.gain * pilots.mH @ received / pilots.shape[-2]
        yield channel, channel.abs().mean((1, 3)).log()


@pytest.fixture
def second(tmp_path):
    return shutil.copytree(SECOND, tmp_path / "run")


def test_format_2_opens_whole_with_the_intervals_of_its_long_runs(second):
    assert_close_rows(ua.read_results(second).rows, read_csv(SECOND / "results.csv"), rel=1e-9)
    assert (second / "run.sqlite").read_bytes() == (SECOND / "run.sqlite").read_bytes()


def test_format_2_is_extended_where_its_trials_repeat(
    second, simulated, monkeypatch, no_pictures, capsys
):
    schemes, longer = ["somp", Shrunk()], ITS_SWEEP | {"trials": 170}
    rows = ua.sweep(schemes, output_dir=second, **longer).rows
    assert {trial for *_, trial in simulated} == set(range(161, 170))
    fresh = ua.sweep(schemes, **longer).rows
    assert "For a true count of 'unexplained'" in capsys.readouterr().out
    lacking = "median", "unexplained", "p_miss_", "p_false_alarm_"
    assert_close_rows(rows, [{k: r[k] for k in r if not k.startswith(lacking)} for r in fresh])
    assert len(ua.read_results(second).rows) == 6
    (kept,) = second.glob("earlier/results.*.csv")
    assert kept.read_bytes() == (SECOND / "results.csv").read_bytes()

    monkeypatch.setattr(Shrunk, "gain", 0.25)
    rows = ua.sweep(Shrunk(), output_dir=second, **ITS_SWEEP).rows
    assert as_text(rows) == as_text(ua.sweep(Shrunk(), **ITS_SWEEP).rows)
    assert len(ua.read_results(second).rows) == 8


@pytest.mark.parametrize(("name", "text"), [("roc.csv", "mine"), ("pe.pdf", "by Matplotlib")])
def test_a_users_file_in_a_folder_of_format_2_is_kept(second, name, text):
    (second / name).write_text(text)
    with pytest.raises(ua.InputError, match=name):
        ua.sweep("somp", output_dir=second, **ITS_SWEEP)
    assert (second / name).read_text() == text


def test_a_setting_that_trained_constants_overrule_is_refused():
    for make in (partial(ua.load, STORED / "best.ckpt"), partial(ua.receiver, "learned_spatial")):
        assert make(damping=0.3).settings.damping == 0.3
        with pytest.raises(ua.InputError, match="constants in place of damping"):
            make(damping=0.9)


def test_a_checkpoint_that_names_a_class_which_has_moved_opens():
    receiver = ua.load(SECOND / "parts.ckpt")
    assert receiver.amp.layer(1).refinement.domain == "spatial"
    assert receiver.settings.detector == "gain"  # the default then, which it did not store
