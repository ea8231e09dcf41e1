"""A file whose shapes fit a wrong reading is refused with the key that reads it right."""

import re
from itertools import product

import numpy as np
import pytest
import torch
from conftest import frames
from test_files import parts

import unfolded_amp as ua
from unfolded_amp.simulation.channels import complex_normal


@pytest.fixture
def read(tmp_path):
    def saved_and_read(received, pilots, **keys):
        np.savez(tmp_path / "frame.npz", Y=received, S=pilots)
        return ua.read_capture(tmp_path / "frame.npz", **keys)

    return saved_and_read


def advice(read, *arrays):
    """The keys that a refusal proposes, and those that keep the reading that it refused."""
    with pytest.raises(ua.InputError) as refusal:
        read(*arrays)
    words = {"true": True, "false": False}
    return [
        {key: words.get(value, value) for key, value in re.findall(r"(axes|conjugate)=(\S+)", half)}
        for half in str(refusal.value).partition("give ")[2].split(", or ")
    ]


SIZES = [
    {"users": 12, "active": 2, "antennas": 8, "slots": 8},
    {"users": 40, "active": 6, "antennas": 12, "slots": 12, "snr_db": 10},
    {"users": 200, "active": 20, "antennas": 16, "slots": 16, "pilot_type": "qpsk"},
]
MISTAKES = {
    "G with P": (lambda y, s: (y.swapaxes(0, 1), s.swapaxes(0, 1)), {"axes": "GPM"}),
    "G with M": (lambda y, s: (y.swapaxes(1, 2), s), {"axes": "PMG/PGK"}),
    "conjugate": (lambda y, s: (y, s.conj()), {"conjugate": True}),
    "two at once": (
        lambda y, s: (y.swapaxes(0, 1), s.swapaxes(0, 1).conj()),
        {"axes": "GPM", "conjugate": True},
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("size", SIZES, ids=lambda size: size["users"])
def test_a_misreading_is_refused_and_the_users_word_is_obeyed(read, size, mistake):
    frame = frames(subcarriers=4, **size)
    spoil, right = MISTAKES[mistake]
    arrays = spoil(frame.received[0].numpy(), frame.pilots[0].numpy())
    proposed, kept = advice(read, *arrays)
    assert proposed == right
    assert all(map(torch.equal, read(*arrays, **proposed)[:2], frame))
    assert np.array_equal(read(*arrays, **kept).received[0], arrays[0])


def test_stating_the_axes_does_not_hide_a_conjugate(read):
    frame = frames()
    with pytest.raises(ua.InputError, match="conjugate of the pilots"):
        read(frame.received.numpy(), frame.pilots.numpy().conj(), axes="NPGM")


def test_square_pilots_that_alone_are_transposed(read):
    frame = frames(slots=16, users=16, active=2, antennas=8, subcarriers=1)
    arrays = frame.received[0, 0].numpy(), frame.pilots[0, 0].numpy().T
    assert all(map(torch.equal, read(*arrays, **advice(read, *arrays)[0])[:2], frame))


def test_one_antenna_at_which_no_user_stands_out_alone(read):
    frame = frames(slots=24, users=60, antennas=1, subcarriers=1, channel=ua.channel("rayleigh"))
    arrays = frame.received[0, 0].numpy(), frame.pilots[0, 0].numpy().conj()
    assert advice(read, *arrays)[0] == {"conjugate": True}


@pytest.mark.parametrize("pilot_seed", [None, 1])
@pytest.mark.parametrize(("subcarriers", "order"), [(1, "NGM"), (3, "PNGM")])
def test_frames_in_the_place_of_subcarriers(read, subcarriers, order, pilot_seed):
    frame = frames(4, 12, users=30, subcarriers=subcarriers, pilot_seed=pilot_seed)
    arrays = [np.einsum(f"NPGM->{order}", each.numpy()) for each in frame[:2]]
    assert advice(read, *arrays)[0] == {"axes": order}


@pytest.mark.parametrize("kind", ["gaussian", "zadoff_chu", "signs"])
def test_sound_files_are_read(read, kind):
    sizes = [(6, 8, 8, 1), (30, 2, 16, 8), (30, 4, 4, 4), (300, 12, 12, 2)]
    cases = product(sizes, ("distinct", "identical"), (-100, 0, 40))
    for seed, ((users, slots, antennas, subcarriers), pilots, snr_db) in enumerate(cases):
        frame = frames(
            1, slots, channel=ua.channel("rayleigh"), seed=seed, users=users, antennas=antennas,
            subcarriers=subcarriers, pilots=pilots, snr_db=snr_db,
            pilot_type="gaussian" if kind == "signs" else kind,
        )  # fmt: skip
        sent = frame.pilots.real.sign() + 0j if kind == "signs" else frame.pilots
        received = frame.received + (sent - frame.pilots) @ frame.channel
        assert read(received[0].numpy(), sent[0].numpy()).order == "PGM"


@pytest.mark.parametrize("pair", [False, True])
def test_unsigned_samples(read, pair):
    frame = frames(slots=8, antennas=8, subcarriers=1)
    received, pilots = frame.received[0, 0].numpy(), frame.pilots[0, 0].numpy()
    counts = np.rint(parts(received) * 120 / np.abs(received).max())
    stored = (counts + 128).astype(np.uint8) if pair else (counts + 128) @ [1, 1j]
    axes = "GMC" if pair else "auto"
    with pytest.raises(ua.InputError, match=r"has an offset.* offset=1[23]\d"):
        read(stored, pilots, axes=axes)
    capture = read(stored, pilots, axes=axes, offset=128)
    assert np.array_equal(capture.received[0, 0], counts @ [1, 1j])
    assert read(stored, pilots, axes=axes, offset=0).received.real.min() > 0


RANDOM = np.random.default_rng(0)
FADING = complex_normal(RANDOM, 40, 8)


def drawn(path, bank, **settings):
    np.save(path / "bank.npy", bank)
    channel = ua.channel("file", path=str(path / "bank.npy"), **settings)
    return frames(channel=channel, antennas=8, subcarriers=1).channel


@pytest.mark.parametrize(("scale", "zero"), [(0.02, 0.5), (0.2, 0.5), (500, 2048), (0.3, -1)])
@pytest.mark.parametrize("axes", ["KM", "KMC"])
def test_a_bank_with_an_offset(tmp_path, scale, zero, axes):
    bank = scale * FADING + zero * (1 + 1j)
    bank = parts(bank) if "C" in axes else bank
    with pytest.raises(ua.InputError, match=r"has an offset.*channel\.offset="):
        drawn(tmp_path, bank, axes=axes)
    assert torch.allclose(drawn(tmp_path, bank, axes=axes, offset=zero), drawn(tmp_path, FADING))
    drawn(tmp_path, bank, axes=axes, offset=0)


@pytest.mark.parametrize("rice", [1, 10, 1000])
def test_a_line_of_sight_is_no_offset(tmp_path, rice):
    for sines in (0, 0.05, 0.3, RANDOM.uniform(0, 0.2, (40, 1)), RANDOM.uniform(-1, 1, (40, 1))):
        drawn(tmp_path, rice**0.5 * np.exp(1j * np.pi * sines * np.arange(8)) + FADING)


def test_gains_that_may_be_by_frame_or_by_site(tmp_path):
    received, pilots = (each.permute(2, 3, 1, 0).numpy() for each in frames(2)[:2])
    np.savez(tmp_path / "frames.npz", Y=received, S=pilots, gains=np.ones((40, 2)))
    with pytest.raises(ua.InputError, match="by frame or by site"):
        ua.read_capture(tmp_path / "frames.npz", {"gains": "gains"})


def test_a_capture_keeps_its_gains_when_it_is_changed(tmp_path):
    received, pilots = (each.numpy() for each in frames(2)[:2])
    np.savez(tmp_path / "frames.npz", Y=received, S=pilots, gains=np.arange(40.0))
    capture = ua.read_capture(tmp_path / "frames.npz")._replace(channel=None)
    assert capture.gains.tolist() == [[[gain] for gain in range(40)]] * 2
