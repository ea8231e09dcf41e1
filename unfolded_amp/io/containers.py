"""Tells a file's container by its first bytes, and opens it."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

import h5py

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.contents import Contents, reading
from unfolded_amp.io.hdf5 import read_hdf5
from unfolded_amp.io.matlab import read_mat
from unfolded_amp.io.nodes import OpenFiles, Tree, require
from unfolded_amp.io.octave import read_text
from unfolded_amp.io.python import read_npy, read_npz, read_torch
from unfolded_amp.io.recording import NEEDS_OFDM, RAW, SIGMF

KINDS = "a .mat, .npz, .npy, .pt or .h5 file"


def _read_zip(path: Path, files: OpenFiles) -> Tree:
    archive = files.enter_context(zipfile.ZipFile(path))
    by_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
    return read_torch(path, files, archive) if by_torch else read_npz(archive)


# How a file begins, and its reader or why it has none. The first that matches counts.
CONTAINERS: dict[bytes, Callable[[Path, OpenFiles], Tree] | str] = {
    rb"\x93NUMPY": read_npy,
    rb"PK": _read_zip,
    rb"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46": read_torch,  # before torch 1.6
    rb"\x89HDF|MATLAB 7\.3": read_hdf5,
    rb"MATLAB |.{124}(\0\x01IM|\x01\0MI)": read_mat,
    rb"[\0-4]\0{3}.{8}[\0\x01]\0{3}[^\0]\0{3}|\0\0[\x03\x04].{9}\0{3}[\0\x01]": read_mat,  # v4
    rb"Octave-1-": "is in Octave's binary format, which is not read: use save -v7, or plain save",
    rb"\x1f\x8b": "is packed with gzip, as by Octave's save -zip: unpack it first",
    rb"\x80": "is a pickle, which is never loaded: save the arrays with np.savez",
    rb"version https://git-lfs": "is a pointer of Git LFS: fetch the file with git lfs pull",
    rb"# Created by Octave|(.*\n)?[#%] name: [^\n]*\n[#%] type: ": read_text,
    rb"[^\0]*\Z|\xff\xfe|\xfe\xff": f"is CSV or other text, with no axes or names: save {KINDS}",
    rb"": f"is of no kind that is read, such as {KINDS}. Raw IQ needs ofdm",
}


def open_file(path: Path, files: OpenFiles) -> Contents:
    if not path.is_file():
        raise InputError(
            f"{path} is a folder: name {KINDS}" if path.is_dir() else f"{path}: no such file"
        )
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
        require(len(head) >= 8, f"it has {len(head)} bytes")
        reader = next(each for start, each in CONTAINERS.items() if re.match(start, head, re.S))
        reader = read_hdf5 if h5py.is_hdf5(path) else reader  # HDF5 may follow any header
        if isinstance(reader, str):
            reader = NEEDS_OFDM if path.suffix in (*SIGMF, *RAW) else reader
            raise InputError(f"{path} {reader}")
        return Contents(path, reader(path, files), files)
