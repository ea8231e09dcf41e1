"""Packets: the code against Sionna's link, the detector against brute force, and the decoders."""

import itertools
import math

import numpy as np
import pytest
import scipy.io
import torch
from conftest import SMALL, SYSTEM

import unfolded_amp as ua
from unfolded_amp.link import loop
from unfolded_amp.link.qam import Qam
from unfolded_amp.metrics.intervals import binomial_interval
from unfolded_amp.simulation.tr38901 import own_sionna

pytest.importorskip("sionna")
SHORT = {"bits": 48, "slots": 32, "subcarriers": 2}
CHANNEL = ua.OneRingGrid(min_paths=2, max_paths=3)


def link(slots, trials=2, impairments=(), packets=None, **system):
    simulator = ua.Simulator(
        ua.System(**SYSTEM | {"snr_db": 20} | system), CHANNEL, 3, impairments=impairments
    )
    packets = ua.Packets(**SHORT | (packets or {}))
    return (
        packets,
        simulator.frames(range(trials), slots),
        *packets.sent(simulator, range(trials), slots),
    )


def lost(out, frame, bits):
    """None may be wrong."""
    right = frame.active & (out.bits == bits).all(-1)
    assert not (out.delivered & ~right).any()
    return int((frame.active & ~out.delivered).sum())


@pytest.mark.parametrize(("modulation", "order", "size"), [("qpsk", 2, 48), ("16qam", 4, 150)])
def test_the_symbols_are_those_of_sionnas_blocks(modulation, order, size):
    packets = ua.Packets(**SHORT | {"bits": size, "modulation": modulation})
    bits = torch.randint(2, (3, size), generator=torch.Generator().manual_seed(0))
    with own_sionna(0):
        from sionna.phy import fec, mapping

        word = fec.crc.CRCEncoder("CRC16")(bits.float())
        word = fec.ldpc.LDPC5GEncoder(size + 16, 64 * order, order)(word)
        word = [fec.scrambling.TB5GScrambler(k + 1, 0)(word[k, None]) for k in range(3)]
        theirs = mapping.Mapper("qam", order)(torch.cat(word))
    ours = packets.modulate(bits.numpy())
    assert ours.shape == (2, 32, 3)
    torch.testing.assert_close(ours.permute(2, 1, 0).flatten(1), theirs)


def test_one_users_block_error_rate_is_that_of_sionnas_link():
    packets, count, noise = ua.Packets(bits=112, slots=16), 600, 0.72
    random = torch.Generator().manual_seed(1)
    bits = torch.randint(2, (count, 112), generator=random).float()
    with own_sionna(0):
        from sionna.phy import fec, mapping

        encoder = fec.ldpc.LDPC5GEncoder(128, 256, 2)
        sent = mapping.Mapper("qam", 2)(encoder(fec.crc.CRCEncoder("CRC16")(bits)))
        heard = sent + noise**0.5 * torch.randn(sent.shape, generator=random, dtype=sent.dtype)
        llr = mapping.Demapper("app", "qam", 2)(heard, torch.tensor(noise))
        theirs = (fec.ldpc.LDPC5GDecoder(encoder, num_iter=40)(llr)[:, :112] != bits).any(1)
    ratios = Qam(2).demodulate(heard, torch.full(heard.shape, 1 / noise))
    torch.testing.assert_close(ratios, -llr, atol=1e-4, rtol=1e-4)
    _, decoded, valid = packets.code().decode(ratios)
    assert (decoded == bits)[valid].all()
    assert 0.1 < theirs.float().mean() < 0.5
    assert (theirs != ~valid).sum() <= 0.05 * count


def test_the_detector_is_the_gaussian_posterior_without_a_symbols_own_prior():
    random = torch.Generator().manual_seed(2)
    h, y, mean = (
        torch.randn(shape, generator=random, dtype=torch.complex128)
        for shape in ((4, 3), (1, 3), (4, 1))
    )
    variance, users = torch.tensor([[0.0], [0.3], [1.0], [0.6]]), torch.arange(4)
    words = loop.Words.unknown(users, torch.zeros(4, 1).long(), 1, torch.ones(4, 1))
    words = words._replace(mean=mean, prior_mean=mean, prior_variance=variance)
    left = y - mean.T @ h
    heard, precision = loop.detect(
        loop.View((h.conj() @ h.T)[None], h.conj() @ left.T, torch.ones(1)), words
    )
    for user in users:
        others = h[users != user].T * variance[users != user].T.sqrt()
        weights = torch.linalg.solve(torch.eye(3) + others @ others.mH, h[user]).conj()
        gain = (weights @ h[user]).real
        assert float(precision[user]) == pytest.approx(float(gain), rel=1e-5)
        assert complex(heard[user]) == pytest.approx(
            complex(mean[user] + weights @ left[0] / gain), rel=1e-4
        )


def test_a_symbols_moments_are_those_of_all_sixteen_points():
    qam, heard, prior = Qam(4), torch.tensor([0.4 - 0.8j]), torch.tensor([0.5, -1.0, 2.0, 0.3])
    labels = torch.tensor(list(itertools.product((0, 1), repeat=4)))
    points = qam.modulate(labels)[:, 0]
    chances = (-3 * (heard - points).abs() ** 2 - labels.float() @ prior).softmax(0)
    mean, variance = qam.moments(heard, torch.tensor([3.0]), prior)
    assert complex(mean) == pytest.approx(complex((chances * points).sum()), abs=1e-5)
    assert float(variance) == pytest.approx(float(chances @ (points - mean).abs() ** 2), abs=1e-5)


def test_silence_is_no_packet_though_the_zero_word_passes_its_checks():
    packets, frame, _, data = link(12, trials=1)
    assert packets.code().decode(torch.zeros(1, 128))[2].all()
    for name, heard in itertools.product(("lmmse", "joint"), (0 * data, data.flip(2))):
        out = ua.decoder(name, packets)(frame.received, frame.pilots, heard)
        assert not out.delivered.any()
        assert out.status == ua.Status.UNEXPLAINED
    zeros = packets.modulate(np.zeros((40, 48)))  # which is still a payload
    out = ua.decoder("joint", packets)(frame.received, frame.pilots, zeros @ frame.channel)
    assert torch.equal(out.delivered, frame.active)


def test_the_data_go_through_the_pilots_channel_noise_and_offset():
    turned = [ua.impairment("common_offset", turns=0.02)]
    packets, frame, bits, data = link(10, trials=6, impairments=turned, snr_db=10)
    turn = (2j * math.pi * 0.02 * (torch.arange(10, 42) - 4.5)).exp()[:, None]
    noise = data - turn * packets.modulate(bits) @ frame.channel
    level = noise.abs().square().mean((2, 3)) / frame.noise_variance
    assert float(level.mean()) == pytest.approx(1, abs=0.05)
    assert float(bits.float().mean()) == pytest.approx(0.5, abs=0.02)


def test_joint_delivers_what_lmmse_loses_and_refines_the_estimate():
    packets, frame, bits, data = link(4, trials=4, active=12)
    usual, joint, bound = (
        ua.decoder(name, packets).run_on(frame, data) for name in ("lmmse", "joint", "oracle")
    )
    assert lost(bound, frame, bits) == 0
    assert 2 * lost(joint, frame, bits) < lost(usual, frame, bits)
    whole = joint.status == ua.Status.CONVERGED
    assert whole.any()
    assert torch.equal(joint.delivered[whole], frame.active[whole])
    truth = ua.Frame(*(each[whole] for each in frame))
    before, after = (each.estimate.map(lambda x: x[whole]) for each in (usual, joint))
    assert torch.equal(after.active, truth.active)
    errors = [ua.score(each, truth)["nmse_db"] for each in (before, after)]
    assert errors[1] < errors[0] - 8
    assert float(after.predicted_nmse_db.mean()) == pytest.approx(errors[1], abs=5)


class Careless(ua.Receiver):
    """It loses one of the users that EP finds, and makes one up."""

    def estimate(self, received, pilots):
        found = ua.receiver("ep")(received, pilots)
        active, channel = found.active.clone(), found.channel.clone()
        for frame, own in enumerate(found.active):
            gone, false = own.nonzero()[0, 0], (~own).nonzero()[0, 0]
            active[frame, gone], active[frame, false] = False, True
            channel[frame, :, false], channel[frame, :, gone] = channel[frame, :, gone].flip(-1), 0
        return ua.Estimate(active, active.float(), channel, *found[3:6], {})


def test_joint_finds_a_missed_user_and_drops_a_false_one_after_a_users_own_receiver():
    packets, frame, bits, data = link(10)
    usual, joint = (
        ua.decoder(name, packets, receiver=Careless())(frame.received, frame.pilots, data)
        for name in ("lmmse", "joint")
    )
    assert (lost(usual, frame, bits), lost(joint, frame, bits)) == (2, 0)
    assert torch.equal(joint.estimate.active, frame.active)
    assert (usual.status == ua.Status.UNEXPLAINED).all()


@pytest.mark.parametrize(
    "fault", ["frequency_offset", "common_offset", "dc_offset", "interferer", "burst", "tone"]
)
def test_packets_come_through_a_radios_faults(fault):
    sizes = {"turns": 0.01} if fault == "frequency_offset" else {}
    wide = {"subcarriers": 4}
    packets, frame, bits, data = link(12, 1, [ua.impairment(fault, **sizes)], wide, **wide)
    assert lost(ua.decoder("joint", packets).run_on(frame, data), frame, bits) == 0


@pytest.mark.parametrize("active", [0, 36])
def test_a_silent_or_overloaded_frame_delivers_nothing_wrong(active):
    packets, frame, bits, data = link(4, active=active)
    out = ua.decoder("joint", packets).run_on(frame, data)
    assert lost(out, frame, bits) >= active
    assert not active or (out.status == ua.Status.UNEXPLAINED).all()


def test_nearly_parallel_channels_do_not_blow_up():
    rays = ua.channel("one_ring", min_paths=1, max_paths=4)
    simulator, packets = ua.Simulator(ua.System(snr_db=20), rays, 13), ua.Packets()
    frame, (bits, data) = simulator.frames([11], 12), packets.sent(simulator, [11], 12)
    out = ua.decoder("joint", packets, rounds=8).run_on(frame, data)
    assert lost(out, frame, bits) < 20
    assert ua.score(out.estimate, frame)["nmse_db"] < -8


def test_a_plain_frame_in_numpy_and_double_precision():
    one = {"subcarriers": 1}
    packets, frame, bits, data = link(12, 1, (), one | {"slots": 64}, **one)
    arrays = [each[0, 0].numpy().astype(complex) for each in (frame.received, frame.pilots, data)]
    out = ua.decoder("joint", packets)(*arrays)
    assert out.estimate.channel.shape == (40, 16)
    assert torch.equal(out.delivered, frame.active[0])
    assert torch.equal(out.bits[out.delivered], bits[frame.active])


def test_what_does_not_fit_is_refused_with_what_does(tmp_path):
    with pytest.raises(ua.InputError, match=r"nearest that fits is bits=458, or slots=42"):
        ua.Packets(bits=600)
    ua.Packets(bits=458), ua.Packets(bits=600, slots=42)
    packets, frame, _, data = link(6, 1)
    np.save(tmp_path / "S.npy", frame.pilots[0].numpy() / 3)
    for mistake, words in (
        (lambda: packets.modulate(np.full((3, 48), 2)), "only 0 and 1"),
        (lambda: ua.decoder("joint", packets)(*frame[:2], data[:, :, 1:]), r"\[1, 2, 32, 16\]"),
        (lambda: ua.decoder("joint", ua.Packets())(*frame[:2], data), "subcarriers=2"),
        (lambda: ua.decoder("oracle", packets)(*frame[:2], data), "needs the truth"),
        (lambda: link(6, 1, [ua.impairment("slot_delays")]), "no slot_delays"),
        (lambda: link(6, 1, pilot_file=str(tmp_path / "S.npy")), "data have unit power"),
        (lambda: ua.sweep("ep", decoder="joint", convergence=True), "pilot receiver alone"),
        (lambda: ua.sweep("ep", decoder="jiont"), "did you mean 'joint'"),
    ):
        with pytest.raises(ua.InputError, match=words):
            mistake()


def test_a_sweep_counts_what_the_decoders_deliver_and_resumes(tmp_path, simulated, no_pictures):
    system = SYSTEM | {"snr_db": 20, "active": 12}
    asked = {"system": system, "channel": CHANNEL, "slots": 4, "seed": 3, "output_dir": tmp_path}
    asked |= {"packets": ua.Packets(**SHORT), "decoder": ["lmmse", "joint"], "trials": 4}
    results = ua.sweep("ep", **asked)
    packets, frame, bits, data = link(4, trials=4, active=12)
    out = ua.decoder("lmmse", packets).run_on(frame, data)
    usual, joint = results.rows
    count = lost(out, frame, bits)
    assert usual["packets_lost"] == count / 48 > 2 * joint["packets_lost"]
    assert usual["bit_error_rate"] == pytest.approx(
        float((out.bits != bits)[frame.active].double().mean())
    )
    assert usual["goodput"] == pytest.approx((48 - count) * 48 / (4 * 2 * 36))
    assert usual["goodput_high"] == pytest.approx(8 * (1 - usual["packets_lost_low"]))
    assert results.worst("goodput")["packets_lost"] == results.worst("packets_lost")["packets_lost"]
    assert joint["packets_wrong"] == 0
    assert joint["packets_wrong_high"] == pytest.approx(binomial_interval(0, 4)[1])
    (paired,) = results.compare({"decoder": "lmmse"}, {"decoder": "joint"}).rows
    assert paired["packets_lost"] == pytest.approx(count / 48 - joint["packets_lost"])
    assert results.plot().axes[0].get_yscale() == "log"

    simulated.clear()
    ua.sweep("ep", **asked | {"packets": {}, "decoder": None})
    assert ua.sweep("ep", **asked).rows[0]["goodput"] == usual["goodput"]
    assert len(simulated) == 4  # those without packets
    assert len(ua.read_results(tmp_path).rows) == 3


def test_an_adaptive_schemes_data_follow_the_slots_that_it_used():
    results = ua.sweep("adaptive_ep", system=SYSTEM, channel=CHANNEL, packets=SHORT, trials=2)
    used = sum(each["slots_used"] for each in results.trials)
    assert used < 2 * results.rows[0]["slots"]
    assert results.rows[0]["goodput"] == pytest.approx(8 * 48 / (2 * (used + 64)))


def test_the_pilot_length_that_packets_need_is_that_of_a_grid():
    common = {"system": SYSTEM, "channel": CHANNEL, "packets": SHORT, "decoder": "lmmse"}
    common |= {"trials": 3}
    rows = ua.sweep("oracle_ls", slots=[2, 3, 4, 5, 6], **common).rows
    found = ua.required(
        "slots", "oracle_ls", target={"packets_lost": 0.2}, between=[2, 6], **common
    )
    assert 2 < found.value == next(row["slots"] for row in rows if row["packets_lost"] <= 0.2)


@pytest.mark.parametrize("name", ["sent.mat", "sent.npz"])
def test_exported_packets_are_decoded_from_the_shell(evaluate, name):
    evaluate(*SMALL, "slots=10", "trials=3", "packets.bits=48", f"export={name}")
    printed = evaluate("scheme=ep", f"input={name}", "packets.bits=48", "output_dir=out")
    assert "Of 12 packets: 0 lost, 0 wrong, 0 bit errors" in printed
    capture, saved = ua.read_capture(name, data_slots=32), scipy.io.loadmat("out/estimate.mat")
    bits = saved["bits"].transpose(2, 0, 1) if name.endswith("mat") else saved["bits"]
    assert (bits[capture.active] == capture.bits[capture.active].numpy()).all()
    assert saved["delivered"].sum() == 12
    printed = evaluate("scheme=ep", f"input={name}", "packets.bits=40", "output_dir=other")
    assert printed.count("status unexplained") == 3


def test_the_worst_frame_comes_with_its_data(evaluate):
    keys = "scheme=ep", "decoder=lmmse", "packets.bits=48", "system.snr_db=5"
    evaluate(*SMALL, *keys, "slots=3", "trials=3", "worst=goodput", "plots=false", "output_dir=a")
    count = round(4 * ua.read_results("a").worst("packets_lost")["packets_lost"])
    assert count > 0
    assert f"Of 4 packets: {count} lost" in evaluate(*keys[:3], "input=a/worst.mat")


def test_data_are_read_from_the_end_of_a_signal_or_a_recording(tmp_path):
    _, frame, _, data = link(10, 1)
    whole, pilots = torch.cat([frame.received, data], 2)[0].numpy(), frame.pilots[0].numpy()
    scipy.io.savemat(
        tmp_path / "a.mat", {"Y": whole.transpose(1, 2, 0), "S": pilots.transpose(1, 2, 0)}
    )
    grid = np.zeros((42, 8, 16), complex)
    grid[:, 1:3] = whole.swapaxes(0, 1)
    samples = np.fft.ifft(grid, axis=1, norm="ortho")
    np.concatenate([samples[:, -2:], samples], 1).astype("complex64").tofile(tmp_path / "a.cfile")
    np.save(tmp_path / "S.npy", pilots)
    ofdm = {"fft_size": 8, "cyclic_prefix": 2, "subcarriers": [1, 2], "antennas": 16}
    for capture in (
        ua.read_capture(tmp_path / "a.mat", data_slots=32),
        ua.read_capture(tmp_path / "a.cfile", {"pilots": "S.npy"}, ofdm=ofdm, data_slots=32),
    ):
        torch.testing.assert_close(capture.received, frame.received)
        torch.testing.assert_close(capture.data, data)
    with pytest.raises(ua.InputError, match="does not go on for 30 slots"):
        ua.read_capture(tmp_path / "a.mat", data_slots=30)
