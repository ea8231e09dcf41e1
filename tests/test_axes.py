"""A setting of a scheme or of the channel as an axis, against a sweep for each value."""

import pytest
import torch
from conftest import SMALL, SYSTEM, as_text

import unfolded_amp as ua

QUICK = {"system": SYSTEM, "slots": 10, "trials": 2, "plots": False, "progress": False}


class Shrunk(ua.Receiver):
    class Settings(ua.Settings):
        threshold: float = 1.0

    def __init__(self, layers=2, **settings):
        super().__init__(**settings)
        self.steps = torch.nn.Parameter(torch.full((layers,), 0.1))
        self.level = self.settings.threshold

    def unroll(self, received, pilots):
        channel = 0 * pilots.mH @ received
        for step in self.steps:
            channel = channel + step * pilots.mH @ (received - pilots @ channel) / pilots.shape[-2]
            yield ua.Stage(channel, channel.abs().mean((1, 3)) - self.level)


def measured(rows):
    return [(row["errors"], row["mse"]) for row in rows]


def alone(scheme, **keywords):
    return measured(ua.sweep(scheme, **QUICK | keywords).rows)


def test_each_value_gives_what_its_own_receiver_does():
    results = ua.sweep(["covariance", "somp"], settings={"iterations": [1, 9]}, **QUICK)
    assert [row["iterations"] for row in results.rows] == [1, 9, ""]
    expected = [ua.receiver("covariance", iterations=n) for n in (1, 9)]
    assert measured(results.rows) == alone([*expected, "somp"])
    assert len(set(measured(results.rows))) == 3
    assert "iterations" in str(results)
    (axes,) = results.plot("mse").axes
    assert axes.get_xlabel() == "iterations"
    level = next(line for line in axes.lines if line.get_label() == "somp")
    assert level.get_xydata().tolist() == [[n, results.rows[2]["mse"]] for n in (1, 9)]


@pytest.mark.parametrize("key", ["max_paths", "channel.max_paths"])
def test_a_channels_setting(key):
    rows = ua.sweep("somp", channel="one_ring", settings={key: [9, 30]}, **QUICK).rows
    assert [row[key] for row in rows] == [9, 30]
    assert measured(rows) == alone("somp", channel=[ua.OneRing(max_paths=n) for n in (9, 30)])


def test_a_users_settings_and_arguments():
    rows = ua.sweep(Shrunk(), settings={"layers": [1, 3], "threshold": [0.2]}, **QUICK).rows
    assert measured(rows) == alone([Shrunk(n, threshold=0.2) for n in (1, 3)])

    trained, expected = Shrunk(), Shrunk(threshold=0.2)
    for each in (trained, expected):
        each.steps.data += 0.2
    assert alone(trained, settings={"threshold": [0.2]}) == alone(expected)
    with pytest.raises(ua.InputError, match="weights do not fit another layers"):
        alone(trained, settings={"layers": [3]})
    trained.note = "no constructor sets this"
    with pytest.raises(ua.InputError, match="may use threshold"):
        alone(trained, settings={"threshold": [0.2]})


def test_a_folder_resumes_and_joins_the_values(tmp_path, simulated):
    keywords = QUICK | {"output_dir": tmp_path}
    ua.sweep("covariance", **keywords)
    ua.sweep("covariance", settings={"iterations": [1, 30]}, **keywords)
    assert len(simulated) == 4  # 30 is its default
    ua.sweep("covariance", settings={"iterations": [1, 2]}, **keywords)
    ua.sweep("covariance", **keywords)
    assert len(simulated) == 6
    for rows in (ua.read_results(path).rows for path in (tmp_path, tmp_path / "results.csv")):
        shown = sorted((row["scheme"], row["iterations"]) for row in rows)
        assert shown == [("covariance", n) for n in (1, 2, 30)]


def test_keys_inside_a_setting_and_names_that_are_taken():
    axes = {"module_b": {"iterations": [1, 4]}, "detector": ["gain"], "rounds": 1}
    rows = ua.sweep("turbo", settings=axes, **QUICK).rows
    assert {(x["module_b.iterations"], x["scheme.detector"]) for x in rows} == {
        (1, "gain"),
        (4, "gain"),
    }
    own = ua.receiver("turbo", module_b={"iterations": 4}, detector="gain", rounds=1)
    assert measured(rows[2:]) == alone(own)


def test_the_shell_gives_the_same_rows_and_repeats_them(evaluate, refusal):
    axes = {"iterations": [1, 9], "channel.max_paths": [9, 30]}
    rows = as_text(ua.sweep("covariance", settings=axes, **QUICK).rows)
    keys = [*SMALL, "scheme=covariance", "slots=10", "trials=2", "plots=false"]
    evaluate(*keys, "scheme.iterations=[1,9]", "settings.channel.max_paths=[9,30]", "output_dir=a")
    evaluate(*keys, "settings.iterations=[1,9]", "channel.max_paths=[9,30]", "output_dir=b")
    evaluate("--config-name=b/config.yaml", "output_dir=c")
    for folder in "abc":
        assert sorted(
            map(sorted, map(dict.items, as_text(ua.read_results(folder).rows)))
        ) == sorted(map(sorted, map(dict.items, rows)))
    evaluate("--config-name=b/config.yaml", "output_dir=d", "scheme.iterations=[2]")
    assert {row["iterations"] for row in ua.read_results("d").rows} == {2}
    both = "settings.iterations=[1,9]", "scheme.iterations=3"
    assert "takes the place of" in refusal(evaluate, *keys, *both)


@pytest.mark.parametrize(
    ("scheme", "settings", "complaint"),
    [
        ("turbo", {"iteration": [1]}, "did you mean 'iterations'"),
        ("turbo", {"snr_db": [1]}, "write system="),
        ("turbo", {"rounds": []}, "one or more"),
        ("turbo", {"rounds": [0]}, "for turbo on one_ring_grid: rounds"),
        ("turbo", [2, 5], "name each setting"),
        ("learned_spatial", {"damping": [0.1]}, "trained constants"),
        ("learned_turbo", {"iterations": [5]}, "module_a.iterations"),
        ("adaptive", {"max_slots": [20, 30]}, "slots takes the place"),
    ],
)
def test_mistakes(scheme, settings, complaint):
    with pytest.raises(ua.InputError, match=complaint):
        ua.sweep(scheme, settings=settings, system=SYSTEM)
