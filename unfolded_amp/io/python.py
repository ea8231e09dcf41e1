"""NumPy's and torch's files. No pickled class or function is ever loaded."""

import math
import pickle
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, OpenFiles, Other, Tree

MAX_HEADER = 2**16  # a record array's can pass NumPy's default


def read_npy(path: Path, _: OpenFiles) -> Tree:
    return Tree(_npy(lambda: path.open("rb")), python=True)


def read_npz(archive: zipfile.ZipFile) -> Tree:
    arrays = {
        name.removesuffix(".npy"): _npy(partial(archive.open, name))
        for name in archive.namelist()
        if name.endswith(".npy")
    }
    return Tree(Fields(lambda: iter(arrays.items())), python=True)


def _npy(opened: Callable[[], IO[bytes]]) -> Node:
    with opened() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file, max_header_size=MAX_HEADER)

    def read() -> np.ndarray:
        with opened() as file:
            return np.asarray(np.load(file, allow_pickle=False, max_header_size=MAX_HEADER))

    if dtype.hasobject:
        return nodes.PICKLE
    return _array(shape, dtype, read, math.prod(shape) * dtype.itemsize)


def _array(shape: nodes.Shape, dtype: np.dtype, read: Callable[[], np.ndarray], size: int) -> Node:
    """`size` is that of the whole array, which is read for any one of its fields."""
    if dtype.names is None:
        return Numbers(shape, dtype, read, size) if dtype.kind in "biufc" else nodes.TEXT

    def field(name: str) -> tuple[str, Node]:
        inner = dtype[name]
        return name, _array(shape + inner.shape, inner.base, lambda: read()[name], size)

    return Fields(partial(map, field, dtype.names))


class _Inert:
    """Takes the place of any class or function that a file names, and only keeps its arguments."""

    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _surrogate(name: str) -> Any:
    """torch fills only plain dicts and lists."""
    plain: dict[str, Any] = {
        "collections.defaultdict": lambda *_: {},
        "collections.deque": lambda *_: [],
    }
    return plain.get(name) or type("Inert", (_Inert,), {})


def read_torch(path: Path, files: OpenFiles, archive: zipfile.ZipFile | None = None) -> Tree:
    # Mapped tensors cost nothing until they are read. Old or repacked files cannot be mapped.
    records = archive.infolist() if archive else []
    mapped = {record.compress_type for record in records} == {zipfile.ZIP_STORED}
    whole = [each for each in records if not mapped or "/data/" not in each.filename]
    files.spend(sum(record.file_size for record in whole) or path.stat().st_size, path)
    foreign = torch.serialization.get_unsafe_globals_in_checkpoint(path) if archive else []
    try:
        with torch.serialization.safe_globals([(_surrogate(name), name) for name in foreign]):
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded: save a dict of tensors alone, "
            "with torch.save's default protocol"
        ) from None
    if isinstance(content, list | tuple):
        kinds = {each.shape if isinstance(each, Tensor) else type(each) for each in content}
        content = dict(enumerate(content)) if len(kinds) > 1 else content  # such as (Y, S)
    return Tree(_loaded(content), python=True)


def _loaded(value: Any) -> Node:
    match value:
        case Mapping():
            return Fields(lambda: ((str(name), _loaded(each)) for name, each in value.items()))
        case list() | tuple():
            return Cells((len(value),), partial(map, _loaded, value))
        case Tensor() if not (value.is_nested or value.is_meta or value.is_quantized):
            kind = torch.promote_types(value.dtype, torch.float32)
            dtype = torch.empty(0, dtype=kind).numpy().dtype
            return Numbers(tuple(value.shape), dtype, partial(_from_tensor, value, kind))
        case bool() | float() | complex():
            return Numbers((), np.asarray(value).dtype, partial(np.asarray, value))
        case int():
            return Numbers((), np.dtype(float), partial(np.asarray, value, float))
        # How NumPy pickles an array of numbers.
        case _Inert(
            state=(
                1,
                tuple(shape),
                _Inert(arguments=(str(code), *_), state=(_, str(order), *_)),
                bool(by_column),
                bytes(data),
            )
        ) if code[:1] in "biufc":
            array = np.frombuffer(data, order + code)
            array = array.reshape(shape, order="F" if by_column else "C")
            return Numbers(shape, array.dtype, lambda: array)
        case _Inert():
            return nodes.PICKLE
    return nodes.TEXT if isinstance(value, str) else Other(f"a {type(value).__name__}")


def _from_tensor(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    return tensor.detach().to_dense().to(dtype).numpy(force=True)
