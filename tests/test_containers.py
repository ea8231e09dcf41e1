"""Frames in every container read back exactly, or are refused with the reason."""

import argparse
import gzip
import pickle
import re
import struct
import tracemalloc
from collections import defaultdict, deque
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from conftest import frames
from containers import MATLAB, PYTHON, WRITERS, StructArray, mat
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_files import ACTIVE, S, Y, assert_clean

import unfolded_amp as ua

OCTAVE = Path(__file__).parent / "data" / "octave"
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

COMPLEX_FORMS = {
    "whole": lambda name, array: {name: array},
    "two variables": lambda name, array: {f"{name}_re": array.real, f"{name}_im": array.imag},
    "last axis": lambda name, array: {name: np.stack([array.real, array.imag], -1)},
    "first axis": lambda name, array: {name: np.stack([array.real, array.imag])},
}


def read_or_settle(path, order):
    """Without a hint; and if that is refused, the message must offer the order that is right."""
    try:
        return ua.read_capture(path)
    except ua.InputError as error:
        assert "axes=" in str(error)
        return ua.read_capture(path, axes=order)


@settings(in_one_folder, max_examples=200)
@given(
    sizes=st.tuples(*[st.integers(1, 4)] * 4, st.integers(5, 7)),
    order=st.sampled_from(["GM", "PGM", "NGM", "NPGM"]).flatmap(st.permutations).map("".join),
    container=st.sampled_from(list(WRITERS)),
    form=st.sampled_from(list(COMPLEX_FORMS)),
)
def test_any_container_order_and_form_of_complex_number(tmp_path, sizes, order, container, form):
    n, p, g, m, k = sizes
    frame = frames(
        n if "N" in order else 1, g, users=k, active=3, antennas=m,
        subcarriers=p if "P" in order else 1, channel=ua.OneRing(),
    )  # fmt: skip
    variables = {}
    for name, tensor in zip("YSH", frame[:3], strict=True):
        variables |= COMPLEX_FORMS[form](name, np.einsum(f"NPGM->{order}", tensor.numpy()))
    if "N" in order:
        first = order.index("N") < order.index("G")
        variables["active"] = frame.active.numpy() if first else frame.active.numpy().T
        variables["active"] = variables["active"].astype(float)
    WRITERS[container](path := tmp_path / "frames.bin", variables)
    stated = {"last axis": f"{order}C", "first axis": f"C{order}"}.get(form, order)
    capture = read_or_settle(path, stated)
    for found, true in zip(capture[:4], frame, strict=False):
        assert torch.equal(found, true)


STACK = frames(3, 12, users=60, subcarriers=4)


def cells(array, depth):
    """[..., rows, columns] as lists over its first axes, with the rest in MATLAB's order."""
    if depth:
        return [cells(each, depth - 1) for each in array]
    return np.moveaxis(array, 0, -1) if array.ndim == 3 else array


YS = {"Y": STACK.received.numpy(), "S": STACK.pilots.numpy()}
NESTINGS = {
    "a cell a frame": {name: cells(each, 1) for name, each in YS.items()},
    "cells in cells": {name: cells(each, 2) for name, each in YS.items()},
    "a struct a frame": {
        "run": StructArray({name: cells(each[n], 0) for name, each in YS.items()} for n in range(3))
    },
    "cells in structs in cells": {
        "run": [{"data": {name: cells(each[n], 1) for name, each in YS.items()}} for n in range(3)]
    },
    "structs in structs": {
        "run": StructArray(
            {"tone": StructArray({k: each[n, p] for k, each in YS.items()} for p in range(4))}
            for n in range(3)
        )
    },
    "subcarriers outside": {name: cells(each.swapaxes(0, 1), 2) for name, each in YS.items()},
}


@pytest.mark.parametrize("container", MATLAB)
@pytest.mark.parametrize("nesting", NESTINGS)
def test_cells_and_struct_arrays(tmp_path, container, nesting):
    WRITERS[container](path := tmp_path / "frames.mat", NESTINGS[nesting])
    if nesting == "subcarriers outside":
        with pytest.raises(ua.InputError, match="give axes=GMNP"):
            ua.read_capture(path)
    capture = ua.read_capture(path, axes="GMNP" if nesting == "subcarriers outside" else "auto")
    assert all(map(torch.equal, capture[:2], STACK))


def test_a_list_of_frames_from_torch(tmp_path):
    torch.save(
        [{"Y": list(y), "S": s} for y, s in zip(*STACK[:2], strict=True)], tmp_path / "a.pth"
    )
    assert all(map(torch.equal, ua.read_capture(tmp_path / "a.pth")[:2], STACK))


@pytest.mark.parametrize("container", MATLAB)
def test_structs_over_subcarriers_with_an_empty_one_and_copies_of_the_truth(tmp_path, container):
    heard = [np.zeros((0, 0)), Y[..., 0], Y[..., 1]]
    tones = StructArray({"Y": y, "S": S[..., 0], "active": ACTIVE * 1.0} for y in heard)
    WRITERS[container](tmp_path / "frame.mat", {"tones": tones})
    capture = ua.read_capture(tmp_path / "frame.mat")
    assert not capture.received[:, 0].any()
    assert_clean(capture._replace(received=capture.received[:, 1:], pilots=capture.pilots[:, 1:]))
    assert capture.active.tolist() == [ACTIVE.tolist()]


@pytest.mark.parametrize("name", ["text.mat", "hdf5.mat", "v7.mat"])
@pytest.mark.filterwarnings("ignore:the true 'channel' is left out")
def test_the_files_that_octave_itself_wrote(name):
    counts = np.arange(1, 49).reshape(2, 2, 3, 4).swapaxes(2, 3)
    received = torch.tensor((counts + 1j * (49 - counts)) / 8, dtype=torch.complex64)
    counts = np.arange(1, 41).reshape(2, 5, 4).swapaxes(1, 2)
    pilots = torch.tensor(counts % 7 - 1j * (counts % 3), dtype=torch.complex64)
    for signal in ("Y", "nested", "table", "frames.heard", "setup.inner.heard"):
        capture = ua.read_capture(OCTAVE / name, {"received": signal}, "GMPN")
        assert torch.equal(capture.received, received)
        assert torch.equal(capture.pilots[1], pilots)
        assert capture.channel is None
    one = {"received": "v4.mat:diagonal", "pilots": "sparse_pilots", "active": "mask"}
    if name == "v7.mat":
        with pytest.raises(ua.InputError, match=r"sparse and from Octave: save full"):
            ua.read_capture(OCTAVE / name, one)
    else:
        assert ua.read_capture(OCTAVE / name, one).active.tolist() == [[1, 0, 0, 1, 0]]
    others = {"sparse_pilots": pilots[0], "diagonal": torch.eye(4, 5), "small": pilots[0].real}
    for variable, expected in others.items():
        assert (ua.read_capture(OCTAVE / name, {"pilots": variable}).pilots[0, 0] == expected).all()
    from_v4 = {"pilots": "v4.mat"}
    with pytest.raises(ua.InputError, match=r"v4.mat:sparse_pilots"):
        ua.read_capture(OCTAVE / name, from_v4)
    from_v4 = {"pilots": "v4.mat:sparse_pilots"}
    assert torch.equal(ua.read_capture(OCTAVE / name, from_v4).pilots[0, 0], pilots[0])


@pytest.mark.filterwarnings("error")
def test_the_text_whose_length_octave_overstates():
    assert ua.read_capture(OCTAVE / "v6.mat").received.shape == (2, 2, 4, 3)


@pytest.mark.parametrize("sparse", [False, True])
def test_matlab_v4(tmp_path, sparse):
    pilots = scipy.sparse.coo_array(S[..., 0]) if sparse else S[..., 0]
    mat(tmp_path / "frame.mat", {"note": "text", "Y": Y[..., 0], "S": pilots}, format="4")
    capture = ua.read_capture(tmp_path / "frame.mat")
    assert np.array_equal(capture.received[0, 0], Y[..., 0])
    assert np.array_equal(capture.pilots[0, 0], S[..., 0])


@pytest.mark.parametrize("names", ["real,imag", "re,im", "I,Q", "imag,real"])
def test_a_compound_type_in_hdf5(tmp_path, names):
    with h5py.File(tmp_path / "frame.h5", "w") as file:
        for name, array in (("Y", Y), ("S", S)):
            parts = [array.real, array.imag][:: -1 if names.startswith("imag") else 1]
            file[name] = np.rec.fromarrays(parts, names=names)
    assert_clean(ua.read_capture(tmp_path / "frame.h5"))


@pytest.mark.parametrize("container", MATLAB)
def test_an_empty_array_is_empty(tmp_path, container):
    WRITERS[container](path := tmp_path / "a.mat", {"Y": Y, "S": S, "sigma2": np.zeros((0, 3))})
    with pytest.warns(ua.InputWarning, match="sigma2 is empty"):
        assert ua.read_capture(path).noise_variance is None
    with pytest.raises(ua.InputError, match="sigma2 is empty"):
        ua.read_capture(path, {"received": "sigma2"})


@pytest.mark.parametrize("container", [name for name in WRITERS if name not in ("npz", "old pt")])
def test_a_variable_that_is_not_needed_stops_nothing(tmp_path, container):
    junk = {
        "large": np.zeros((300, 300)),
        "bad": np.full((2, 2), np.nan),
        "Y": "text",
        "S": np.eye(3),
    }
    if container in MATLAB:
        junk["ragged"] = [np.eye(2), "text", [np.eye(3)]]
    if container == "pt of arrays":
        junk |= {"large": 0, "options": argparse.Namespace(rate=1), "path": Path("a")}
        junk |= {"log": defaultdict(list, loss=deque([1]))}
    variables = {
        "junk": junk,
        "run": junk | {"Y": Y},
        "S": S,
        "h": np.ones(7),
        "active": 3 * ACTIVE,
    }
    WRITERS[container](tmp_path / "frame.bin", variables)
    with pytest.warns(ua.InputWarning) as notes:
        assert_clean(ua.read_capture(tmp_path / "frame.bin", max_bytes=10**5))
    assert [re.search("'(.*)' is left out", str(n.message))[1] for n in notes] == [
        "channel",
        "active",
    ]


def spring(folder):
    Path(folder).mkdir()


class Trap:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return spring, (str(self.folder),)


def test_no_pickle_is_loaded(tmp_path):
    trap = Trap(tmp_path / "sprung")
    for container in ("npz", "pt of arrays"):
        PYTHON[container](tmp_path / "frame.bin", {"Y": Y, "S": S, "extra": np.array([trap])})
        assert_clean(ua.read_capture(tmp_path / "frame.bin"))
    np.save(tmp_path / "a.npy", {"Y": Y, "S": trap})
    np.savez(tmp_path / "b.npz", Y=Y, S=[trap])
    torch.save({"Y": Y, "S": trap}, tmp_path / "c.pt")
    PYTHON["old pt"](tmp_path / "d.pt", {"Y": Y, "S": trap})
    (tmp_path / "e.pkl").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.pt", "d.pt", "e.pkl"):
        with pytest.raises(ua.InputError, match=r"pickle.* never loaded"):
            ua.read_capture(tmp_path / name)
    assert not trap.folder.exists()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"1.0+2j,3.0\n4.0,5.0\n", "CSV"),
        ("1;2\n3;4".encode("utf-16"), "CSV"),
        ((OCTAVE / "binary.mat").read_bytes(), "Octave's binary format"),
        (gzip.compress(b"# name: Y", mtime=0), "gzip"),
        (b"\x89PNG\r\n\x1a\n" + bytes(99), "no kind that is read"),
    ],
    ids=range(5),
)
def test_a_sound_file_of_another_kind_is_named_and_not_called_damaged(tmp_path, content, name):
    (tmp_path / "frame.mat").write_bytes(content)
    with pytest.raises(ua.InputError, match=name) as refusal:
        ua.read_capture(tmp_path / "frame.mat")
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("container", WRITERS)
@pytest.mark.parametrize("kept", [0.3, 0.6, 0.99])
def test_a_file_that_is_cut_short_is_called_so(tmp_path, container, kept):
    WRITERS[container](path := tmp_path / "frame.bin", {"Y": Y, "S": S})
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ua.InputError, match="truncated or damaged"):
        ua.read_capture(path)


def test_a_damaged_struct_that_may_hold_the_truth_is_pointed_out(tmp_path):
    truth = {"H": np.random.default_rng(0).random((200, 200))}
    WRITERS["v7"](path := tmp_path / "frame.mat", {"Y": Y, "S": S, "truth": truth})
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))  # its checksum
    with pytest.warns(ua.InputWarning, match="truth is left out"):
        assert_clean(ua.read_capture(path))


def test_a_flipped_bit_in_a_compressed_variable_is_noticed(tmp_path):
    WRITERS["v7"](path := tmp_path / "frame.mat", {"Y": Y, "S": S})
    content = bytearray(path.read_bytes())
    content[1000] ^= 1
    path.write_bytes(content)
    with pytest.raises(ua.InputError, match="damaged"):
        ua.read_capture(path)


@pytest.mark.parametrize("container", ["v7", "v7.3", "npz"])
def test_the_limit_holds_before_anything_is_unpacked(tmp_path, container):
    large = np.random.default_rng(0).integers(100, size=(1000, 1000), dtype=np.int8)
    WRITERS[container](
        tmp_path / "a.bin", {"Y": [large] * 3 if container == "v7.3" else large, "S": S}
    )
    tracemalloc.start()
    with pytest.raises(ua.InputError, match="past the limit"):
        ua.read_capture(tmp_path / "a.bin", max_bytes=10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_cells_past_the_limit_are_refused_by_their_number_or_their_contents(tmp_path):
    for heard in ([np.eye(2)] * 300, [np.eye(100)] * 3):
        WRITERS["v7"](tmp_path / "a.mat", {"Y": heard, "S": S})
        with pytest.raises(ua.InputError, match="past the limit"):
            ua.read_capture(tmp_path / "a.mat", max_bytes=10**5)


def test_an_object_such_as_a_string_of_matlab_stops_nothing(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, each) for each in (b"label", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    mat(path := tmp_path / "frame.mat", {"Y": Y, "S": S})
    content = path.read_bytes()
    path.write_bytes(content[:128] + string + content[128:])
    assert_clean(ua.read_capture(path))


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_mat_file_that_is_cut_within_a_variable_that_is_not_needed(tmp_path, version):
    variables = {"Y": Y[..., 0], "S": S[..., 0], "log": np.eye(9)}
    mat(path := tmp_path / "frame.mat", variables, format=version)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(ua.InputError, match="truncated"):
        ua.read_capture(path)
