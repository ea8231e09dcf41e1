"""The Gaussian step over angle and delay, and the oracle that rests on it."""

import numpy as np
import pytest
import torch
from conftest import frames, nmse_db
from hypothesis import given
from hypothesis import strategies as st

import unfolded_amp as ua
from unfolded_amp.inference import gaussian
from unfolded_amp.inference.delays import WIDEST, Delays
from unfolded_amp.inference.ep.wide.extra import on_other_subcarriers
from unfolded_amp.inference.ep.wide.paths import path_powers


def atoms(offsets, size):
    return torch.exp(-2j * torch.pi * torch.outer(offsets.double(), torch.arange(size)) / size)


@pytest.mark.parametrize(
    ("indices", "most"),
    [([0, 1, 2, 3, 4], 5), ([0, 1, 2, 3, 4], 3), ([9, -6, 0, 3, 18], 5)],
    ids=["whole", "split", "scattered"],
)
@pytest.mark.parametrize("bins", [1, 3])
def test_the_step_matches_brute_force(monkeypatch, indices, most, bins):
    monkeypatch.setattr(gaussian, "JITTER", 0)
    frame = frames(1, 2, torch.complex128, users=7, antennas=6, subcarriers=5)
    received, pilots = frame.received[0], frame.pilots[0]
    delays = Delays.over(torch.tensor(indices), most)
    variance = torch.from_numpy(np.random.default_rng(0).random((7, 2, bins * delays.size)))
    solved = gaussian.posterior(received, pilots, variance, variance.new_tensor([0.7, 0.3]), delays)

    last = slice(-delays.size, None)  # the atoms of the last antenna's cell
    v = variance[:, 1, last].flatten()
    for row, band in enumerate(delays.bands):
        own = (torch.tensor(indices)[band.positions] - min(indices)) // delays.step
        columns = (
            pilots[band.positions, :, :, None] * atoms(own - own[0], delays.size)[:, None, None]
        )
        s, r = columns.flatten(2).flatten(0, 1), received[band.positions, :, -1].flatten()
        covariance = torch.linalg.inv(s.mH @ s / 0.3 + torch.diag(1 / v))
        u = solved.correlation[row, :, 1, last, -1].flatten()
        q = solved.sensitivity[row, :, 1, last].flatten()
        assert torch.allclose(v * u, covariance @ s.mH @ r / 0.3)
        assert torch.allclose(v * (1 - q * v), covariance.diagonal().real)


def test_even_powers_over_the_delays_are_independent_subcarriers():
    received, pilots = (each[0] for each in frames(1, 3, torch.complex128, subcarriers=7)[:2])
    variance = torch.from_numpy(np.random.default_rng(0).random((40, 1, 16)))
    delays, noise = Delays.over(torch.arange(7), 4), variance.new_tensor([0.2])
    even = variance.repeat_interleave(delays.size, -1) / delays.size
    narrow = gaussian.posterior(received, pilots, variance, noise)
    wide = gaussian.posterior(received, pilots, even, noise, delays)
    means = (wide.correlation[..., 0] * even).view(2, 40, 16, -1)
    assert torch.allclose(
        delays.synthesise(means), (narrow.correlation[..., 0] * variance)[:, :, 0]
    )
    for ours, theirs in zip(wide[2:], narrow[2:], strict=True):
        assert torch.allclose(ours, theirs)


@given(st.lists(st.integers(-400, 400), min_size=1, max_size=60, unique=True), st.integers(0, 30))
def test_the_bands_hold_every_subcarrier_once_and_keep_their_limits(indices, most):
    indices = torch.tensor(indices)
    delays = Delays.over(indices, most)
    positions = torch.cat([band.positions for band in delays.bands])
    assert sorted(positions.tolist()) == list(range(len(indices)))
    for band in delays.bands:
        own = indices[band.positions]
        assert torch.equal(own - own[0], band.offsets * delays.step)
        assert len(own) <= max(most, 1)
        assert 2 * band.offsets.max() < min(delays.size, 2 * WIDEST)


@pytest.mark.parametrize(("count", "most"), [(130, 192), (50, 7)])
def test_no_band_is_left_with_scraps(count, most):
    sizes = [len(band.offsets) for band in Delays.over(torch.arange(count), most).bands]
    assert max(sizes) - min(sizes) <= 1 < len(sizes)


def test_a_sparse_fit_finds_the_paths_of_a_known_channel():
    delays = Delays.over(torch.arange(16), 16, oversampling=8)
    amplitudes = torch.zeros(128, dtype=torch.complex128)
    amplitudes[[21, 70]] = torch.tensor([2, 1j], dtype=torch.complex128)
    channel = torch.stack([atoms(torch.arange(16), 128) @ amplitudes, torch.zeros(16)], -1)
    powers = path_powers(channel[:, None], delays)[0]
    shares = amplitudes.abs().square() / 5
    assert powers[0] == pytest.approx(shares * channel[:, 0].abs().square().mean(), abs=1e-4)
    assert not powers[1].any()


@pytest.mark.parametrize("atom", [5, 47], ids=["late", "a little early"])
def test_a_path_is_carried_between_the_teeth_of_a_comb(atom):
    delays = Delays.over(torch.arange(16) * 4 + 8, 16)
    amplitudes = torch.zeros(1, 1, 1, 48, dtype=torch.complex128)
    amplitudes[..., atom] = 1
    channel, wanted = delays.synthesise(amplitudes), [9, 12, 30, 71]
    found = on_other_subcarriers(wanted, delays, channel, amplitudes)
    turns = (atom - 48 * (atom > 40)) / 48 * (torch.tensor(wanted).double() - 8) / 4
    assert torch.allclose(found.flatten(), torch.exp(-2j * torch.pi * turns))


def test_paths_that_fill_a_combs_period_get_a_warning():
    delays = Delays.over(torch.arange(16) * 2, 16)
    amplitudes = torch.ones(1, 1, 1, 48, dtype=torch.complex128)
    with pytest.warns(ua.InputWarning, match="may be wrong between"):
        on_other_subcarriers([3], delays, delays.synthesise(amplitudes), amplitudes)


def test_on_one_subcarrier_the_two_oracles_agree():
    frame = frames(2, 4, subcarriers=1, snr_db=10)
    wide, narrow = (ua.receiver(name).run_on(frame) for name in ("oracle_wideband", "oracle_mmse"))
    assert nmse_db(wide.channel, narrow.channel) < -40


def test_the_oracle_loses_two_dimensions_of_noise_for_each_path():
    frame = frames(4, 6, users=40, active=10, subcarriers=16)
    achieved = nmse_db(ua.receiver("oracle_wideband").run_on(frame).channel, frame.channel)
    # 25 paths in 16 bins, each of 96 values at 30 dB. A path lies between two atoms.
    assert achieved == pytest.approx(-30 + 10 * np.log10(2 * 25 / 16 / 96), abs=2)
    assert achieved < nmse_db(ua.receiver("oracle_mmse").run_on(frame).channel, frame.channel) - 8
