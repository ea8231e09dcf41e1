"""HDF5 files, as MATLAB (v7.3), Octave (-hdf5) and Python lay them out."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, OpenFiles, Other, Tree

PAIRS = ({"real", "imag"}, {"re", "im"}, {"r", "i"}, {"i", "q"})
REAL_FIRST = ("real", "re", "r", "i")
MATLAB_NUMBERS = ("", "double", "single", "logical", "canonical empty", "struct", "cell")


def read_hdf5(path: Path, files: OpenFiles) -> Tree:
    """MATLAB and Octave store the axes in reverse."""
    file = files.enter_context(h5py.File(path, "r", locking=False))
    marks = {mark for _, item in _links(file) for mark in item.attrs}
    if "OCTAVE_NEW_FORMAT" in marks:
        return Tree(_group(file, _octave), python=False)
    if file.userblock_size or "MATLAB_class" in marks:
        return Tree(_group(file, _matlab), python=False)
    return Tree(_group(file, _python), python=True)


def _links(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Its members, but none that lies in another file."""
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink) and name[:1] != "#":
            yield name, group[name]


def _group(group: h5py.Group, node: Callable[[Any], Node]) -> Fields:
    return Fields(lambda: ((name, node(item)) for name, item in _links(group)))


def _python(item: Any) -> Node:
    return _group(item, _python) if isinstance(item, h5py.Group) else _dataset(item)


def _dataset(item: Any, reverse: bool = False) -> Numbers | Other:
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        return Other("stored elsewhere")
    if item.shape is None:
        return nodes.EMPTY
    filters = item.id.get_create_plist()
    for code, *_ in map(filters.get_filter, range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return Other(f"packed with the HDF5 filter {code}, which is not installed")
    try:
        dtype = item.dtype
    except TypeError:
        return Other("of a type that NumPy lacks")
    parts = {name.lower(): name for name in dtype.names or ()}
    if set(parts) in PAIRS and all(dtype[name].kind in "iuf" for name in parts.values()):
        real = parts.pop(next(name for name in REAL_FIRST if name in parts))
        names, dtype = (real, *parts.values()), np.result_type(dtype[real], np.complex64)
    elif dtype.kind not in "biufc":
        return nodes.TEXT if dtype.kind in "SO" else Other("a table")

    def read() -> np.ndarray:
        # Into a type of our own making: h5py's for a damaged compound can be too small for it.
        values = np.empty(item.shape, dtype.newbyteorder("="))
        item.read_direct(
            values.view([(name, values.real.dtype) for name in names]) if parts else values
        )
        return values.T if reverse else values

    return Numbers(item.shape[:: -1 if reverse else 1], dtype, read)


def _sparse(shape: nodes.Shape, rows: Any, starts: Any, values: Any) -> Node:
    if values is None:  # all zero
        return Numbers(shape, np.dtype(float), lambda: np.zeros(shape))
    if not isinstance(entries := _dataset(values), Numbers):
        return entries

    def read() -> np.ndarray:
        parts = (entries.read().ravel(), rows[()].ravel(), starts[()].ravel())
        return nodes.dense(scipy.sparse.csc_array(parts, shape))

    return Numbers(shape, entries.dtype, read)


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _matlab(item: Any) -> Node:
    kind = _text(item.attrs.get("MATLAB_class", ""))
    if kind not in MATLAB_NUMBERS and not kind.startswith(("int", "uint")):
        return nodes.TEXT if kind == "char" else nodes.OBJECT
    if item.attrs.get("MATLAB_empty"):  # it holds its dimensions, and no data
        return nodes.EMPTY
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" not in item.attrs:
            return _group(item, _matlab)
        parts = dict(_links(item))
        shape = int(item.attrs["MATLAB_sparse"]), int(parts["jc"].size) - 1
        return _sparse(shape, parts.get("ir"), parts["jc"], parts.get("data"))
    if h5py.check_ref_dtype(item.dtype) and not (item.external or item.is_virtual):
        places = partial(np.unravel_index, shape=item.shape)
        return Cells(
            item.shape[::-1],
            lambda: (_matlab(item.file[item[places(i)]]) for i in range(item.size)),
        )
    return _dataset(item, reverse=True)


def _octave(item: Any) -> Node:
    """Each variable is a group with a "type" and a "value"."""
    parts = dict(_links(item)) if isinstance(item, h5py.Group) else {}
    if not {"type", "value"} <= set(parts):
        return Other("no variable of Octave's")
    kind, value = _text(parts["type"][()]), parts["value"]
    if isinstance(value, h5py.Dataset):
        if kind.endswith("string") or kind.endswith("range"):
            return nodes.TEXT if kind.endswith("string") else Other("a range")
        # Only an empty array has one axis, which holds its dimensions.
        return nodes.EMPTY if value.ndim == 1 else _dataset(value, reverse=True)
    if kind.endswith("struct"):
        return _group(value, _octave)
    members = dict(_links(value))
    if kind == "cell":
        shape = tuple(members.pop("dims")[()].ravel().tolist()[::-1])
        names = sorted(members, key=lambda name: int(name[1:]))
        return Cells(shape, lambda: (_octave(members[name]) for name in names))
    if kind.startswith("sparse"):
        shape = members["nr"][()].item(), members["nc"][()].item()
        return _sparse(shape, members["ridx"], members["cidx"], members["data"])
    return nodes.OBJECT
