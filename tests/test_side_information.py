"""Gains and the noise variance, and the receivers that use them."""

import numpy as np
import pytest
import torch
from conftest import SMALL, SYSTEM, frames, nmse_db

import unfolded_amp as ua
from unfolded_amp.numerics.threshold import fitted_threshold

BOTH = ("gains", "noise_variance")


def told_frames(trials=2, slots=12, **system):
    system = ua.System(**SYSTEM | {"power_spread_db": 20, "fixed_noise": True} | system)
    simulator = ua.Simulator(system, ua.channel("rayleigh"))
    frame = simulator.frames(range(trials), slots)
    return frame, simulator.side_information(range(trials), frame, BOTH)


@pytest.mark.parametrize("name", ["ep", "mmv_amp"])
def test_what_is_told_is_in_the_callers_units_and_any_form(name):
    frame, told = told_frames()
    receiver = ua.receiver(name)
    plain = receiver.run_on(frame, **told)
    gains = told["gains"][..., 0].numpy() * 1e-14 / 9
    scaled = receiver(frame.received * 1e-7, frame.pilots * 3, gains=gains, noise_variance=1e-14)
    assert torch.equal(scaled.active, frame.active)
    assert nmse_db(scaled.channel * 3e7, plain.channel) < -50


def test_ep_makes_fewer_errors_when_it_is_told_the_gains():
    frame, told = told_frames(16, 14, users=120, active=14, antennas=4, subcarriers=1, snr_db=25)
    errors = [
        (ua.receiver("ep").run_on(frame, **t).active != frame.active).sum() for t in (told, {})
    ]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize(
    ("name", "told", "complaint"),
    [
        ("turbo", {"gains": np.ones(40)}, "turbo cannot use gains"),
        ("spatial", {"noise_variance": 1.0}, "cannot use noise_variance"),
        ("covariance", {"gains": np.ones(40)}, "cannot use gains"),
        ("mmv_amp", {}, "must be told the gains"),
        ("ep", {"gains": np.ones(39)}, "K = 40"),
        ("ep", {"gains": -np.ones(40)}, "not in dB"),
        ("ep", {"gains": np.zeros(40)}, "all zero"),
        ("ep", {"gains": np.full(40, np.nan)}, "gains"),
        ("ep", {"gains": np.ones((40, 2))}, "for 2 sites"),
        ("ep", {"noise_variance": np.ones(7)}, "P = 2"),
    ],
)
def test_what_cannot_be_used_is_refused(name, told, complaint):
    with pytest.raises(ua.InputError, match=complaint):
        ua.receiver(name)(*frames()[:2], **told)


def test_a_sweep_tells_only_when_asked_and_records_it():
    seen = []

    class Listening(ua.Receiver):
        def estimate(self, received, pilots, gains=None):
            seen.append(gains)
            return ua.receiver("covariance")(received, pilots)

    run = {"system": SYSTEM | {"power_spread_db": 20}, "slots": 12, "trials": 1}
    assert [row["told"] for row in ua.sweep(Listening(), **run).rows] == ["nothing"]
    assert seen == [None]
    rows = ua.sweep([Listening(), "somp", "ep"], gains=True, noise_variance=True, **run).rows
    assert [row["told"] for row in rows] == ["gains", "active", "gains + noise_variance"]
    true = ua.Simulator(ua.System(**run["system"])).gains([0])
    assert torch.allclose(seen[1][..., 0], true)


def test_a_captures_gains_are_told_when_asked(evaluate):
    evaluate("scenario=near_far", *SMALL, "slots=12", "trials=1", "export=frame.mat")
    assert "add gains=true" in evaluate("input=frame.mat", "scheme=ep")
    printed = evaluate("input=frame.mat", "scheme=ep", "gains=true")
    assert "Told ep the gains from gains" in printed
    assert "0 missed, 0 false alarms" in printed


def test_mmv_amp_reaches_the_mmse_of_a_known_support():
    frame, told = told_frames(2, 60, users=400, active=20, antennas=8, subcarriers=1)
    estimate = ua.receiver("mmv_amp").run_on(frame, **told)
    variance = (told["gains"] * frame.active[..., None])[:, None]
    covariance = frame.pilots @ (variance * frame.pilots.mH) + torch.eye(60)
    best = variance * frame.pilots.mH @ torch.linalg.solve(covariance, frame.received)
    assert torch.equal(estimate.active, frame.active)
    assert nmse_db(estimate.channel, frame.channel) < nmse_db(best, frame.channel) + 0.2


@pytest.mark.parametrize(("scale", "senders", "low", "high"), [(0.8, 4, 2, 3.2), (2, 300, 7, 100)])
def test_the_fitted_threshold_falls_between_the_two_groups(scale, senders, low, high):
    random = np.random.default_rng(0)
    scores = np.concatenate(
        [scale * np.abs(random.normal(size=400)), senders * random.lognormal(0, 0.2, 100)]
    )
    assert low < fitted_threshold(scores, samples=100) < high


def test_covariance_obeys_a_dynamic_range_that_is_set():
    frame, told = told_frames(4, 16, snr_db=50, power_spread_db=50)
    assert torch.equal(ua.receiver("covariance").run_on(frame).active, frame.active)
    found = ua.receiver("covariance", dynamic_range_db=17).run_on(frame).active
    gains = told["gains"][..., 0] * frame.active
    below_db = -10 * (gains / gains.amax(-1, keepdim=True)).log10()
    assert found[below_db < 14].all()
    assert (frame.active & (below_db > 23)).any()
    assert not found[below_db > 23].any()


def test_gains_by_site_keep_every_antenna_in_its_place():
    frame, told = told_frames(1, 24, antennas=24, array={"sites": 2}, power_spread_db=0)
    signal = frame.pilots @ frame.channel
    frame.received[..., 12:] -= signal[..., 12:]  # this site hears only noise
    frame.channel[..., 12:], told["gains"][..., 1] = 0, 1e-6
    estimate = ua.receiver("mmv_amp").run_on(frame, **told)
    assert torch.equal(estimate.active, frame.active)
    assert nmse_db(estimate.channel, frame.channel) < -30


def test_a_shape_with_two_readings_is_refused():
    with pytest.raises(ua.InputError, match="could be by either"):
        ua.receiver("covariance")(*frames(2)[:2], noise_variance=np.array([0.1, 0.2]))


def test_over_a_fixed_noise_a_baseline_is_told_the_snr_of_the_sum():
    system = SYSTEM | {"active": 10, "fixed_noise": True, "snr_db": 5}
    assert ua.Simulator(ua.System(**system)).total_snr_db == pytest.approx(15)
    schemes = ["dsamp", ua.receiver("dsamp", snr_db=15)]
    told, given = ua.sweep(schemes, system=system, slots=20, trials=2).rows
    assert told["mse"] == pytest.approx(given["mse"])


def test_a_subclass_that_draws_for_itself_has_its_own_gains_on_any_array():
    class Flat(ua.OneRing):
        def draw(self, random, users, antennas, subcarriers):
            return np.full((subcarriers, users, antennas), 3 + 0j)

    simulator = ua.Simulator(ua.System(**SYSTEM, array={"rows": 2}), Flat())
    assert simulator.frames([0], 1).channel.abs().max() == 3
    assert simulator.gains([0]).numpy() == pytest.approx(9)


def test_a_bank_that_keeps_its_powers_has_no_gains_to_tell(tmp_path):
    np.save(tmp_path / "bank.npy", np.random.default_rng(0).normal(size=(30, 32)).view(complex))
    bank = ua.channel("file", path=str(tmp_path / "bank.npy"), normalise=False)
    with pytest.raises(ua.InputError, match="gains are not known"):
        ua.sweep("mmv_amp", channel=bank, system=SYSTEM, slots=8, trials=1)
