"""Numeric variables in and out of MATLAB (v5, v7, v7.3) and NumPy files. No pickle is loaded."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.files import atomic

Format = Literal["v5", "v7", "v7.3", "npz"]
Variables = Iterator[tuple[str, np.ndarray]]

MAX_BYTES = 4 * 10**9
_MAT_HEADER = 128
_MAT_COMPRESSED = 15


def read_variables(path: Path, max_bytes: float = MAX_BYTES) -> dict[str, np.ndarray]:
    """Every numeric variable, with the axes that its owner sees. A field is "struct.field"."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == np.lib.format.MAGIC_PREFIX:
        raise InputError(
            f"{path} is one bare array: save named ones, as by np.savez(path, Y=Y, S=S)"
        )
    reader = (
        _read_npz if magic.startswith(b"PK") else _read_hdf5 if h5py.is_hdf5(path) else _read_mat
    )
    try:
        return {
            name: array for name, array in reader(path, max_bytes) if array.dtype.kind in "biufc"
        }
    except InputError:
        raise
    except Exception as error:  # the three libraries raise nearly anything on a damaged file
        raise InputError(
            f"{path} is truncated, damaged, or not a MATLAB or .npz file ({error})"
        ) from None


def _require_size(path: Path, size: int, max_bytes: float) -> None:
    if size > max_bytes:
        raise InputError(
            f"{path} unpacks to {size / 1e9:.3g} GB, past the limit of {max_bytes / 1e9:.3g} GB: "
            "raise max_input_gb if it fits in memory"
        )


def _read_npz(path: Path, max_bytes: float) -> Variables:
    with zipfile.ZipFile(path) as archive:
        sizes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    old = np.lib.format.read_magic(member) == (1, 0)
                    header = getattr(np.lib.format, f"read_array_header_{1 if old else 2}_0")
                    shape, _, dtype = header(member)
                if not dtype.hasobject:
                    sizes[name] = math.prod(shape) * dtype.itemsize
        _require_size(path, sum(sizes.values()), max_bytes)
        for name in sizes:
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
            yield from _flatten(name.removesuffix(".npy"), array, path, max_bytes)


def _read_hdf5(path: Path, max_bytes: float) -> Variables:
    with h5py.File(path, "r") as file:
        datasets, sparse = {}, {}

        def collect(name: str, item: Any) -> None:
            if "MATLAB_sparse" in item.attrs:  # a group, with the number of rows
                sparse[name.replace("/", ".")] = int(item.attrs["MATLAB_sparse"])
            own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            if own and not name.startswith("#") and item.attrs.get("MATLAB_class") != b"char":
                datasets[name.replace("/", ".")] = item

        file.visititems(collect)
        _require_size(path, sum(dataset.nbytes for dataset in datasets.values()), max_bytes)
        for name, rows in sparse.items():
            if f"{name}.data" in datasets:  # an all-zero one has none
                parts = [_numbers(datasets.pop(f"{name}.{part}")) for part in ("data", "ir", "jc")]
                matrix = scipy.sparse.csc_array(tuple(parts), shape=(rows, len(parts[2]) - 1))
                matrix.check_format(full_check=True)
                yield from _flatten(name, matrix, path, max_bytes)
        for name, dataset in datasets.items():
            # MATLAB's files have a header block, and store the axes in reverse.
            yield name, _numbers(dataset).T if file.userblock_size else _numbers(dataset)


def _numbers(dataset: h5py.Dataset) -> np.ndarray:
    array = np.asarray(dataset)
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _read_mat(path: Path, max_bytes: float) -> Variables:
    _require_size(path, _unpacked_mat_size(path), max_bytes)
    for name, value in scipy.io.loadmat(path, appendmat=False).items():
        if not name.startswith("__"):
            yield from _flatten(name, value, path, max_bytes)


def _unpacked_mat_size(path: Path) -> int:
    """From the tags of the top-level elements, unpacking only the first bytes of each."""
    size = 0
    with path.open("rb") as file:
        mark = file.read(_MAT_HEADER)[-2:]
        if mark not in (b"IM", b"MI"):
            raise ValueError("no MATLAB header; from Octave, save with -v7")
        layout = "<II" if mark == b"IM" else ">II"
        while tag := file.read(8):
            kind, length = struct.unpack(layout, tag)
            end = file.tell() + length
            if kind == _MAT_COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
                length = struct.unpack(layout, inner)[1]
            size += length
            file.seek(end)
    return size


def _flatten(name: str, value: Any, path: Path, max_bytes: float) -> Variables:
    if scipy.sparse.issparse(value):
        _require_size(path, math.prod(value.shape) * value.dtype.itemsize, max_bytes)
        value = value.toarray()
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.names:
        yield name, value
        return
    for field in value.dtype.names:
        member = value[field]
        boxed = member.dtype == object and member.size == 1
        yield from _flatten(f"{name}.{field}", member.item() if boxed else member, path, max_bytes)


def write_variables(path: Path, variables: Mapping[str, Any], file_format: Format) -> None:
    with atomic(path) as scratch:
        if file_format == "v7.3":
            _write_hdf5(scratch, variables)
            return
        with scratch.open("wb") as file:
            if file_format == "npz":
                np.savez_compressed(file, **variables)
            else:
                compress = file_format == "v7"
                scipy.io.savemat(file, variables, do_compression=compress, oned_as="column")


def _write_hdf5(path: Path, variables: Mapping[str, Any]) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            array = np.asarray(value)
            array = np.ascontiguousarray((array if array.ndim > 1 else array.reshape(-1, 1)).T)
            real = array.real.dtype
            kind = {"bool": "logical", "float32": "single", "float64": "double"}.get(real.name)
            if array.dtype.kind == "c":
                array = array.view([("real", real), ("imag", real)])
            dataset = file.create_dataset(name, data=array.view("u1") if real == "?" else array)
            dataset.attrs["MATLAB_class"] = np.bytes_(kind or real.name)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
