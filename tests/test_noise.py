"""The screens that keep noise from being reported as users."""

import numpy as np
import pytest
import torch
from conftest import frames, nmse_db

import unfolded_amp as ua
from unfolded_amp.inference.screens import explained_by, fit_powers, only_noise, powers_above_noise
from unfolded_amp.numerics.signals import normalise, power

SIZE = {"users": 60, "active": 5, "channel": ua.OneRingGrid()}


def unit_frames(trials, slots, **system):
    return (normalise(each)[0] for each in frames(trials, slots, **SIZE | system)[:2])


def fit(received, pilots):
    return fit_powers(received, pilots, power(pilots.mH @ received).mean(-1).sum(1))


def test_only_noise_is_muted():
    def muted(**system):
        return only_noise(*unit_frames(60, 24, **system)).float().mean()

    assert muted(active=0) > 0.95
    assert muted(active=1, snr_db=-10) == muted(active=60) == muted(active=20, snr_db=5) == 0


def test_the_fit_is_least_squares_on_the_covariances():
    received, pilots = unit_frames(1, 6, users=9, dtype=torch.complex128, snr_db=0)
    y, s = received[0].numpy(), pilots[0].numpy()
    outer = np.einsum("pgk,phk->pghk", s, s.conj()).reshape(-1, 9)
    design = np.column_stack([outer, np.tile(np.eye(6).ravel(), 2)])
    sample = np.einsum("pgm,phm->pgh", y, y.conj()).ravel() / 16
    assert fit(received, pilots)[0] == pytest.approx(np.linalg.lstsq(design, sample)[0], abs=2e-4)


@pytest.mark.parametrize(
    "system", [{}, {"active": 60}, {"pilots": "identical"}, {"antennas": 1}, {"power_control": 0}]
)
def test_the_noises_standard_error_is_honest_at_any_load(system):
    received, pilots = unit_frames(200, 12, snr_db=np.inf, **system)
    fits = map(fit, received.split(1), pilots.split(1))
    scores = torch.stack([values[-1] / errors[-1] for values, errors in fits])
    assert abs(scores.mean()) < 0.3
    assert 0.5 < scores.std() < 1.2
    assert powers_above_noise(received, pilots).isinf().all()


def test_a_noisy_frame_says_so_and_a_clean_one_beside_it_is_untouched():
    noisy, clean = (frames(1, 24, **SIZE | {"users": 100}, snr_db=snr) for snr in (-3, 30))
    both = [torch.cat(parts) for parts in zip(noisy[:2], clean[:2], strict=True)]
    screened, raw = (ua.receiver("spatial", mute_noise=choice)(*both) for choice in (True, False))
    assert screened.status.tolist() == [ua.Status.MOSTLY_NOISE, raw.status[1]]
    assert torch.equal(screened.channel[1], raw.channel[1])
    assert (
        nmse_db(screened.channel[:1], noisy.channel) < nmse_db(raw.channel[:1], noisy.channel) - 3
    )


@pytest.mark.parametrize("antennas", [1, 16])
def test_a_frame_is_explained_by_all_its_users_and_by_no_fewer(antennas):
    frame = frames(20, 24, **SIZE, antennas=antennas)
    for active, *heard in zip(frame.active, *(each.split(1) for each in frame[:2]), strict=True):
        assert explained_by(active, *heard)
        assert not explained_by(active.index_fill(0, active.nonzero()[0], False), *heard)


def test_learned_turbo_takes_no_noise_for_users_even_unscreened():
    frame = frames(
        2, 20, users=500, active=50, antennas=64, subcarriers=8, snr_db=10, channel=ua.OneRingGrid()
    )
    estimate = ua.receiver("learned_turbo", detector="belief", mute_noise=False).run_on(frame)
    assert (estimate.active != frame.active).sum() <= 3


def test_turbo_admits_nobody_once_it_has_found_everyone():
    frame = frames(4, 24, **SIZE, snr_db=10)
    screened, raw = (
        ua.receiver("turbo", detector="belief", mute_noise=each).run_on(frame)
        for each in (True, False)
    )
    assert torch.equal(screened.active, frame.active)
    assert (raw.active != frame.active).sum() > 20


def test_a_scheme_that_is_told_of_the_noise_is_not_screened_for_it():
    frame = frames(1, 24, **SIZE, snr_db=-3)
    known = {"sparsity": 0.1, "variance": 11, "noise_variance": 110}
    for name, told in (
        (1, {"initial_snr_db": -3}),
        (1, {"prior": known}),
        ("dsamp", {"snr_db": -3}),
    ):
        assert ua.receiver(name)(*frame[:2]).status == ua.Status.MOSTLY_NOISE
        assert ua.receiver(name, **told)(*frame[:2]).status != ua.Status.MOSTLY_NOISE


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("jammed", [np.s_[:, 0], np.s_[..., 0]], ids=["subcarrier", "antenna"])
def test_one_jammed_part_does_not_spoil_the_rest(jammed):
    frame = frames(2, 24, **SIZE, subcarriers=8)
    part = frame.received[jammed]
    part += 8 * frame.received.std() * gaussian(*part.shape)
    estimate = ua.receiver("spatial")(*frame[:2])
    assert nmse_db(estimate.channel[:, 1:, :, 1:], frame.channel[:, 1:, :, 1:]) < -30


def test_pilots_that_differ_by_a_phase_do_not_pass_for_more_evidence():
    frame = frames(100, 12, users=60, active=3, antennas=4, subcarriers=1)
    phases = gaussian(16, 1, 1).sgn()
    received, pilots = (normalise(each * phases)[0] for each in frame[:2])
    assert powers_above_noise(received, pilots).isinf().all()


def test_many_faint_users_on_orthogonal_pilots_are_not_noise():
    pilots, channel = torch.fft.fft(torch.eye(32)).expand(1, 2, 32, 32), gaussian(1, 2, 32, 16)
    channel[:, :, 2:] *= 0.01
    assert not explained_by(torch.arange(32) < 2, pilots @ channel, pilots)
