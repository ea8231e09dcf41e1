"""The learned receivers' kernels, against the plain layers and against NumPy."""

import importlib
import math
from functools import partial

import numpy as np
import pytest
import torch
from conftest import frames, nmse_db
from hypothesis import example, given
from hypothesis import strategies as st

import unfolded_amp as ua
from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.cavity import leave_out
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.gaussian import posterior, solver
from unfolded_amp.inference.networks.elementwise import elementwise as fused_formula
from unfolded_amp.inference.networks.mixing import Alone, AlongBins, pooled
from unfolded_amp.inference.networks.plane import OverPlane, over_bins
from unfolded_amp.inference.occupied import Occupied
from unfolded_amp.kernels import inverse
from unfolded_amp.numerics.fusing import fusing
from unfolded_amp.numerics.signals import to_angular
from unfolded_amp.receivers import neural_amp
from unfolded_amp.receivers.ep import Ep, load_fused_kernels
from unfolded_amp.receivers.wideband import Wideband

PARTS = {"sites": 3, "rows": 3, "polarisations": 2}  # of an array, with the most of each


def both(function, *arguments, **keywords):
    with torch.no_grad():
        for enabled in (True, False):
            with fusing(enabled):
                yield function(*arguments, **keywords)


def normal(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@fused_formula
def every_operation(x, pair, number):
    y, size = pair[0] - pair[1] / 3, x.abs() + 1e-3
    signed = [-x * y, 2 - x, x.clamp(-1, 0.5), x.relu(), x.sign(), x.tanh(), x.lerp(y, 0.3)]
    positive = [size.sqrt(), size.rsqrt(), size.log(), (size * 1e-4).log1p(), number / size]
    return signed, positive, x.exp() + y.square(), (x / 4).sigmoid(), x.clamp_max(y)


@given(sizes=st.lists(st.integers(1, 9), min_size=1, max_size=4), last=st.integers(1, 70))
def test_a_traced_formula_equals_torchs(sizes, last):
    x, strided = 3 * normal(*sizes, last), normal(last, *sizes, seed=1).movedim(0, -1)
    pair = strided, normal(*sizes[1:], 1, seed=2, dtype=torch.float64)
    for fused, plain in zip(*both(every_operation, x, pair, 7), strict=True):
        torch.testing.assert_close(fused, plain, rtol=2e-5, atol=2e-6)


def test_a_traced_formula_passes_nan_on_and_refuses_shapes_that_do_not_fit():
    with fusing(True):
        for result in every_operation(torch.tensor([math.nan]), (1.0, 2.0), 7):
            assert result.isnan().all()
        (logs,) = fused_formula(lambda x: ([x.log(), (x - 1).log1p()],))(
            torch.tensor([-1e-3, -9.0])
        )
        assert logs.isnan().all()
        with pytest.raises(ValueError, match="do not broadcast"):
            every_operation(normal(3), (normal(4), 2.0), 7)


@pytest.mark.parametrize("bins", [1, 2, 7])
@pytest.mark.parametrize(("rows", "polarisations"), [(1, 1), (3, 1), (2, 2)])
def test_the_mixing_layers_equal_their_convolutions(bins, rows, polarisations):
    torch.manual_seed(0)
    array, count = AntennaArray(rows=rows, polarisations=polarisations), rows * polarisations * bins
    line, plane = normal(5, 2, count, 12), normal(3, 2, count, 6, 8)
    for layer, values, added, residual in (
        (Alone(12, 24), line, [normal(5, 2, 1, 24)], False),
        (Alone(12, 3), line, [], False),
        (AlongBins(12, 2, 2), line, [normal(5, 1, 1, 1)], True),
    ):
        results = both(layer.rectified, values, *added, array=array, residual=residual)
        torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)
    for axis in (1, 2, 3):
        torch.testing.assert_close(*both(pooled, plane, axis))


@given(
    layer=st.sampled_from([(8, 16, 2), (16, 16, 1), (9, 32, 2), (4, 5, 1)]),
    bins=st.integers(1, 9),
    delays=st.integers(2, 19),
    rows=st.integers(1, 3),
    readings=st.sampled_from([0, 1, 5, 9]),
    share=st.sampled_from([0.3, 1]),
)
def test_the_planes_kernels_equal_its_layers(layer, bins, delays, rows, readings, share):
    torch.manual_seed(0)
    (width, outputs, _), mask = layer, torch.rand(3, 2, rows, bins) < share
    mask[..., 0] = True
    occupied = Occupied.of(mask.flatten(2), AntennaArray(rows=rows))
    atoms = normal(len(occupied.places), delays, width)
    head = torch.nn.Linear(outputs, readings) if readings else None
    added = normal(len(atoms), outputs, seed=1), normal(3, 2, delays, outputs, seed=2)
    results = both(OverPlane(*layer).rectified, atoms, occupied, *added, head)
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(*both(over_bins, atoms, occupied))


@given(count=st.integers(1, 11), size=st.integers(1, 14))
def test_the_inverses_are_numpys(count, size):
    root = normal(count, size, size // 2 + 1, dtype=torch.complex128).numpy()
    matrices, floors = root @ root.conj().swapaxes(1, 2), np.geomspace(1e-6, 1, count)
    exact = np.linalg.inv(matrices + floors[:, None, None] * np.eye(size))
    inverse.invert(matrices, floors)
    assert (abs(matrices - exact).max((1, 2)) < 1e-7 * abs(exact).max((1, 2))).all()


@given(
    users=st.integers(1, 70),
    slots=st.integers(1, 18),
    bins=st.integers(1, 19),
    columns=st.sampled_from([1, 3]),
)
@example(users=70, slots=18, bins=19, columns=1)
@example(users=9, slots=18, bins=5, columns=1)  # in the senders' span
@example(users=9, slots=18, bins=5, columns=3)
def test_the_gaussian_step_and_its_cavity_equal_the_plain_ones(users, slots, bins, columns):
    received = normal(2, slots, 2 * bins * columns, dtype=torch.complex128)
    pilots = normal(2, slots, users, seed=1, dtype=torch.complex128)
    variance = (3 * normal(users, 2, bins, dtype=torch.float64)).exp()
    variance[1::3] = 0
    noise = torch.tensor([0.01, 0.3], dtype=torch.float64)
    fused, plain = both(posterior, received, pilots, variance, noise)
    for ours, theirs in zip(fused, plain, strict=True):
        assert nmse_db(ours, theirs) < -120
    fused, plain = both(leave_out, plain, variance, torch.float32)
    for ours, theirs in zip(
        *((x.unexplained, *x.likelihood, *x[4:]) for x in (fused, plain)), strict=True
    ):
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-6)


@given(
    users=st.integers(1, 20),
    slots=st.integers(1, 4),
    bins=st.integers(2, 10),
    indices=st.lists(st.integers(0, 20), min_size=1, max_size=12, unique=True),
    most=st.integers(1, 12),
)
@example(users=300, slots=4, bins=9, indices=list(range(12)), most=12)  # sums in several parts
def test_the_step_over_delays_equals_the_plain_one(users, slots, bins, indices, most):
    received = normal(len(indices), slots, 2 * bins, dtype=torch.complex128)
    pilots = normal(len(indices), slots, users, seed=1, dtype=torch.complex128)
    delays, everyone = Delays.over(torch.tensor(indices), most), torch.arange(users)
    senders, others = everyone[everyone % 9 != 1], everyone[users // 2 :]
    variance = (3 * normal(users, 2, bins * delays.size, dtype=torch.float64)).exp()
    variance[1::9], noise = 0, torch.tensor([0.01, 0.3], dtype=torch.float64)
    plain = posterior(received, pilots, variance, noise, delays).of(others)
    for look in both(solver, received, pilots, senders, variance[senders], noise, delays):
        for ours, theirs in zip(look(others), plain, strict=True):
            assert nmse_db(ours, theirs) < -120


def test_the_senders_span_takes_loud_users_and_pilots_that_repeat_or_vanish():
    received = normal(2, 16, 8, dtype=torch.complex128)
    pilots = normal(2, 16, 30, seed=1, dtype=torch.complex128)
    pilots[..., 1], pilots[..., 2] = pilots[..., 0], 0
    variance = torch.zeros(30, 1, 8, dtype=torch.float64)
    variance[:6], variance[3] = 1, 1e6
    fused, plain = both(posterior, received, pilots, variance, variance.new_tensor([0.01]))
    torch.testing.assert_close(fused.sensitivity, plain.sensitivity, rtol=1e-4, atol=1e-11)
    for ours, theirs in zip(fused, plain, strict=True):
        assert nmse_db(ours, theirs) < -100


@pytest.mark.parametrize("scheme", ["ep", "wideband", "neural_amp"])
@pytest.mark.parametrize("array", [{}, {"sites": 2}, {"rows": 2, "polarisations": 2}])
def test_a_fused_receiver_equals_its_layers(scheme, array):
    frame = frames(slots=8, subcarriers=4, array=array, channel=ua.OneRing())
    fused, plain = (
        ua.receiver(scheme, array=array, iterations=4, fused=choice).run_on(frame)
        for choice in (True, False)
    )
    assert -200 < nmse_db(fused.channel, plain.channel) < -70
    assert torch.equal(fused.status, plain.status)
    torch.testing.assert_close(fused.score.sigmoid(), plain.score.sigmoid(), rtol=0, atol=1e-3)


@given(
    users=st.sampled_from([1, 2, 7, 17, 40]),
    slots=st.integers(1, 9),
    subcarriers=st.integers(1, 3),
    columns=st.sampled_from([1, 2, 3, 8, 19, 33]),
    array=st.fixed_dictionaries(
        {}, optional={key: st.integers(2, most) for key, most in PARTS.items()}
    ),
    iterations=st.sampled_from([1, 4, 7, 22]),
)
def test_the_neural_kernels_equal_the_layers(users, slots, subcarriers, columns, array, iterations):
    antennas = columns * math.prod(array.values())
    pilots = normal(1, subcarriers, slots, users, seed=1, dtype=torch.complex64)
    pilots[..., 5:6] = 0
    channel = normal(1, subcarriers, users, antennas, seed=2, dtype=torch.complex64)
    channel = channel * (normal(users, antennas, seed=3) > 0) * (torch.arange(users) < 3)[:, None]
    received = pilots @ channel
    received = received + 0.1 * normal(*received.shape, seed=4, dtype=torch.complex64)
    amp = ua.receiver("neural_amp", iterations=iterations).amp
    fused, plain = both(amp, received, pilots, AntennaArray(**array))
    for ours, theirs in zip(fused, plain, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=2e-3, atol=2e-4)


def test_the_neural_kernels_recall_users_as_the_layers_do():
    frame = frames(slots=4, users=200, active=20, antennas=32, subcarriers=4)
    amp, signal = ua.receiver("neural_amp").amp, to_angular(frame.received)
    heard = torch.stack([each.channel[0, 0].any(-1) for each in amp.unroll(signal, frame.pilots)])
    assert (heard[1:] & ~heard[:-1]).any()
    fused, plain = both(amp, signal, frame.pilots)
    assert torch.equal(fused.channel != 0, plain.channel != 0)
    assert nmse_db(fused.channel, plain.channel) < -70


def test_the_neural_kernels_report_a_divergence_as_the_layers_do():
    frame, amp = frames(slots=8), ua.receiver("neural_amp").amp
    amp.layer(4).shift.fill_(math.nan)
    fused, plain = both(amp, to_angular(frame.received), frame.pilots)
    assert fused.status == plain.status == ua.Status.DIVERGED
    assert fused.iterations == plain.iterations == 5
    assert not fused.channel.any()


@pytest.mark.parametrize(
    ("load", "kernels"),
    [
        (
            partial(load_fused_kernels.__wrapped__, Ep),
            "cavity.leave_out cells.mix cells.pool elementwise.run gaussian.solve inverse.invert",
        ),
        (
            neural_amp._load_kernels.__wrapped__,
            "neural_factors.propagate neural_denoiser.denoise",
        ),
        (
            partial(load_fused_kernels.__wrapped__, Wideband),
            "lagged.correlate lagged.covariance lagged.whiten plane.convolve",
        ),
    ],
)
def test_loading_meets_every_kernel(monkeypatch, load, kernels):
    called = set()
    for path in kernels.split():
        module, name = path.split(".")
        module = importlib.import_module(f"unfolded_amp.kernels.{module}")
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, n=path, f=own: called.add(n) or f(*a))
    load()
    assert called == set(kernels.split())
