"""Each way of saving a frame reads as the clean file does, or is refused with the reason."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from conftest import SMALL, frames
from containers import WRITERS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import unfolded_amp as ua
from unfolded_amp.io.doubts import doubts
from unfolded_amp.io.formats import write_variables

FRAME = frames(1, 20, pilots="identical")
Y, S, H = (tensor[0].permute(1, 2, 0).numpy() for tensor in FRAME[:3])  # MATLAB's order
ACTIVE = FRAME.active[0].numpy()


def save(path, variables):
    write_variables(path, variables, "npz" if path.suffix == ".npz" else "v7")
    return path


def parts(array):
    return np.stack([array.real, array.imag], -1)


def assert_clean(capture):
    assert torch.equal(capture.received, FRAME.received)
    assert torch.equal(capture.pilots, FRAME.pilots)


FORMS = {
    "clean": {"Y": Y, "S": S},
    "our axis order": {"received": Y.transpose(2, 0, 1), "pilots": S.transpose(2, 0, 1)},
    "one pilot matrix": {"Y": Y, "S": S[..., 0]},
    "one pilot matrix, our order": {"Y": Y.transpose(2, 0, 1), "S": S[..., 0]},
    "double": {"Y": Y.astype(complex), "S": S.astype(complex)},
    "big-endian": {"Y": Y.astype(">c16"), "S": S.astype(">c8")},
    "letter case": {"y": Y, "PILOTS": S},
    "other usual names": {"rx": Y, "Phi": S},
    "suffixed parts": {"Y_re": Y.real, "Y_im": Y.imag, "SReal": S.real, "SImag": S.imag},
    "short and prefixed parts": {"Yr": Y.real, "Yi": Y.imag, "real_S": S.real, "imag_S": S.imag},
    "I and Q": {"Y_I": Y.real, "Y_Q": Y.imag, "S": S, "S_I": S.real, "S_Q": S.imag},
    "parts of the signal alone": {"Y": parts(Y.transpose(2, 0, 1)), "S": S.transpose(2, 0, 1)},
    "parts of the pilots alone": {"Y": Y, "S": parts(S)},
    "a counter and a vector of those names": {"Y": Y, "y": np.arange(7), "s": 3, "Phi": S},
    "I and Q, unseparated": {"rxI": Y.real, "rxQ": Y.imag, "SI": S.real, "SQ": S.imag},
    "a stray vector": {"rx": Y, "Phi": S, "s": np.arange(3)},
    "unrelated variables": {"Y": Y, "S": S, "A": np.eye(3), "note": "hello", "snr": 30},
}


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_file(tmp_path, form, suffix):
    assert_clean(ua.read_capture(save(tmp_path / f"frame{suffix}", FORMS[form])))


def test_sparse_pilots(tmp_path):
    variables = {"Y": Y, "S": scipy.sparse.csc_array(S[..., 0].astype(complex)), "A": np.eye(20)}
    assert_clean(ua.read_capture(save(tmp_path / "frame.mat", variables)))


def test_sparse_pilots_as_v73_stores_them(tmp_path):
    path, matrix = tmp_path / "frame.mat", scipy.sparse.csc_array(S[..., 0])
    write_variables(path, {"Y": Y}, "v7.3")
    with h5py.File(path, "r+") as file:
        file["S/data"] = np.rec.fromarrays([matrix.data.real, matrix.data.imag], names="real,imag")
        file["S/ir"], file["S/jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        file["S"].attrs["MATLAB_sparse"] = np.uint64(20)
    assert_clean(ua.read_capture(path))


@pytest.mark.parametrize("order", ["GMN", "NGM"])
def test_the_truth_reveals_a_stack_of_frames_with_one_subcarrier(tmp_path, order):
    frame = frames(3, 20, subcarriers=1)
    y, s = (np.einsum(f"NGM->{order}", tensor[:, 0].numpy()) for tensor in frame[:2])
    active = frame.active.numpy() if order == "NGM" else frame.active.numpy().T
    capture = ua.read_capture(save(tmp_path / "stack.mat", {"Y": y, "S": s, "active": active}))
    assert torch.equal(capture.received, frame.received)
    assert torch.equal(capture.active, frame.active)


SQUARE = frames(1, 16, users=100, pilots="identical")
SQUARE_Y, SQUARE_S = (tensor[0, 0].numpy() for tensor in SQUARE[:2])


@pytest.mark.parametrize(
    ("variables", "doubt"),
    [
        ({"Y": SQUARE_Y, "S": SQUARE_S}, None),
        ({"Y": Y, "S": S, "H": H, "active": ACTIVE}, None),
        ({"Y": Y, "S": S}, "axes=GMN"),
        ({"Y": SQUARE_Y, "S": 0 * SQUARE_S}, "S is all zero"),
        ({"Y": Y[..., 0].real, "S": S[..., 0]}, "Y is real but S is complex"),
        ({"Y": SQUARE_Y.copy().view("f4"), "S": SQUARE_S.copy().view("f4")}, "interleaved"),
        ({"Y": Y[..., 0] + 127, "S": S[..., 0]}, "mostly a constant"),
        ({"Y": Y[..., 0], "S": S[..., 0], "H": H[..., 0]}, "nonzero H count as truly active"),
    ],
)
def test_a_doubtful_reading_is_pointed_out(tmp_path, variables, doubt):
    found = list(doubts(ua.read_capture(save(tmp_path / "frame.mat", variables))))
    assert [doubt in each for each in found] == ([True] if doubt else [])


def test_variables_inside_structs(tmp_path):
    variables = {"run": {"rx": {"real": Y.real, "imag": Y.imag}, "setup": {"S": S, "name": "x"}}}
    assert_clean(ua.read_capture(save(tmp_path / "frame.mat", variables)))


def test_a_v73_struct_as_matlab_stores_it(tmp_path):
    with h5py.File(tmp_path / "frame.mat", "w", userblock_size=512) as file:
        for name, array in (("data/Y", Y), ("data/S", S)):
            file[name] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
    capture = ua.read_capture(tmp_path / "frame.mat")
    assert_clean(capture)
    assert capture.order == "GMP"


def test_a_big_endian_mat_file(tmp_path):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(name, array):
        parts = [element(9, part.astype(">f8").tobytes("F")) for part in (array.real, array.imag)]
        flags, shape = struct.pack(">II", 0x806, 0), struct.pack(">3i", *array.shape)
        return element(
            14, element(6, flags) + element(5, shape) + element(1, name) + b"".join(parts)
        )

    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    (tmp_path / "frame.mat").write_bytes(header + matrix(b"Y", Y) + matrix(b"S", S))
    assert_clean(ua.read_capture(tmp_path / "frame.mat"))


def test_a_dropped_last_axis_and_real_pilots(tmp_path):
    variables = {"Y": Y[..., 0], "S": np.sign(S[..., 0].real).astype(np.int8), "H": H[..., 0]}
    capture = ua.read_capture(save(tmp_path / "frame.mat", variables))
    assert torch.equal(capture.received, FRAME.received[:, :1])
    assert torch.equal(capture.pilots, FRAME.pilots[:, :1].real.sign() + 0j)
    assert torch.equal(capture.active, FRAME.active)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    sizes=st.tuples(*[st.integers(1, 4)] * 5),
    order=st.permutations("NPGM").map("".join),
    file_format=st.sampled_from(["v5", "v7", "v7.3", "npz"]),
)
def test_any_sizes_in_any_stated_order_and_format(tmp_path, sizes, order, file_format):
    count, subcarriers, slots, antennas, users = sizes
    frame = frames(count, slots, users=users, active=1, antennas=antennas, subcarriers=subcarriers)
    moved = [np.einsum(f"NPGM->{order}", tensor.numpy()) for tensor in frame[:3]]
    write_variables(tmp_path / "frames", dict(zip("YSH", moved, strict=True)), file_format)
    capture = ua.read_capture(tmp_path / "frames", axes=order)
    assert all(torch.equal(ours, theirs) for ours, theirs in zip(capture[:4], frame, strict=False))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(file_format=st.sampled_from(["v5", "v7", "v7.3", "npz"]), kept=st.floats(0, 0.97))
def test_a_truncated_file_is_refused(tmp_path, file_format, kept):
    path = tmp_path / "frame"
    write_variables(path, {"Y": Y, "S": S}, file_format)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ua.InputError, match=r"truncated|found no"):
        ua.read_capture(path)


@pytest.mark.parametrize("file_format", ["v5", "v7", "v7.3", "npz"])
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, file_format):
    write_variables(tmp_path / "frame", {"Y": Y, "S": S, "junk": np.zeros((10**6, 1))}, file_format)
    assert_clean(ua.read_capture(tmp_path / "frame", max_bytes=1e6))
    with pytest.raises(ua.InputError, match=r"unpacks to 0.008\d* GB, past the limit of 0.001"):
        ua.read_capture(tmp_path / "frame", {"received": "junk"}, max_bytes=1e6)


@pytest.mark.parametrize(
    ("name", "option", "shape", "first"),
    [
        ("frames.mat", "v5", (40, 16, 2, 3), 1),
        ("frames.mat", "v7.3", (40, 16, 2, 3), 1),
        ("frames.npz", "null", (3, 2, 40, 16), 0),
    ],
)
def test_an_exported_stack_comes_back_in_its_own_order(
    evaluate, tmp_path, name, option, shape, first
):
    evaluate(*SMALL, "slots=24", "trials=3", f"export={name}", f"export_format={option}")
    frame = frames(3, 24, channel=ua.OneRingGrid())
    assert all(map(torch.equal, ua.read_capture(tmp_path / name), frame))
    printed = evaluate("scheme=oracle_mmse", f"input={name}", "output_dir=out")
    assert f"numbered from {first}: {int(frame.active[0].nonzero()[0]) + first} " in printed
    assert scipy.io.loadmat(tmp_path / "out" / "estimate.mat")["channel"].shape == shape
    assert (tmp_path / "out" / "estimate.npz").exists() == (first == 0)


def test_awkward_paths_and_names_on_the_command_line(evaluate, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    save(tmp_path / "Zoë's données (1), a=b" / "my frame.mat", {"data": Y, "code": S})
    names = ["variables.received=data", "variables.pilots=code"]
    evaluate("scheme=1", "input=~/Zoë's données (1), a=b/my frame.mat", *names, "output_dir=~/é 2")
    saved = scipy.io.loadmat(tmp_path / "é 2" / "estimate.mat")
    assert saved["active"].ravel().tolist() == ACTIVE.tolist()
    assert saved["format_version"] == 1


@pytest.mark.parametrize("container", ["h5", "pt", "npz"])
def test_a_python_file_is_counted_from_0_and_answered_in_numpy(
    evaluate, refusal, tmp_path, container
):
    WRITERS[container](tmp_path / "frame.mat", {"Y": Y.transpose(2, 0, 1), "S": S[..., 0]})
    run = ["input=frame.mat", "output_dir=."]
    assert f"numbered from 0: {ACTIVE.argmax()} " in evaluate("scheme=1", *run)
    saved = np.load(tmp_path / "estimate.npz")
    assert saved["active"].tolist() == ACTIVE.tolist()
    assert saved["channel"].shape == (2, 40, 16)
    (tmp_path / "estimate.mat").unlink()
    assert "estimate.npz exists" in refusal(evaluate, "scheme=2", *run)


def test_an_estimate_too_large_for_v7_is_v73(evaluate, refusal, tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_amp.io.export.V7_MAX_BYTES", H.nbytes)
    save(tmp_path / "frame.mat", {"Y": Y, "S": S})
    for _ in range(2):  # it knows its own file again
        evaluate("scheme=1", "input=frame.mat", "output_dir=.")
    assert "exists" in refusal(evaluate, "scheme=2", "input=frame.mat", "output_dir=.")
    with h5py.File(tmp_path / "estimate.mat") as file:
        assert np.abs(file["channel"]["real"].T - H.real).max() < 0.5
        assert file["settings"].attrs["MATLAB_class"] == b"char"
