"""The goodness-of-fit test: a receiver is right, or its status says that it is not."""

import numpy as np
import pytest
import torch
from conftest import frames, needed

import unfolded_amp as ua
from unfolded_amp.inference import fit
from unfolded_amp.inference.fit import goodness_of_fit

SIZE = {"users": 80, "active": 8, "antennas": 16, "subcarriers": 3, "snr_db": 25}
RAYLEIGH = ua.channel("rayleigh")
GOOD = torch.tensor([ua.Status.CONVERGED, ua.Status.MAX_ITERATIONS])


def verdicts(frame, **changes):
    """The reasons against the truth, or against a changed one."""
    frame = frame._replace(**changes)
    return goodness_of_fit(frame.received, frame.pilots, frame.active, frame.channel)


def impaired(name, slots, trials=6, **settings):
    radio = [ua.impairment(name, **settings)]
    return ua.Simulator(ua.System(**SIZE), impairments=radio).frames(range(trials), slots)


def remade(frame, **changes):
    """With other pilots or channels, in the same noise."""
    noise, frame = frame.received - frame.pilots @ frame.channel, frame._replace(**changes)
    return frame._replace(received=frame.pilots @ frame.channel + noise)


def test_the_fit_is_weighted_least_squares_on_the_covariances():
    frame = frames(1, 5, torch.complex128, users=4, active=4, snr_db=5)
    y, s, powers = frame.received[0].numpy(), frame.pilots[0].numpy(), np.arange(1.0, 5)
    design, target = np.zeros((2, 25, 6), complex), np.zeros((2, 25), complex)
    for p in range(2):
        root = np.linalg.inv(np.linalg.cholesky((s[p] * powers) @ s[p].conj().T + np.eye(5)))
        for column, part in [*enumerate(s[p].T[..., None]), (4 + p, np.eye(5))]:
            design[p, :, column] = (root @ part @ (root @ part).conj().T).ravel()
        target[p] = (root @ y[p] @ (root @ y[p]).conj().T).ravel() / 16
    expected = np.linalg.lstsq(design.reshape(50, 6), target.ravel())[0].real
    columns = torch.cat([frame.pilots, torch.eye(5).expand(1, 2, 5, 5), frame.received], -1)
    found = fit._regress(columns, frame.pilots, torch.from_numpy(powers)[None], torch.ones(1))
    assert torch.cat([found.powers[0], found.noises[0]]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("channel", ["one_ring", "rayleigh", "rician", "correlated"])
@pytest.mark.parametrize(
    ("slots", "system"),
    [
        (16, {}),
        (7, {"antennas": 64}),
        (24, {"antennas": 2, "subcarriers": 1}),
        (12, {"snr_db": np.inf}),
        (16, {"snr_db": 80, "power_spread_db": 50}),
        (16, {"active": 0}),
        (140, {"snr_db": 0}),
    ],
)
def test_the_truth_of_a_clean_frame_passes(channel, slots, system):
    assert not verdicts(frames(8, slots, channel=ua.channel(channel), **SIZE | system)).any()


def test_each_mistake_has_its_reason_in_any_units_and_any_batch():
    frame = frames(1, 16, **SIZE)
    (user, *_), silent = frame.active[0].nonzero(), (~frame.active[0]).nonzero()[:4, 0]
    shared = frame.pilots.index_copy(-1, silent[:1], 2j * frame.pilots[..., user])
    cases = {
        ua.Reason.NONE: frame,
        ua.Reason.MISSED_USER: frame._replace(active=frame.active.index_fill(1, user, False)),
        ua.Reason.UNDECIDED: frame._replace(active=frame.active.index_fill(1, silent, True)),
        ua.Reason.SHARED_PILOT: frame._replace(pilots=shared),
        ua.Reason.WRONG_CHANNEL: frame._replace(channel=frame.channel.conj()),
    }
    y, s, x, active, _ = map(torch.cat, zip(*cases.values(), strict=True))
    assert goodness_of_fit(1e-25 * y, 1e-10 * s, active, 1e-15 * x).tolist() == list(cases)
    assert [int(verdicts(each)) for each in cases.values()] == list(cases)


@pytest.mark.parametrize("name", ["frequency_offset", "dc_offset", "interferer", "tone", "burst"])
def test_a_fault_is_marked_even_if_the_users_are_right(name):
    assert verdicts(impaired(name, 14)).all()


def test_the_expected_errors_are_near_the_true_ones(monkeypatch):
    seen, fitted = [], fit._fitted
    monkeypatch.setattr(fit, "_fitted", lambda each: seen.append(fitted(each)) or seen[-1])
    frame = frames(12, 10, channel=RAYLEIGH, users=150, active=20, antennas=16, snr_db=15)
    errors = (ua.receiver("covariance").run_on(frame).active != frame.active).sum()
    assert errors > 40
    assert 0.5 < seen[0][1].doubt.sum() / errors < 2


def hard_frames():
    clean = frames(2, 16, **SIZE)
    first = clean.active.byte().argmax(1, keepdim=True) == torch.arange(80)
    turns = torch.arange(16)[:, None] * torch.arange(80) / 16
    yield from (impaired(name, 16, 2) for name in ("common_offset", "impulses"))
    yield impaired("adc", 16, 2, bits=1)
    yield remade(clean, channel=clean.channel * (1 + 100 * first[:, None, :, None]))
    yield remade(clean, pilots=torch.exp(2j * torch.pi * turns).expand_as(clean.pilots))


@pytest.mark.parametrize(
    "name", ["spatial", "learned_turbo", "neural_amp", "mmv_amp", "covariance", "gsp", "dsamp"]
)
def test_a_receiver_is_right_or_says_that_it_is_not(name):
    receiver = ua.receiver(name, **{"gsp": {"active": 8}, "dsamp": {"snr_db": 25}}.get(name, {}))
    hard = ua.Frame(*map(torch.cat, zip(*hard_frames(), strict=True)))
    wrong = 0
    for frame in (hard, frames(2, 4, **SIZE), frames(2, 8, **SIZE | {"snr_db": 3})):
        estimate = receiver.run_on(frame, **needed(receiver, frame))
        bad = (estimate.active != frame.active).sum(1) > 3
        assert not torch.isin(estimate.status[bad], GOOD).any()
        wrong += int(bad.sum())
    assert wrong >= 4
    clean = frames(3, 24, **SIZE)
    assert torch.isin(receiver.run_on(clean, **needed(receiver, clean)).status, GOOD).all()


def test_a_receiver_that_works_in_angle_is_believed_beyond_what_powers_could_decide():
    frame = ua.Simulator(ua.System(users=250, active=40), seed=1).frames([0], 8)
    estimate = ua.receiver("neural_amp").run_on(frame)
    assert torch.equal(estimate.active, frame.active)
    assert verdicts(frame, channel=estimate.channel) == ua.Reason.UNDECIDED
    assert estimate.status == ua.Status.MAX_ITERATIONS


def test_channels_that_begin_to_blow_up_are_marked_though_they_fit_the_frame():
    frame = frames(4, 6, **SIZE | {"antennas": 64, "subcarriers": 8})
    unheard = torch.linalg.svd(frame.pilots * frame.active[:, None, None]).Vh[..., 6:, :].mH
    wild = unheard @ (unheard.mH @ frame.channel) * frame.active[:, None, :, None]
    assert (frame.pilots @ wild).abs().max() < 1e-3
    assert (verdicts(frame, channel=frame.channel + 4 * wild) == ua.Reason.WRONG_CHANNEL).all()


@pytest.mark.parametrize("factor", [0.01, 100])
@pytest.mark.parametrize("name", ["covariance", "mmv_amp"])
def test_a_noise_variance_that_the_frame_refutes_is_not_used(name, factor):
    frame, receiver = frames(2, 16, **SIZE), ua.receiver(name)
    known, noise = needed(receiver, frame), frame.noise_variance * torch.tensor([[factor], [1]])
    with pytest.warns(ua.InputWarning, match="far less" if factor > 1 else "far more"):
        estimate = receiver.run_on(frame, **known, noise_variance=noise)
    assert torch.equal(estimate.active, frame.active)
    assert torch.isin(estimate.status, GOOD).all()
    assert torch.equal(estimate.channel[0], receiver.run_on(frame, **known).channel[0])


def test_an_adaptive_scheme_is_judged_on_the_slots_that_it_used():
    frame = frames(1, 16, **SIZE)
    receiver = ua.receiver("adaptive", first_slots=3, rounds=2, noise_variance=1e3)
    estimate, stream = receiver.run_on(frame), receiver.stream()
    assert [stream.feed(frame.received[0, :, g], frame.pilots[0, :, g]) for g in range(3)][-1]
    assert estimate.slots == 3
    assert estimate.status == stream.estimate.status == ua.Status.UNEXPLAINED
    assert estimate.describe_reason(0) == stream.estimate.describe_reason() != ""


class MatchedFilter(ua.Receiver):
    def unroll(self, received, pilots):
        channel = pilots.mH @ received / pilots.shape[-2]
        power = channel.abs().square().mean((1, 3))
        found = power - 0.6 * power.amax(1, keepdim=True)
        yield channel * (found > 0)[:, None, :, None], found


def test_a_receiver_of_ones_own_is_tested_too():
    easy, hard = (
        MatchedFilter().run_on(frames(2, 64, channel=RAYLEIGH, **system))
        for system in ({"active": 1, "pilot_type": "qpsk"}, {"power_spread_db": 20})
    )
    assert (easy.status == ua.Status.MAX_ITERATIONS).all()
    assert (hard.status == ua.Status.UNEXPLAINED).all()
    assert "was missed" in hard.describe_reason(1)


def test_the_shell_says_why(evaluate, tmp_path):
    frame = impaired("burst", 16, 1)
    np.savez(tmp_path / "burst.npz", Y=frame.received[0], S=frame.pilots[0])
    printed = evaluate("scheme=gsp", "scheme.active=8", "input=burst.npz", "axes=PGM")
    assert "status unexplained" in printed
    assert "Not to be trusted: some slots, subcarriers or samples hold far more noise" in printed
