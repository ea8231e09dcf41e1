import numpy as np
import pytest
import torch
from conftest import frames, nmse_db
from scipy.optimize import minimize

import unfolded_amp as ua
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.receivers.covariance import maximum_likelihood

GREEDY = [("somp", {"active": 6}), ("gsp", {"active": 6}), ("dsamp", {})]


@pytest.mark.parametrize(("name", "told"), GREEDY)
def test_a_greedy_method_recovers_noiseless_frames_exactly(name, told):
    frame = frames(6, 20, torch.complex128, users=80, active=6, snr_db=np.inf)
    estimate = ua.receiver(name, **told)(frame.received, frame.pilots)
    assert torch.equal(estimate.active, frame.active)
    assert nmse_db(estimate.channel, frame.channel) < -180


@pytest.mark.parametrize(("name", "told"), GREEDY)
def test_a_greedy_method_gives_a_result_with_fewer_slots_than_users(name, told):
    frame = frames(3, 4, active=6)
    estimate = ua.receiver(name, **told)(frame.received, frame.pilots)
    assert estimate.channel.isfinite().all()
    assert estimate.active.any(-1).all()


def test_dsamp_finds_how_many_are_active_in_each_noisy_frame():
    parts = [frames(2, 24, active=active) for active in (2, 9)]
    received, pilots, _, active, _ = map(torch.cat, zip(*parts, strict=True))
    assert torch.equal(ua.receiver("dsamp")(received, pilots).active, active)


def test_a_baseline_that_is_not_told_says_so():
    with pytest.raises(ua.InputError, match="somp must be told"):
        ua.receiver("somp")(*frames()[:2])
    with pytest.raises(ua.InputError, match="needs the truth"):
        ua.receiver("oracle_ls")(*frames()[:2])


def test_oracle_ls_agrees_with_its_closed_form():
    frame = frames(300, 14, active=6)
    estimate = ua.receiver("oracle_ls")(frame.received, frame.pilots, frame)
    expected = 6 / 40 * float(frame.noise_variance.mean()) / (14 - 6)
    assert power(estimate.channel - frame.channel).mean() == pytest.approx(expected, rel=0.03)


def test_oracle_mmse_is_the_ridge_solution_in_each_bin():
    frame = frames(1, 3, torch.complex128, channel=ua.OneRing(), snr_db=10)
    estimate = to_angular(ua.receiver("oracle_mmse")(frame.received, frame.pilots, frame).channel)
    users, p, m = frame.active[0], 1, 5
    s, r = frame.pilots[0, p][:, users], to_angular(frame.received)[0, p, :, m]
    variance = power(to_angular(frame.channel))[0, :, users, m].mean(0)
    ridge = torch.linalg.solve(
        s.mH @ s + torch.diag(frame.noise_variance[0, p] / variance), s.mH @ r
    )
    assert torch.allclose(estimate[0, p, users, m], ridge)


def test_coordinate_descent_reaches_the_maximum_of_the_likelihood(monkeypatch):
    monkeypatch.setattr(
        "unfolded_amp.inference.covariance.SOAKED_ENTRIES", 0
    )  # leaves the noise's bias in
    frame = frames(1, 5, torch.complex128, users=8, active=3, subcarriers=3, snr_db=10)
    y, s = frame.received[0].numpy() / 3, frame.pilots[0].numpy()

    def cost(values):
        covariance = (s * values[:-1]) @ s.conj().mT + values[-1] * np.eye(5)
        fit = (y.conj() * np.linalg.solve(covariance, y)).real.sum() / 16
        return np.linalg.slogdet(covariance)[1].sum() + fit

    best = minimize(cost, np.full(9, 0.3), bounds=[(1e-9, None)] * 9, tol=1e-12)
    powers, noise, _, _ = maximum_likelihood(torch.tensor(y), torch.tensor(s), 200, 1e-8)
    assert [*powers.tolist(), float(noise)] == pytest.approx(best.x, abs=1e-4)


def test_covariance_detects_more_users_than_slots():
    rich = ua.OneRing(min_spread_deg=180, max_spread_deg=180, min_paths=40)
    frame = frames(2, 12, channel=rich, users=100, active=16, antennas=64, subcarriers=4)
    estimate = ua.receiver("covariance")(*frame[:2])
    assert estimate.score[frame.active].min() > estimate.score[~frame.active].max()
    assert estimate.active[frame.active].all()
    assert estimate.active[~frame.active].float().mean() < 0.012  # twice 2.5 standard errors' tail


@pytest.mark.parametrize("name", ["spatial", "turbo", "adaptive"])
def test_the_remaining_subcarriers_are_estimated_for_the_detected_users(name):
    frame = frames(2, 20, subcarriers=64)
    estimate = ua.receiver(name, detect_on=2)(frame.received, frame.pilots)
    on_two = ua.receiver(name)(frame.received[:, [31, 63]], frame.pilots[:, [31, 63]])
    assert torch.equal(estimate.active, frame.active)
    assert torch.equal(estimate.channel[:, [31, 63]], on_two.channel)
    assert nmse_db(estimate.channel, frame.channel) < -30
