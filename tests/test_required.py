"""The search, against a full grid and against closed forms."""

import math

import numpy as np
import pytest
import torch
from conftest import as_text, read_rows
from scipy.special import expit

import unfolded_amp as ua
from unfolded_amp.experiments.search import Reading, Search
from unfolded_amp.metrics.intervals import binomial_interval

SYSTEM = {"users": 16, "active": 3, "antennas": 2, "subcarriers": 1, "snr_db": 10}
QUICK = {"system": SYSTEM, "channel": "rayleigh", "progress": False, "plots": False}


class Matched(ua.Receiver):
    class Settings(ua.Settings):
        test_fit: bool = False

    def takes_any_size(self):
        """Like the goodness-of-fit test, the search for null parts would take most of the time."""
        return False

    def unroll(self, received, pilots):
        channel = pilots.mH @ received / pilots.shape[-2]
        power = channel.abs().square().mean((1, 3))
        yield ua.Stage(channel, power - power.topk(4).values[:, -1:])  # the strongest three


def quiet(estimate, frame):
    """Rises with the SNR, and is 1 at 10 dB."""
    power = frame.channel.abs().square().sum(2).mean((1, 2))
    return power / frame.noise_variance.mean(1) / 10


def load(estimate, frame):
    return frame.active.sum(1) + torch.linspace(-0.1, 0.1, len(frame.active))


def test_it_agrees_with_a_full_grid_on_a_third_of_its_trials(simulated):
    keywords = QUICK | {"trials": 64, "seed": 1}
    target = {"p_miss": 0.25}
    found = ua.required("slots", Matched(), target=target, between=[2, 50], step=2, **keywords)
    used = len(simulated)
    grid = ua.sweep(Matched(), slots=range(2, 51, 2), **keywords).rows
    assert found.value == next(row["slots"] for row in grid if row["p_miss"] <= 0.25)
    assert 2 < found.low <= found.value <= found.high < 50
    assert found.rows[0]["trials"] == used <= sum(row["trials"] for row in grid) / 3
    busiest = max(found.results.rows, key=lambda row: row["trials"])
    assert abs(busiest["slots"] - found.value) <= 8


def test_its_interval_covers_the_truth():
    """A frame succeeds with a chance that is 0.9 between the places 32 and 33."""
    covered, widths = 0, []
    for seed in range(300):
        draws, search = np.random.default_rng(seed).random(300), Search(60, 300, smooth=True)
        while step := search.next():
            place, trials = step
            hits = int((draws[:trials] < expit((place - 32.5) / 3 + math.log(9))).sum())
            reading = Reading(hits / trials, *binomial_interval(hits, trials), 0.9)
            search.add(place, trials, [reading.negated()])
        failing, meeting = search.bounds()
        assert failing < search.answer() <= meeting
        covered += failing < 32.5 < meeting
        widths.append(meeting - failing)
    assert covered >= 270
    assert np.median(widths) <= 6


def test_the_snr_agrees_with_a_closed_form():
    keywords = QUICK | {"slots": 4, "trials": 40, "metrics": [quiet]}
    target = {"quiet": {"at_least": 10**0.234}}
    found = ua.required("snr_db", Matched(), target=target, between=[0, 20], **keywords)
    assert found.low < 12.34 < found.high < found.low + 2
    assert found.value == pytest.approx(12.34, abs=0.5)


def test_a_curve_of_the_most_users_for_several_limits():
    target = {"load": 5.5, "quiet": {"at_least": 0.5}}
    keywords = QUICK | {"system": SYSTEM | {"snr_db": [0, 10, 20]}, "slots": 4, "trials": 20}
    found = ua.required(
        "active", Matched(), target=target, between=[1, 12], metrics=[load, quiet], **keywords
    )
    assert [row["snr_db"] for row in found.rows] == [0, 10, 20]
    assert math.isnan(found.value[0])
    assert found.value[1:] == found.low[1:] == found.high[1:] == [5, 5]
    assert "not met" in str(found)
    assert r"$5$ {\scriptsize $[5, 5]$}" in found.latex()
    (axes,) = found.plot().axes
    assert axes.lines[0].get_xydata()[1:].tolist() == [[10, 5], [20, 5]]
    assert "Not met: Matched, 0 dB" in axes.texts[0].get_text()


def test_the_ends_of_the_range_are_named(capsys):
    keywords = QUICK | {"between": [4, 6], "trials": 20}
    with pytest.raises(ua.InputError, match=r"somp cannot meet nmse_db <= -60 .* at 6, nmse_db is"):
        ua.required("slots", "somp", target={"nmse_db": -60}, **keywords)
    found = ua.required("slots", "oracle_ls", target={"success_rate": 0.99}, **keywords)
    assert (found.value, found.low, found.high) == (4, 1, math.inf)
    printed = capsys.readouterr().out
    assert "already meets success_rate >= 0.99 at slots=4" in printed
    assert "Raise trials" in printed


def test_the_shell_resumes_a_search_and_its_config_repeats_it(
    evaluate, refusal, simulated, tmp_path
):
    keywords = QUICK | {"between": [3, 10], "trials": 10, "output_dir": "run"}
    found = ua.required("slots", "somp", target={"p_miss_at_0.1": 0.2}, **keywords)
    used = len(simulated)
    keys = [f"system.{name}={value}" for name, value in SYSTEM.items()]
    keys += ["scheme=somp", "channel=rayleigh", "plots=false", "trials=10", "between=[3,10]"]
    search = "required=slots", "target.p_miss_at_0.1=0.2"
    assert str(found) in evaluate(*keys, *search, "output_dir=run")
    assert str(found) in evaluate("--config-name=run/config.yaml")
    assert len(simulated) == used == sum(row["trials"] for row in ua.read_results("run").rows)
    assert read_rows(tmp_path / "run" / "required.csv") == as_text(
        [found.rows[0] | {"format_version": 1}]
    )
    assert "without required=AXIS" in refusal(evaluate, *keys)
    assert "looks for slots" in refusal(evaluate, *keys, *search, "slots=8")


@pytest.mark.parametrize(
    ("axis", "keywords", "complaint"),
    [
        ("slot", {}, "did you mean 'slots'"),
        ("slots", {"target": 0.05}, "name a column"),
        ("slots", {"target": {"pmiss": 0.05}}, "did you mean 'p_miss'"),
        ("slots", {"target": {"p_miss_at_1e-6": 0.05}, "trials": 5}, "needs at least trials="),
        ("slots", {"between": 30}, "two ends"),
        ("slots", {"between": [0, 9]}, "slots"),
        ("slots", {"step": 0.5}, "whole numbers"),
        ("slots", {"slots": 8}, "looks for slots"),
        ("slots", {"until": {"erroneous_frames": 9}}, "leave out until"),
        ("active", {"between": [2, 30]}, "exceeds system.users"),
    ],
)
def test_mistakes(axis, keywords, complaint):
    with pytest.raises(ua.InputError, match=complaint):
        ua.required(axis, "somp", **QUICK | {"target": {"pe": 0.1}, "between": [3, 9]} | keywords)
