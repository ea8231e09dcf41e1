"""`ep` and `wideband` under a radio's faults, which they are not told of."""

from functools import cache

import numpy as np
import pytest
import torch

import unfolded_amp as ua
from unfolded_amp.core.array import LINE
from unfolded_amp.core.estimate import Reason
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.fault import Signal, turned
from unfolded_amp.inference.radio.offsets import _newton
from unfolded_amp.inference.radio.residual import Residual
from unfolded_amp.numerics.signals import power

SYSTEM = ua.System(users=60, active=8, antennas=32, subcarriers=4, snr_db=20)
receiver = cache(ua.receiver)


def draw(*impairments, system=SYSTEM, channel="one_ring_grid", slots=12, trials=1):
    simulator = ua.Simulator(system, ua.channel(channel), seed=4, impairments=list(impairments))
    return simulator.frames(range(trials), slots)


def run(frame, scheme="ep", **told):
    estimate = receiver(scheme)(frame.received, frame.pilots, **told)
    nmse = power(estimate.channel - frame.channel).sum() / power(frame.channel).sum()
    return estimate, 10 * float(nmse.log10())


@cache
def clean_nmse(scheme):
    return run(draw(), scheme)[1]


def found(estimate):
    return {name for name, values in estimate.faults.items() if values.any()}


@pytest.mark.parametrize("scheme", ["ep", "wideband"])
@pytest.mark.parametrize(
    ("name", "loss", "reported"),
    [
        ("frequency_offset", 1, {"frequency_offsets"}),
        ("common_offset", 0.5, {"common_offset"}),
        ("antenna_gains", 2, {"antenna_gain_db", "antenna_phase_deg"}),
        ("dc_offset", 1, {"dc_offset"}),
        ("impulses", 1, {"impulses"}),
        ("burst", 2.5, {"slot_noise"}),
    ],
)
def test_a_fault_is_found_and_undone(scheme, name, loss, reported):
    estimate, nmse = run(frame := draw(ua.impairment(name)), scheme)
    assert torch.equal(estimate.active, frame.active)
    assert nmse < clean_nmse(scheme) + loss
    assert found(estimate) == reported
    assert estimate.status != ua.Status.UNEXPLAINED


@pytest.mark.parametrize("channel", ["one_ring_grid", "one_ring", "rayleigh", "correlated"])
def test_clean_frames_show_no_fault(channel):
    assert not found(run(draw(channel=channel, trials=3))[0])


def test_users_do_not_keep_an_interferer_that_lies_in_one_bin():
    faults = [ua.impairment("interferer")]
    frame = ua.Simulator(ua.System(snr_db=20), seed=13, impairments=faults).frames([18], 14)
    found = receiver("wideband").run_on(frame)
    assert ua.score(found, frame)["nmse_db"] < found.predicted_nmse_db + 3 < -10


def test_the_faults_are_measured():
    faults = [ua.impairment("common_offset", turns=-0.2), ua.impairment("antenna_gains")]
    faults.append(ua.impairment("dc_offset", subcarrier=3, level_db=0))
    estimate, _ = run(frame := draw(*faults))
    gains = (frame.channel * draw().channel.conj()).sum((0, 1, 2))
    gains = gains / power(draw().channel).sum((0, 1, 2))
    for name, true, within in (
        ("antenna_gain_db", 20 * gains.abs().log10(), 0.7),
        ("antenna_phase_deg", gains.angle().rad2deg(), 4),
    ):
        assert (estimate.faults[name][0] - true).std() < within < true.std() / 2
    assert estimate.faults["common_offset"] == pytest.approx(-0.2, abs=1e-3)
    assert estimate.faults["dc_offset"][0].nonzero().tolist() == [[3]]
    assert "a DC offset on subcarrier 3, at" in "".join(estimate.describe_faults(0))


def test_the_taper_that_leakage_calls_for_is_not_reported_as_gains():
    phases = ua.impairment("antenna_gains", gain_db=0)
    estimate, _ = run(draw(phases, channel="one_ring"))
    assert estimate.faults["antenna_phase_deg"].std() > 10
    assert estimate.faults["antenna_gain_db"].std() < 1


@pytest.mark.parametrize("rows", [1, 4])
def test_the_ramp_that_turns_paths_onto_bins_is_not_reported_as_phases(rows):
    system = ua.System(**SYSTEM.model_dump() | {"array": {"rows": rows}})
    given = {"system": system, "channel": "one_ring", "trials": 4}
    frame, clean = draw(ua.impairment("antenna_gains"), **given), draw(**given)
    true = (frame.channel * clean.channel.conj()).sum((1, 2)).angle().rad2deg()
    estimate = receiver("ep").on_array(system.array)(frame.received, frame.pilots)
    assert (estimate.faults["antenna_phase_deg"] - true).std(1).max() < true.std() / 2


def test_the_fit_of_the_phases_does_not_run_away():
    """On this frame, the first step of plain Fisher scoring is five times too long."""
    faults = [ua.impairment("antenna_gains", gain_db=1), ua.impairment("dc_offset", level_db=0)]
    faults.append(ua.impairment("frequency_offset", turns=0.02))
    simulator = ua.Simulator(
        ua.System(snr_db=20), ua.channel("one_ring_grid"), 13, impairments=faults
    )
    estimate, nmse = run(simulator.frames([11], 14))
    assert estimate.faults["antenna_phase_deg"].std() == pytest.approx(20, abs=5)
    assert nmse < -14


def test_gains_cost_nothing_where_the_noise_is_the_limit():
    given = {"channel": "one_ring", "slots": 30}
    assert run(draw(ua.impairment("antenna_gains"), **given))[1] < run(draw(**given))[1] + 1


def test_users_with_a_slot_each_are_not_a_burst():
    channel = draw().channel[:, :, draw().active[0]]
    channel = torch.cat([channel[:, :, :3], 0 * channel], 2)
    pilots, noise = torch.eye(11).to(channel), draw(slots=11)
    estimate = receiver("ep")(3 * channel + noise.received - noise.pilots @ noise.channel, pilots)
    assert estimate.active[0].tolist() == [True] * 3 + [False] * 8
    assert not found(estimate)


def test_an_estimate_that_the_frame_refutes_promises_nothing():
    frame = draw()
    pilots = frame.pilots.clone()
    pilots[..., (~frame.active[0]).nonzero()[0]] = pilots[..., frame.active[0].nonzero()[0]]
    estimate = receiver("ep")(frame.received, pilots)
    assert (estimate.reason, estimate.predicted_nmse_db) == (Reason.SHARED_PILOT, 0)


def test_wideband_predicts_what_it_cannot_fill_in():
    frame = draw(ua.impairment("tone"), channel="one_ring")
    estimate, nmse = run(frame, "wideband")
    assert nmse < estimate.predicted_nmse_db + 5


def test_offsets_of_whole_turns_over_the_pilot_are_found():
    estimate, nmse = run(frame := draw(ua.impairment("frequency_offset", turns=0.05), slots=40))
    assert torch.equal(estimate.active, frame.active)
    assert nmse < run(draw(slots=40))[1] + 1


@pytest.mark.parametrize(
    ("name", "place"), [("tone", "subcarrier_noise"), ("interferer", "interference")]
)
def test_a_drowned_part_of_the_channel_is_allowed_for(name, place):
    loud = SYSTEM.model_copy(update={"snr_db": 30})
    estimate, nmse = run(frame := draw(ua.impairment(name, level_db=10), system=loud))
    assert torch.equal(estimate.active, frame.active)
    assert found(estimate) == {place}
    assert 10 * estimate.faults[place].max().log10() == pytest.approx(10, abs=2)
    assert nmse < estimate.predicted_nmse_db + 3 < 0
    assert (estimate.status, estimate.reason) == (ua.Status.UNEXPLAINED, Reason.DROWNED)


def test_wideband_fills_in_a_drowned_subcarrier():
    wide = SYSTEM.model_copy(update={"subcarriers": 8})
    assert run(draw(ua.impairment("tone"), system=wide, slots=6), "wideband")[1] < -18


def test_an_impulse_does_not_take_its_antenna_with_it():
    lone = SYSTEM.model_copy(update={"active": 2, "snr_db": 30})
    struck = draw(ua.impairment("impulses", level_db=30, share=0.03), system=lone)
    assert run(struck)[1] < run(draw(system=lone))[1] + 2


@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_noise_variance_that_the_frame_refutes_is_not_used(factor):
    frame = draw(slots=16)
    estimate, _ = run(frame, noise_variance=factor * frame.noise_variance)
    assert torch.equal(estimate.active, frame.active)
    assert estimate.faults["noise_excess_db"] == pytest.approx(-10 * np.log10(factor), abs=2)
    assert not found(run(frame, noise_variance=frame.noise_variance)[0])


def test_a_noise_variance_far_too_high_is_refuted_though_nobody_sent():
    system = ua.System(users=40, active=0, antennas=16, subcarriers=2, fixed_noise=True)
    frame = draw(system=system, channel="rayleigh", trials=4)
    told = 100 * frame.noise_variance
    estimate = receiver("ep")(frame.received, frame.pilots, noise_variance=told)
    assert not estimate.active.any()
    assert estimate.faults["noise_excess_db"].tolist() == pytest.approx([-20] * 4, abs=1)


def test_adaptive_frames_of_different_lengths_share_a_batch():
    frame = draw(ua.impairment("dc_offset"), trials=3, slots=14)
    estimate = ua.receiver("adaptive_ep", first_slots=4)(frame.received, frame.pilots)
    assert len(estimate.slots.unique()) > 1
    assert estimate.faults["slot_noise"].shape == (3, 14)
    assert estimate.faults["dc_offset"].any(1).all()


def test_the_probes_give_the_precision_and_the_offsets_likelihood():
    """Against an explicit Σ, whose likelihood is greatest where Newton's steps end."""
    random = torch.Generator().manual_seed(0)
    pilots, channel, noise = (
        torch.randn(*shape, dtype=torch.complex128, generator=random)
        for shape in ((2, 6, 3), (2, 3, 40), (2, 6, 40))
    )
    true = torch.tensor([0.01, -0.02, 0.0], dtype=torch.float64)
    received, users, one = (
        turned(pilots, true) @ channel + 0.1 * noise,
        torch.arange(3),
        torch.ones(1),
    )

    def covariance(turns):
        return turned(pilots, turns) @ turned(pilots, turns).mH + 0.01 * torch.eye(6)

    turns = torch.zeros_like(true)
    for _ in range(8):
        problem = Problem(received, turned(pilots, turns), LINE, None, None, torch.float64)
        signal = Signal(*problem[:2], None, one, one)
        residual = Residual(
            problem, signal, users, true.new_ones(3, 1, 1), true.new_tensor([0.01]), users
        )
        inverse = covariance(turns).inverse()
        step, information = _newton(residual)
        turns = turns + step
    torch.testing.assert_close(residual.by_bin[0], inverse @ received, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(
        residual.by_bin[1][..., 0], inverse.diagonal(0, 1, 2).real, rtol=1e-5, atol=0
    )

    def cost(turns):
        sigma = covariance(turns)
        misfit = (received.conj() * torch.linalg.solve(sigma, received)).real.sum()
        return misfit + 40 * sigma.logdet().real.sum()

    slope = torch.autograd.functional.jacobian(cost, turns)
    assert (slope / information.sqrt()).abs().max() < 0.1  # in standard errors
    assert ((turns - true) * information.sqrt()).abs().max() < 3
