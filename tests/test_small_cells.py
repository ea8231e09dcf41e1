"""The sampler of the users' activity, and what `ep` gains by it."""

import itertools

import numpy as np
import pytest

import unfolded_amp as ua
from unfolded_amp.kernels.gibbs import sweep


def test_the_sampler_agrees_with_a_sum_over_all_hypotheses():
    random, antennas, noise = np.random.default_rng(0), 3, 0.5
    pilots, received = (
        random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5 for shape in ((4, 3), (3, antennas))
    )
    levels, prior = np.array([0, 0.3, 1.5]), np.array([0.6, 0.2, 0.2])

    def covariance(places):
        return pilots.T * levels[places] @ pilots.conj() + noise * np.eye(3)

    def weight(places):
        sigma = covariance(places)
        misfit = np.vdot(received, np.linalg.solve(sigma, received)).real
        return prior[places].prod() * np.exp(-misfit) / np.linalg.det(sigma).real ** antennas

    hypotheses = np.array(list(itertools.product(range(3), repeat=4)))
    exact = np.average(hypotheses == 0, 0, list(map(weight, hypotheses)))
    places, inverse = np.zeros(4, np.int64), np.eye(3, dtype=complex)[None] / noise
    given = pilots[:, None].copy(), received.T[None].copy(), inverse, places, levels, np.log(prior)
    sampled = np.mean([sweep(*given, antennas, random.random(4)) for _ in range(5000)], 0)
    np.testing.assert_allclose(sampled, exact, atol=0.01)
    np.testing.assert_allclose(inverse[0], np.linalg.inv(covariance(places)), atol=1e-9)


@pytest.mark.parametrize(("antennas", "slots", "snr_db"), [(8, 24, -4), (32, 16, -8)])
def test_ep_does_not_take_noise_for_faint_users(antennas, slots, snr_db):
    system = ua.System(
        users=100, active=10, antennas=antennas, subcarriers=1, fixed_noise=True, snr_db=snr_db
    )
    frame = ua.Simulator(system, ua.channel("rayleigh"), seed=2).frames(range(6), slots)
    ep, covariance = (
        ua.receiver(name)(frame.received, frame.pilots) for name in ("ep", "covariance")
    )
    assert (ep.active != frame.active).sum() <= (covariance.active != frame.active).sum() + 2
    assert ep.noise_variance.mean() == pytest.approx(1, abs=0.15)
