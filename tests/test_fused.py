import numpy as np
import pytest
import torch
from conftest import SYSTEM, frames, nmse_db
from hypothesis import example, given
from hypothesis import strategies as st
from numba import njit
from torch.autograd import forward_ad

import unfolded_amp as ua
from unfolded_amp.core.amp_constants import Constants, paper_constants
from unfolded_amp.core.array import LINE
from unfolded_amp.inference.amp import fused as carrier
from unfolded_amp.inference.amp import network
from unfolded_amp.inference.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.kernels import products, simd
from unfolded_amp.kernels.amp_memory import Memory


@given(
    users=st.integers(1, 150),
    antennas=st.integers(1, 35),
    subcarriers=st.integers(1, 3),
    slots=st.integers(1, 22),
    domain=st.sampled_from(["spatial", "angular"]),
    tuned=st.booleans(),
)
@example(users=9, antennas=1, subcarriers=1, slots=5, domain="angular", tuned=True)
@example(users=133, antennas=17, subcarriers=3, slots=13, domain="angular", tuned=True)
@example(users=133, antennas=17, subcarriers=3, slots=13, domain="spatial", tuned=True)
def test_the_kernel_equals_the_layers(users, antennas, subcarriers, slots, domain, tuned):
    size = {"users": users, "antennas": antennas, "subcarriers": subcarriers}
    frame = frames(2, slots, active=1 + users // 8, snr_db=20, **size)
    random = np.random.default_rng(users)
    constants = {
        name: list(value + random.uniform(-0.1, 0.1, 4))
        for name, value in paper_constants(0.3, 0.5).items()
    }
    amp = GmmvAmp(domain, AmpSettings(iterations=6, constants=constants if tuned else {}))
    fused = amp(frame.received, frame.pilots)
    exact = amp(frame.received.to(torch.complex128), frame.pilots.to(torch.complex128))
    assert torch.equal(fused.status, exact.status)
    assert nmse_db(fused.channel, exact.channel) < -70
    assert nmse_db(fused.noise_variance, exact.noise_variance) < -70
    assert (fused.belief - exact.belief).abs().max() < 1e-3


def test_the_kernel_equals_the_layers_after_a_whole_run_at_the_papers_size():
    frame = frames(1, 58, users=500, active=50, subcarriers=1)
    fused, plain = (
        GmmvAmp("spatial", AmpSettings(fused=choice))(frame.received, frame.pilots)
        for choice in (True, False)
    )
    assert nmse_db(fused.channel, plain.channel) < -60


def test_the_kernel_serves_exactly_single_precision_inference(monkeypatch):
    calls, solve = [], network.solve_fused
    monkeypatch.setattr(network, "solve_fused", lambda *a, **k: calls.append(1) or solve(*a, **k))
    received, pilots = frames()[:2]
    fixed = GmmvAmp("spatial", AmpSettings(iterations=2))
    learnable = GmmvAmp("spatial", AmpSettings(iterations=2, learn=Constants._fields))

    fixed(received.to(torch.complex128), pilots.to(torch.complex128))
    assert fixed(received.clone().requires_grad_(), pilots).channel.requires_grad
    assert learnable(received, pilots).channel.requires_grad
    assert not calls
    fixed(received, pilots)
    with torch.no_grad():
        learnable(received, pilots)
    assert len(calls) == 2


@pytest.mark.parametrize("wide", [False, True])
def test_the_products_are_right_with_registers_of_either_width(wide, monkeypatch):
    monkeypatch.setattr(products, "WIDE_REGISTERS", wide)
    random = np.random.default_rng(0)
    matrix, x = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((6, 5), (5, simd.LANES)))
    variance, used = random.uniform(size=x.shape), np.array([0, 1, 3])
    packed = np.zeros((2, products.PLANES, 5, products.TILE), np.float32)
    njit(products.pack.py_func)(matrix, 1, packed)
    rows = np.stack([x.real + x.imag, x.real, x.imag, variance], 1).astype(np.float32)
    out, multiply = np.ones((8, 4, simd.LANES), np.float32), njit(products.multiply.py_func)
    for add in (False, True):
        multiply(packed, rows, used, out[:6], add)
    shared, for_imag, for_real, third = out[:6].swapaxes(0, 1) / 2
    product = shared - for_real + 1j * (shared + for_imag)
    assert product == pytest.approx(matrix[:, used] @ x[used], abs=1e-5)
    assert third == pytest.approx(abs(matrix[:, used]) ** 2 @ variance[used], rel=1e-5)


def test_threads_change_no_bit():
    frame, amp = frames(5), GmmvAmp("angular", AmpSettings())
    results = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        results.append(amp(frame.received, frame.pilots).channel)
        assert torch.get_num_threads() == threads
    assert torch.equal(*results)


@pytest.mark.parametrize("domain", ["spatial", "angular"])
def test_a_team_of_threads_on_one_frame_changes_no_bit(domain, monkeypatch):
    monkeypatch.setattr(carrier, "LEAST_SHARE", 1)
    teams, spread = set(), carrier.together
    monkeypatch.setattr(carrier, "together", lambda f, n, end: teams.add(n) or spread(f, n, end))
    frame = frames(users=150, antennas=20, subcarriers=5)
    amp, results = GmmvAmp(domain, AmpSettings(iterations=40, tolerance=1e-2)), []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        results.append(amp(frame.received, frame.pilots))
    assert teams == {1, 2, 3}
    for other in results[1:]:
        assert all(map(torch.equal, results[0], other))


def test_a_member_that_fails_leaves_none_waiting(monkeypatch):
    monkeypatch.setattr(carrier, "LEAST_SHARE", 1)
    allocate = Memory.of

    def second_fails(part, pooling):
        if len(part.pilots) == 2:
            raise MemoryError
        return allocate(part, pooling)

    monkeypatch.setattr(Memory, "of", second_fails)
    torch.set_num_threads(2)
    with pytest.raises(MemoryError):
        GmmvAmp("spatial", AmpSettings())(*frames(subcarriers=3)[:2])


def test_no_shape_reaches_the_kernel_that_it_would_overrun():
    received, pilots = frames(2)[:2]
    prepare = GmmvAmp("spatial", AmpSettings())._prepare  # the tests' own check guards `forward`
    assert prepare(received, pilots[:1, :1], LINE)[0].pilots.shape == pilots.shape
    with pytest.raises(ua.InputError, match=r"not \[2, 2, 20, 16\] and \[2, 2, 19, 40\]"):
        prepare(received, pilots[:, :, 1:], LINE)


def test_a_forward_derivative_runs_on_the_layers():
    received, pilots = frames(slots=8)[:2]
    tangents = []
    for choice in (True, False):
        amp = GmmvAmp("spatial", AmpSettings(iterations=2, fused=choice))
        with forward_ad.dual_level():
            channel = amp(forward_ad.make_dual(received, received.flip(-1)), pilots).channel
            tangents.append(forward_ad.unpack_dual(channel).tangent)
    assert torch.equal(*tangents)


def test_scheme_4_reuses_turbos_solves_and_gives_the_same_results(monkeypatch):
    calls, solve = [], network.solve_fused
    monkeypatch.setattr(network, "solve_fused", lambda *a, **k: calls.append(1) or solve(*a, **k))
    schemes = {"turbo": ua.receiver("turbo"), "adaptive": ua.receiver("adaptive", first_slots=8)}
    cases = [{"schemes": ["turbo"], "slots": 8}, {"schemes": ["adaptive"], "slots": 9}]
    settings = {"system": SYSTEM, "trials": 1, "threads": 1, "progress": False}
    together = ua.sweep(schemes, cases=cases, **settings).rows
    shared_calls = len(calls)
    apart = [row for case in cases for row in ua.sweep(schemes, cases=[case], **settings).rows]
    assert shared_calls + 10 <= len(calls) - shared_calls
    for ours, theirs in zip(together, apart, strict=True):
        assert all(ours[key] == theirs[key] for key in ("errors", "mse", "mean_slots"))


@pytest.mark.parametrize(
    ("function", "exact", "values"),
    [
        (simd.exp, np.exp, np.linspace(-80, 80, 4096)),
        (simd.log, np.log, np.geomspace(1e-30, 1e30, 4096)),
    ],
)
def test_the_vector_functions_are_accurate(function, exact, values):
    @njit
    def apply(array):
        for at in range(0, len(array), simd.LANES):
            simd.store(array, at, function(simd.load(array, at)))

    values = values.astype(np.float32)
    result = values.copy()
    apply(result)
    assert result == pytest.approx(exact(values.astype(float)), rel=1e-6, abs=0)
