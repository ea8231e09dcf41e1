"""Writes variables for MATLAB (v5, v7, v7.3) or NumPy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import scipy.io

from unfolded_amp.core.files import atomic

Format = Literal["v5", "v7", "v7.3", "npz"]

V7_MAX_BYTES = 2**31 - 2**20  # of a variable, with room for its header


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
            if isinstance(value, str):
                text = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
                attributes = {"MATLAB_class": np.bytes_("char"), "MATLAB_int_decode": np.int32(2)}
                file.create_dataset(name, data=text).attrs.update(attributes)
                continue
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
