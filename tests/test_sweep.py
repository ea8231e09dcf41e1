"""`ua.sweep`, `ua.read_results` and `ua.score`."""

import io

import numpy as np
import pytest
import torch
import yaml
from conftest import ON_ANY_PILOTS, SMALL, SYSTEM, as_text, assert_close_rows, frames, read_rows
from test_released import MatchedFilter, Rayleigh

import unfolded_amp as ua
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.core.provenance import write_config

pytestmark = pytest.mark.usefixtures("no_pictures")


def sweep(scheme="gsp", **settings):
    return ua.sweep(scheme, **{"system": SYSTEM, "slots": 6, "trials": 3} | settings)


def column(results, name):
    return list(dict.fromkeys(row[name] for row in results.rows))


def test_it_gives_the_rows_of_the_command_and_writes_nothing(evaluate, tmp_path):
    results = ua.sweep(
        [ua.receiver(1, iterations=9), "somp", "oracle_ls"], slots=range(4, 7, 2), trials=40,
        system=SYSTEM | {"snr_db": np.array([10, 20])}, channel="one_ring", seed=4,
        until={"erroneous_frames": 30}, label="first",
    )  # fmt: skip
    assert not list(tmp_path.iterdir())
    printed = evaluate(
        *SMALL, "scheme=[1,somp,oracle_ls]", "scheme.spatial.iterations=9", "slots=[4,6]",
        "trials=40", "system.snr_db=[10,20]", "channel=one_ring", "seed=4", "label=first",
        "until.erroneous_frames=30", "output_dir=out",
    )  # fmt: skip
    assert len(results.rows) == 20
    assert column(results, "stopped_by") == ["erroneous_frames", "trials"]
    assert as_text(results.rows) == read_rows(tmp_path / "out" / "results.csv")
    for path in ("out", "out/results.csv"):
        assert as_text(ua.read_results(path).rows) == as_text(results.rows)
    assert str(results) in printed


@pytest.mark.parametrize("name", ["spatial", "covariance", "ep"])
def test_a_score_agrees_with_a_sweep_of_the_same_frames(name):
    frame = frames(5, 2, channel=ua.OneRingGrid(), seed=2)
    scores = ua.score(ua.receiver(name)(frame.received, frame.pilots), frame)
    row = sweep(name, slots=2, trials=5, seed=2).rows[-1]
    assert scores["errors"] > 0
    assert scores == pytest.approx({key: row[key] for key in scores}, rel=1e-5)


def test_a_score_by_hand_in_any_batch_shape():
    truth = frames(6)
    active = truth.active.clone()
    active[0, active[0].nonzero()[0]] = False
    active[1, (~active[1]).nonzero()[:2]] = True
    estimate = MatchedFilter()(*truth[:2])._replace(active=active, channel=0.9 * truth.channel)
    mse = float(truth.channel.abs().square().mean()) / 100
    expected = {
        "errors": 3, "pe": 3 / 240, "p_miss": 1 / 24, "p_false_alarm": 2 / 216, "mse": mse,
        "nmse_db": -20,
    }  # fmt: skip
    grid = ua.Frame(*(each.unflatten(0, (2, 3)).numpy() for each in truth))
    scores = ua.score(estimate.map(lambda each: each.unflatten(0, (2, 3))), grid)
    assert scores == pytest.approx(expected, rel=1e-5)
    first = ua.Frame(*(each[0] for each in truth))
    assert ua.score(estimate.map(lambda each: each[0]), first)["pe"] == 1 / 40

    for wrong, frame, complaint in [
        (estimate, first, r"estimate.active is \[6, 40\], but the frame calls for \[40\]"),
        (estimate._replace(channel=estimate.channel[:, :1]), truth, "estimate.channel is"),
        (estimate._replace(active=active / 2), truth, "must hold true or false"),
        (truth, estimate, "estimate must be a ua.Estimate, not Frame"),
        (estimate, truth._replace(channel=None), "frame has no true `channel`"),
    ]:
        with pytest.raises(ua.InputError, match=complaint):
            ua.score(wrong, frame)


@pytest.mark.parametrize("name", ON_ANY_PILOTS)
def test_trials_added_one_by_one_give_the_numbers_of_one_run(name, tmp_path, no_pictures):
    quick = {"rounds": 2, "first_slots": 6, "iterations": 5}
    own = dict(ua.receiver(name).settings)
    receiver = ua.receiver(name, **{key: quick[key] for key in quick.keys() & own.keys()})
    sweep(receiver, trials=1, output_dir=tmp_path)
    extended, fresh = sweep(receiver, output_dir=tmp_path), sweep(receiver)
    assert_close_rows(extended.rows, fresh.rows)


@pytest.mark.parametrize("name", ["pilotes é 😀.npy", "caf\udce9.npy"])
def test_the_config_keeps_any_files_name(name, tmp_path):
    write_config(OutputFolder(tmp_path, "sweep"), {"pilot_file": name})
    assert yaml.safe_load((tmp_path / "config.yaml").read_bytes())["pilot_file"] == name


def test_every_scheme_and_channel_gets_a_name_of_its_own():
    few, many = (ua.receiver("gsp", iterations=count) for count in (2, 5))
    channels = ["one_ring", Rayleigh(), ua.OneRingGrid(max_paths=9)]
    results = sweep([few, many, MatchedFilter(), "somp", "somp"], channel=channels)
    names = ["gsp (iterations=2)", "gsp (iterations=5)", "MatchedFilter", "somp"]
    assert column(results, "scheme") == names
    assert column(results, "channel") == ["one_ring", "Rayleigh", "one_ring_grid"]
    assert len(results.rows) == 12
    named = sweep({"a": few, "b": "somp"}, channel={"c": Rayleigh()}, system=ua.System(**SYSTEM))
    assert (column(named, "scheme"), column(named, "channel")) == (["a", "b"], ["c"])
    assert named.rows[0]["mse"] == results.rows[4]["mse"]


def test_cases_have_schemes_systems_and_slots_of_their_own():
    cases = [{"schemes": ["gsp"], "slots": 5}, {"system": {"active": [2, 3]}, "slots": (7,)}]
    rows = sweep(["gsp", "somp"], slots=None, cases=cases).rows
    assert [(row["scheme"], row["active"], row["slots"]) for row in rows] == [
        ("gsp", 4, 5), ("gsp", 2, 7), ("somp", 2, 7), ("gsp", 3, 7), ("somp", 3, 7),
    ]  # fmt: skip


class Learned(MatchedFilter):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.gain, self.dropout = torch.nn.Parameter(torch.ones(())), torch.nn.Dropout()

    def estimate(self, received, pilots):
        found = super().estimate(received, pilots)
        return found._replace(channel=found.channel * self.dropout(self.gain))


def test_an_object_runs_with_its_weights_and_is_left_as_it_was():
    receiver = Learned()
    assert sweep(receiver, threads=2).rows[0]["mse"] == sweep(MatchedFilter()).rows[0]["mse"]
    assert receiver.dropout.training
    assert torch.get_num_threads() == 1
    torch.nn.init.zeros_(receiver.gain)
    assert sweep(receiver).rows[0]["nmse_db"] == 0


def test_decisions_that_differ_from_the_named_detectors_get_a_row():
    class Stricter(type(ua.receiver("spatial"))):
        def estimate(self, received, pilots):
            found = super().estimate(received, pilots)
            return found._replace(active=0 * found.active)

    rows = sweep(Stricter(), slots=20).rows
    assert [(row["detector"], row["errors"]) for row in rows] == [
        ("belief", 0),
        ("gain", 0),
        ("", 12),
    ]


def test_a_receiver_that_is_told_keeps_its_attributes_and_what_it_derives():
    class Told(MatchedFilter):
        told, gain = ("active",), 1

        class Settings(MatchedFilter.Settings):
            active: int | None = None

        def __init__(self, **settings):
            super().__init__(**settings)
            self.count = self.settings.active

        def estimate(self, received, pilots):
            found, count = super().estimate(received, pilots), self.count or self.settings.active
            return found._replace(
                channel=self.gain * found.channel, iterations=count * found.iterations
            )

    changed = Told()
    changed.gain = 0
    plain, silent = sweep([Told(), changed]).rows
    assert plain["nmse_db"] != silent["nmse_db"] == 0
    assert plain["mean_iterations"] == silent["mean_iterations"] == 4


def test_the_results_show_as_a_table_and_a_figure():
    results = sweep(["gsp", "somp"], slots=[5, 6])
    header, *lines = str(results).splitlines()
    assert header.split()[:3] == ["scheme", "detector", "G"]
    assert [line.split()[:2] for line in lines][::3] == [["gsp", "5"], ["somp", "6"]]
    assert results._repr_html_().count("<tr>") == 5

    figure = results.plot("pe")
    drawn = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    assert drawn["gsp"] == [[row["slots"], row["pe"]] for row in results.rows[:2]]
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue()
    assert [axes.get_ylabel() for axes in results.plot().axes][1] == "NMSE (dB)"
    with pytest.raises(ua.InputError, match="did you mean 'nmse_db'"):
        results.plot("nmse")


def test_a_curve_ends_where_its_errors_do_and_differs_from_the_others_in_grey():
    results = sweep(["gsp", "somp"], slots=[5, 30], system=SYSTEM)
    assert [row["errors"] > 0 for row in results.rows] == [True, False] * 2
    (axes,) = results.plot("pe").axes
    lines = [line for line in axes.lines if line.get_label() in ("gsp", "somp")]
    assert [np.isnan(line.get_ydata()).tolist() for line in lines] == [[False, True]] * 2
    solid, dotted = (each.get_segments() for each in axes.collections[:2])
    row = results.rows[0]
    assert np.array(solid + dotted)[..., 1].ravel().tolist() == [
        row[name] for name in ("pe_low", "pe", "pe", "pe_high")
    ]
    assert len({(line.get_linestyle(), line.get_marker()) for line in lines}) == 2
    assert axes.get_xlim()[1] > 30
    clean = sweep("gsp", slots=30, system=SYSTEM).plot("pe")
    assert clean.axes[0].texts[0].get_text() == "No error: gsp"


def test_its_config_has_every_default(tmp_path):
    sweep(system={"users": np.int64(60), "antennas": (2, 4)}, output_dir=tmp_path, progress=False)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert [config["system"][key] for key in ("users", "antennas", "active")] == [60, [2, 4], 50]
    assert (config["channel"]["max_paths"], config["seed"]) == (14, 0)


@pytest.mark.parametrize(
    ("wrong", "complaint"),
    [
        ({"scheme": ["gsp", "trubo"]}, "unknown scheme 'trubo': did you mean 'turbo'"),
        ({"scheme": MatchedFilter}, r"scheme: write MatchedFilter\(\)"),
        ({"scheme": torch.nn.Identity()}, "scheme takes a name or a ua.Receiver"),
        ({"scheme": 2.5}, "scheme takes a name"),
        ({"scheme": []}, "scheme: give at least one"),
        ({"schemes": ["gsp"]}, "did you mean 'scheme'"),
        ({"trails": 5}, "unknown setting 'trails': did you mean 'trials'"),
        ({"trials": 0}, "trials: "),
        ({"trials": 2.5}, "trials: "),
        ({"slots": []}, "slots: give at least one G"),
        ({"slots": [8, 0]}, "slots.1: "),
        ({"system": {"snr": 3}}, "setting of system 'snr': did you mean 'snr_db'"),
        ({"system": {"active": [5, 600]}}, "system.active=600 exceeds"),
        ({"system": {"snr_db": []}}, "system.snr_db: give at least one"),
        ({"system": "small"}, "system: "),
        ({"system": {"users": 10**9}}, "GB of memory"),
        ({"channel": "umma"}, "unknown channel 'umma'"),
        ({"channel": "file"}, "path needs a value"),
        ({"channel": ua.OneRing}, r"channel: write OneRing\(\)"),
        ({"cases": [{"schemes": ["gps"]}]}, "scheme in cases 'gps'"),
        ({"until": {"errors": 5}}, "until: unknown setting 'errors'"),
        ({"until": 5}, "until: name the target"),
        ({"snr_db": 5}, "snr_db belongs to the system"),
        ({"output_dir": "a\0b"}, "output_dir="),
        ({"seed": -1}, "seed: "),
        ({"panels": ["ber"]}, "unknown panel 'ber'"),
        ({"engine": "dask"}, "engine: "),
        ({"device": "cuda:99"}, "device=cuda:99"),
        ({"threads": 0}, "threads: "),
        ({"ray_address": "head:6379"}, "add engine=ray"),
        ({"output_dir": None, "panels": "pe"}, "panels concerns a sweep's folder"),
        ({"slots": range(1, 10**12)}, "999,999,999,999 points"),
        (
            {"system": dict.fromkeys(("users", "antennas", "snr_db"), range(100, 300))},
            "8,000,000 points",
        ),
        ({"output_dir": 3}, "output_dir: "),
        ({"output_dir": f"{__file__}/run"}, "output_dir=.* is a file"),
    ],
)
def test_a_wrong_argument_is_named_before_any_work(wrong, complaint, simulated, tmp_path):
    with pytest.raises(ua.InputError, match=complaint):
        sweep(**{"output_dir": tmp_path / "run"} | wrong)
    assert not simulated
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda found: found._replace(active=found.active[0]), "first axis must be the batch"),
        (tuple, "must be a ua.Estimate, not tuple"),
        (lambda found: found._replace(slots=6), "estimate.slots must be a tensor, not int"),
        (lambda found: found._replace(channel=found.channel[:, :1]), "estimate.channel is"),
    ],
)
def test_a_receiver_that_returns_the_wrong_thing_is_told(spoil, complaint):
    class Spoilt(MatchedFilter):
        def estimate(self, received, pilots):
            return spoil(super().estimate(received, pilots))

    with pytest.raises(ua.InputError, match=complaint):
        sweep(Spoilt())


def test_reading_what_is_no_run(tmp_path):
    sweep(output_dir=tmp_path, subfolder=True)
    (tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    for path, complaint in [
        (tmp_path, "holds no run: did you mean .*gsp-"),
        (tmp_path / "nowhere", "holds no run"),
        (tmp_path / "notes.csv", "not the results.csv of a sweep"),
        (None, "path must name"),
    ]:
        with pytest.raises(ua.InputError, match=complaint):
            ua.read_results(path)
    assert not (tmp_path / "nowhere").exists()
