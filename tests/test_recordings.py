"""SigMF and raw IQ give back the frames that were modulated, or a refusal that names the cause."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from conftest import frames, nmse_db

import unfolded_amp as ua

BINS = [-5, -4, -1, 2, 3, 7]
OFDM = {"fft_size": 32, "cyclic_prefix": 8, "subcarriers": BINS, "start": 100}
KEYS = ["ofdm.fft_size=32", "ofdm.cyclic_prefix=8", "ofdm.subcarriers=[-5..-4,-1,2..3,7]"]
SENT = frames(3, 12, antennas=8, subcarriers=6, pilot_seed=1, channel=ua.OneRing())
FRAME, PILOTS = 12 * 40, {"pilots": "pilots.npy"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("pilots.npy", SENT.pilots[0])


def modulated(received=SENT.received[:1], prefixes=(8,), gap=20):
    """[T, M] by the sum of the subcarriers' waves, after 100 samples of silence."""
    parts = [np.zeros((100, received.shape[-1]))]
    for frame in received.numpy():
        for slot in range(frame.shape[1]):
            times = np.arange(-prefixes[slot % len(prefixes)], 32)
            parts.append(np.exp(2j * np.pi * np.outer(times, BINS) / 32) @ frame[:, slot] / 32**0.5)
        parts.append(np.zeros((gap, frame.shape[-1])))
    return np.concatenate(parts) / 64


def record(samples, datatype="cf32_le", captures=({},), name="run", **more):
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    parts = np.stack([samples.real, samples.imag], -1)
    if kind != "f":
        parts = np.round(parts * 2.0 ** (bits - 1)) + 2 ** (bits - 1) * (kind == "u")
    parts.astype(f"{'>' if 'be' in datatype else '<'}{kind}{bits // 8}").tofile(
        f"{name}.sigmf-data"
    )
    stated = {"datatype": datatype, "version": "1.0.0", "num_channels": samples.shape[1], **more}
    sections = {
        "global": {f"core:{key}": value for key, value in stated.items()},
        "captures": [
            {f"core:{key}": value for key, value in ({"sample_start": 0} | each).items()}
            for each in captures
        ],
        "annotations": [],
    }
    Path(f"{name}.sigmf-meta").write_text(json.dumps(sections))


def read(path="run.sigmf-meta", variables=PILOTS, **changes):
    return ua.read_capture(path, variables, ofdm=OFDM | changes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("datatype", "error_db"),
    [("cf32_le", -120), ("cf64_be", -120), ("ci16_le", -60), ("cu16_be", -60), ("ci8", -20)],
)
@pytest.mark.parametrize("antennas", [1, 8])
def test_sigmf_and_raw_iq_give_back_the_frame(datatype, error_db, antennas):
    record(modulated()[:, :antennas], datatype)
    capture = read()
    assert nmse_db(64 * capture.received, SENT.received[:1, ..., :antennas]) < error_db
    assert torch.equal(capture.pilots, SENT.pilots[:1])
    Path("run.sigmf-data").rename("run.bin")
    assert torch.equal(read("run.bin", antennas=antennas, datatype=datatype)[0], capture.received)


def test_archives_and_collections():
    import sigmf

    samples = modulated()
    for name, half in (("run", samples), ("a", samples[:, :4]), ("b", samples[:, 4:])):
        record(half, name=name)
    sigmf.fromfile("run.sigmf-meta").archive("packed.sigmf")
    sigmf.SigMFCollection(["a.sigmf-meta", "b.sigmf-meta"]).tofile("both")
    for path in ("run.sigmf-data", "packed.sigmf", "both.sigmf-collection"):
        assert torch.equal(read(path).received, read().received)


def test_many_frames_uneven_prefixes_matlabs_pilots_and_the_truth():
    record(modulated(SENT.received, prefixes=(10, 8, 8)), captures=({}, {"sample_start": 300}))
    truth = {"S": SENT.pilots[0].permute(1, 2, 0).numpy(), "active": SENT.active.T.numpy()}
    scipy.io.savemat("truth.mat", truth)
    names = {"pilots": "truth.mat", "active": "truth.mat"}
    for frames_at in ({"period": FRAME + 28}, {"start": [100, 608, 1116]}):
        capture = read(variables=names, cyclic_prefix=[10, 8, 8], **frames_at)
        assert nmse_db(64 * capture.received, SENT.received) < -120
        assert torch.equal(capture.active, SENT.active)
    with pytest.warns(ua.InputWarning, match="one frame is read.*begin at 0, 300"):
        assert len(read(cyclic_prefix=[10, 8, 8]).received) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": 106}, "ofdm.start=100"),
        ({"start": 85}, "ofdm.start=100"),
        ({"start": 140}, "ofdm.start=100"),
        ({"start": 60}, "ofdm.start=100"),
        ({"start": 1300}, "truncated"),
        ({"cyclic_prefix": 9}, "ofdm.fft_size=32 ofdm.cyclic_prefix=8"),
        ({"subcarriers": np.add(BINS, 1)}, "-5,-4,-1,2,3,7"),
        ({"subcarriers": np.add(BINS, 16)}, "-5,-4,-1,2,3,7"),
        ({"cyclic_prefix": 0}, "ofdm.fft_size=32 ofdm.cyclic_prefix=8"),
        ({"cyclic_prefix": 4}, "ofdm.fft_size=32 ofdm.cyclic_prefix=8"),
        ({"fft_size": 64, "cyclic_prefix": 16}, "ofdm.fft_size=32 ofdm.cyclic_prefix=8"),
        ({"fft_size": 16}, "ofdm.fft_size=32 ofdm.cyclic_prefix=8"),
        ({"period": 507}, "ofdm.period"),
        ({"period": 100}, "shorter than a frame"),
        ({"subcarriers": range(5)}, "P = 5"),
        ({"subcarriers": [-1, 31]}, "twice"),
        ({"subcarriers": [40]}, "from -16 to 31"),
        ({"antennas": 4}, "says 8"),
        ({"fft": 32}, "fft_size"),
    ],
)
def test_wrong_settings_are_refused(changes, message):
    record(modulated(SENT.received))
    with pytest.raises(ua.InputError, match=message):
        read(**changes)


def test_damaged_recordings_are_refused():
    def refused(message, *path, **changes):
        with pytest.raises(ua.InputError, match=message):
            read(*path, **changes)

    record(modulated(), captures=({"frequency": 1e9}, {"sample_start": 300, "frequency": 2e9}))
    refused("retuning at 300")
    record(modulated(), captures=({}, {"sample_start": 300, "global_index": 5000}))
    refused("gap")
    record(modulated(), captures=({"header_bytes": 64},))
    refused("headers")
    record(modulated(), sha512="0" * 128)
    refused("hash")
    record(modulated())
    refused("no pilots", "run.sigmf-meta", {})
    with pytest.raises(ua.InputError, match=r"ofdm\.fft_size"):
        ua.read_capture("run.sigmf-meta", PILOTS)
    (data := Path("run.sigmf-data")).write_bytes(data.read_bytes()[:-12])
    refused("truncated")
    data.rename("run.cfile")
    refused("no samples")
    refused(r"give ofdm\.antennas", "run.cfile")
    refused("no whole samples", "run.cfile", antennas=8)


def test_an_early_start_is_a_delay_and_noise_a_dc_offset_or_echoes_are_no_mistake():
    samples = modulated()
    noise = np.random.default_rng(0).standard_normal((*samples.shape, 2)) @ [1, 1j] * samples.std()
    for heard in (noise, samples + noise, samples + 0.1, samples + np.roll(samples, 8, 0)[:, ::-1]):
        record(heard)
        read()
    record(samples)
    with pytest.warns(ua.InputWarning, match="arrive 5 samples after"):
        assert nmse_db(64 * read(start=95).received.abs(), SENT.received[:1].abs()) < -100


def test_a_long_recording_takes_no_more_memory():
    def peak(count):
        record(modulated(SENT.received[:1].expand(count, -1, -1, -1)))
        tracemalloc.start()
        assert len(read(period=FRAME + 20).received) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert 1.2 * min(peak(30), peak(30)) > peak(300)  # the first may import a library


def test_the_command_finds_late_users_and_wideband_learns_the_subcarriers(evaluate):
    system = ua.System(users=40, active=4, antennas=8, subcarriers=6)
    late = ua.Simulator(system, impairments=[ua.impairment("slot_delays", slots=2)]).frames([0], 12)
    np.save("pilots.npy", late.pilots[0, :, :12])
    record(modulated(late.received))
    keys = ["input=run.sigmf-meta", "variables.pilots=pilots.npy", *KEYS, "ofdm.start=100"]
    printed = evaluate(*keys, "scheme=wideband", "guard_slots=2", "output_dir=.")
    saved = np.load("estimate.npz")
    assert (saved["active"] == late.active.numpy()).all()
    delays = " ".join(map(str, saved["delay"][saved["active"]]))
    assert f"Their delays, in slots: {delays}\n" in printed
    capture = ua.read_capture("run.sigmf-meta", PILOTS, guard_slots=2, ofdm=OFDM)
    assert capture.subcarrier_indices == BINS
    told = ua.receiver("wideband", subcarrier_indices=BINS)(*capture[:2])
    assert np.array_equal(saved["channel"], told.channel)


def test_the_command_prints_and_saves_the_faults_in_the_users_numbering(evaluate):
    system = ua.System(users=40, active=4, antennas=8, subcarriers=6, snr_db=20)
    dc_offset = ua.impairment("dc_offset", level_db=3, subcarrier=2)
    frame = ua.Simulator(system, impairments=[dc_offset]).frames([0], 12)
    scipy.io.savemat("pilots.mat", {"S": frame.pilots[0].permute(1, 2, 0).numpy()})
    record(modulated(frame.received))
    keys = ["input=run.sigmf-meta", "variables.pilots=pilots.mat", *KEYS, "ofdm.start=100"]
    assert "Found a DC offset on subcarrier 3," in evaluate(*keys, "scheme=ep", "output_dir=.")
    assert scipy.io.loadmat("estimate.mat")["fault_dc_offset"].argmax() == 2


def test_guard_slots_lengthen_the_pilots_of_any_file():
    longer = torch.cat([SENT.received[0], SENT.received[0, :, :2]], 1)
    named = {"Y": longer, "S": SENT.pilots[0]}
    scipy.io.savemat("late.mat", {k: v.permute(1, 2, 0).numpy() for k, v in named.items()})
    with pytest.raises(ua.InputError, match="guard_slots=D"):
        ua.read_capture("late.mat")
    pilots = ua.read_capture("late.mat", guard_slots=2).pilots[0]
    assert torch.equal(pilots[:, :12], SENT.pilots[0])
    assert pilots.shape[1] == 14
    assert not pilots[:, 12:].any()
