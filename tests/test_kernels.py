"""The learned receivers' kernels, against the plain layers and against NumPy."""

import math

import numpy as np
import pytest
import torch
from conftest import frames, nmse_db
from hypothesis import example, given
from hypothesis import strategies as st

import unfolded_amp as ua
from unfolded_amp.core.array import AntennaArray
from unfolded_amp.ep.cavity import leave_out
from unfolded_amp.ep.gaussian import posterior
from unfolded_amp.kernels import cavity, cells, elementwise, gaussian, inverse
from unfolded_amp.networks.elementwise import elementwise as fused_formula
from unfolded_amp.networks.mixing import Alone, AlongBins, OverPlane, pooled
from unfolded_amp.numerics.fusing import fusing
from unfolded_amp.receivers.ep import load_fused_kernels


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
    return signed, positive, x.exp() + y.square(), (x / 4).sigmoid().logit(), x.clamp_max(y)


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
        (OverPlane(8, 16, 2), plane, [normal(3, 2, count, 1, 16), normal(3, 2, 1, 6, 16)], False),
    ):
        results = both(layer.rectified, values, *added, array=array, residual=residual)
        torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)
    for axis in (1, 2, 3):
        torch.testing.assert_close(*both(pooled, plane, axis))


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


def test_loading_meets_every_kernel(monkeypatch):
    called = set()
    kernels = {
        "leave_out": cavity, "mix": cells, "pool": cells, "run": elementwise, "solve": gaussian,
        "invert": inverse,
    }  # fmt: skip
    for name, module in kernels.items():
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, n=name, f=own: called.add(n) or f(*a))
    load_fused_kernels.__wrapped__()
    assert called == set(kernels)
