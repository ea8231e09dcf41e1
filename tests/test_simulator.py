import numpy as np
import pytest
import torch
from conftest import frames

import unfolded_amp as ua
from unfolded_amp.numerics.signals import power, to_angular
from unfolded_amp.simulation.channels import pilot_frequencies
from unfolded_amp.simulation.simulator import Split

SYSTEM = ua.System(users=60, active=6, antennas=32, subcarriers=4)


def test_a_trial_depends_on_neither_the_batch_nor_the_slots():
    simulator = ua.Simulator(SYSTEM, seed=3)
    long, short = simulator.frames([5, 2, 7], 19), simulator.frames([2], 6)
    assert torch.equal(long.received[1, :, :6], short.received[0])
    assert torch.equal(long.pilots[1, :, :6], short.pilots[0])
    assert torch.equal(long.channel[1], short.channel[0])


def test_seeds_splits_and_trials_all_differ():
    draws = {
        complex(ua.Simulator(SYSTEM, seed=seed, split=split).frames([trial], 1).received.sum())
        for seed in range(3)
        for split in Split
        for trial in range(3)
    }
    assert len(draws) == 27


@pytest.mark.parametrize("snr_db", [-5, 30])
def test_the_noise_has_the_asked_level(snr_db):
    frame = frames(8, 300, torch.complex128, snr_db=snr_db)
    signal = frame.pilots @ frame.channel
    noise = power(frame.received - signal).mean((-2, -1))
    assert torch.allclose(noise, frame.noise_variance, rtol=0.06)
    measured = 10 * (power(signal).mean((-2, -1)) / noise).mean().log10()
    assert measured == pytest.approx(snr_db, abs=0.2)


def test_the_grid_channel_fills_consecutive_bins_on_all_subcarriers():
    frame = ua.Simulator(SYSTEM).frames(range(60), 1, torch.complex128)
    assert (frame.active.sum(-1) == 6).all()
    users = frame.channel.transpose(1, 2)
    assert (users[~frame.active] == 0).all()
    support = to_angular(users[frame.active]).abs() > 1e-9
    assert (support == support[:, :1]).all()
    assert set(support[:, 0].sum(-1).tolist()) == set(range(8, 15))
    assert ((support & ~support.roll(1, -1)).sum(-1) == 1).all()
    assert power(users[frame.active]).mean() == pytest.approx(11, rel=0.05)


def test_one_ring_keeps_to_its_angular_spread():
    model = ua.OneRing(sector_deg=0, min_spread_deg=20, max_spread_deg=20)
    bins = power(to_angular(torch.from_numpy(model.draw(np.random.default_rng(0), 300, 128, 2))))
    inside = torch.fft.fftfreq(128).abs() <= np.sin(np.radians(10)) / 2 + 1 / 128
    assert 0.97 < bins[..., inside].sum() / bins.sum() < 0.9999
    assert bins.mean() == pytest.approx(24, rel=0.08)


def test_pilot_frequencies_follow_equation_3():
    expected = [-0.5 + (p * 2048 / 4 - 1) / 2048 for p in (1, 2, 3, 4)]
    assert pilot_frequencies(4) == pytest.approx(expected)


def test_pilots_are_distinct_or_identical():
    distinct, identical = frames().pilots[0], frames(pilots="identical").pilots[0]
    assert torch.equal(identical[0], identical[1])
    assert (distinct[0] != distinct[1]).all()
    assert power(distinct).mean() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("control", [0, 0.5])
def test_path_loss_follows_the_law_over_a_disc(control):
    size = {"users": 4000, "active": 4000, "antennas": 1, "subcarriers": 1, "slots": 1}
    gain = power(frames(**size, power_control=control).channel / frames(**size).channel).flatten()
    # Half the users lie within 1/√2 of the radius.
    median_over_edge = 10 * (gain.median() / gain.min()).log10()
    assert median_over_edge == pytest.approx((1 - control) * 37.6 * np.log10(2**0.5), abs=0.3)
    assert gain.mean() == pytest.approx(1, rel=1e-4)
