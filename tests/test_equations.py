"""The manual's equations, typed in afresh, give what the package gives."""

import numpy as np
import pytest
import torch
from scipy.special import expit, logit
from scipy.stats import norm

import unfolded_amp as ua

SIZE = {"users": 40, "active": 5, "antennas": 16, "subcarriers": 2, "snr_db": 15}


def power(values):
    return np.abs(values) ** 2


def dft(antennas):
    index = np.arange(antennas)
    return np.exp(2j * np.pi * np.outer(index, index) / antennas) / antennas**0.5


def drawn(slots, **system):
    simulator = ua.Simulator(ua.System(**SIZE | system), seed=3)
    frame = simulator.frames([0], slots, torch.complex128)
    return frame, simulator.gains([0]), [each[0].numpy() for each in frame]


def test_the_metrics():
    system = SIZE | {"activity": 0.05, "power_spread_db": 10, "array": {"sites": 2}}
    receiver, trials = ua.receiver("somp", active=3), 24
    (row,) = ua.sweep(receiver, system=system, slots=5, trials=trials, seed=2, progress=False).rows
    frame = ua.Simulator(ua.System(**system), seed=2).frames(range(trials), 5)
    estimate = receiver(frame.received, frame.pilots)
    active, found = frame.active.numpy(), estimate.active.numpy()
    error, energy = power((estimate.channel - frame.channel).numpy()), power(frame.channel.numpy())
    wrong, busy = active != found, active.any(1)
    home = np.equal.outer(np.arange(40) // 20, np.arange(16) // 8)
    assert wrong[active].any()
    assert not busy.all()

    def ratios(weight, axes, kept):
        return (weight * error).sum(axes)[kept] / (weight * energy).sum(axes)[kept]

    expected = {
        "errors": wrong.sum(),
        "pe": wrong.mean(),
        "p_miss": wrong[active].mean(),
        "p_false_alarm": wrong[~active].mean(),
        "erroneous_frames": wrong.any(1).sum(),
        "success_rate": 1 - wrong.any(1).mean(),
        "mse": error.mean(),
        "nmse_db": error.sum() / energy.sum(),
        "median_nmse_db": np.median(ratios(1, (1, 2, 3), busy)),
        "user_nmse_db": ratios(1, (1, 3), active).mean(),
        "home_nmse_db": ratios(home, (1, 2, 3), busy).mean(),
        "mean_iterations": estimate.iterations.numpy().mean(),
    }
    for name, value in expected.items():
        value = 10 * np.log10(value) if name.endswith("_db") else value
        assert row[name] == pytest.approx(value, rel=1e-4), name


def test_both_conventions_of_the_snr():
    _, gains, (_, _, x, active, noise) = drawn(4, power_spread_db=10)
    assert noise == pytest.approx(power(x).sum((1, 2)) / (16 * 10**1.5))
    assert gains[0, active].mean().item() == pytest.approx(11)
    _, gains, (*_, noise) = drawn(4, fixed_noise=True, power_control=0, nearest_km=0.99999)
    assert noise == pytest.approx(1)
    assert gains.numpy() == pytest.approx(10**1.5, rel=1e-3)


@pytest.mark.parametrize("scheme", ["spatial", "angular"])
def test_gmmv_amp(scheme):
    frame, _, (y, s, *_) = drawn(slots := 12)
    basis = dft(16) if scheme == "angular" else np.eye(16)
    y, rho, c = y @ basis, 0.3, np.linspace(1e-3, 10, 10_000)
    tail = (1 + c**2) * norm.cdf(-c) - c * norm.pdf(c)
    gamma = ((slots / 40 - 2 * tail) / (1 + c**2 - 2 * tail)).max()
    noise = power(y).mean(1, keepdims=True) / 101
    tau = 100 * slots * noise / power(s).sum((1, 2), keepdims=True)
    mu, x, v, z, big_v = 0, np.zeros((2, 40, 16)), tau.repeat(40, 1), y, power(y).mean() / 550

    def neighbours(values):
        padded = np.pad(values, ((1, 1), (0, 0), (1, 1)))
        along, across = padded[1:-1], padded[..., 1:-1]
        return along[..., :-2] + along[..., 2:] + across[:-2] + across[2:]

    for _ in range(6):
        before, big_v = big_v, rho * big_v + (1 - rho) * power(s) @ v
        z = rho * z + (1 - rho) * (s @ x - big_v * (y - z) / (noise + before))
        d = 1 / (power(s).swapaxes(1, 2) @ (1 / (noise + big_v)))
        c = x + d * (s.conj().swapaxes(1, 2) @ ((y - z) / (noise + big_v)))
        a, b = (tau * c + mu * d) / (tau + d), tau * d / (tau + d)
        llr = np.log(d / (tau + d)) + power(c) / d - power(c - mu) / (tau + d)
        pi = expit(logit(gamma) + llr / 2)
        x, v = pi * a, pi * (b + (1 - pi) * power(a))
        mu = np.average(a, 1, pi, keepdims=True)
        tau = np.average(power(a - mu) + b, 1, pi, keepdims=True)
        share = noise / (noise + big_v)
        noise = (share**2 * power(y - z) + share * big_v).mean(1, keepdims=True)
        gamma = pi.mean((0, 2), keepdims=True)
        if scheme == "angular":
            gamma = neighbours(pi) / neighbours(np.ones_like(pi))
    estimate = ua.receiver(scheme, iterations=6)(frame.received, frame.pilots)
    np.testing.assert_allclose(estimate.channel[0], x @ basis.conj().T, atol=1e-5)


def test_amp_with_the_vector_denoiser():
    frame, gains, (y, s, *_) = drawn(slots := 12, power_spread_db=10)
    lengths = np.linalg.norm(s, axis=1)[..., None]
    s, beta = s / lengths.swapaxes(1, 2), gains[0].numpy()[:, None] * lengths**2
    x, residual, activity = 0, y, 0.1
    for _ in range(4):
        c, tau = x + s.conj().swapaxes(1, 2) @ residual, power(residual).mean((1, 2), keepdims=True)
        g = beta / (beta + tau)
        e = g * power(c).mean(2, keepdims=True) / tau
        pi = expit(logit(activity) + 16 * (e + np.log(1 - g)).sum(0))
        found = pi * g * c
        slope = (pi * g * (1 + (1 - pi) * e)).sum(1, keepdims=True) / slots
        residual = 0.6 * residual + 0.4 * (y - s @ found + slope * residual)
        x, activity = 0.6 * x + 0.4 * found, (pi.sum() + 0.5) / 41
    estimate = ua.receiver("mmv_amp", iterations=4)(frame.received, frame.pilots, gains=gains)
    np.testing.assert_allclose(estimate.channel[0], found / lengths, atol=1e-6)
