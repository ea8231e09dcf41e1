"""MATLAB's files from v4 to v7, through SciPy."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from unfolded_amp.core.errors import InputError
from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, OpenFiles, Other, Shape, Tree

NUMERIC = ("double", "single", "int", "uint", "sparse")  # how their classes begin
KEPT = 6  # variables, so that what was read for its names or its type is not read again


def read_mat(path: Path, files: OpenFiles) -> Tree:
    file = files.enter_context(path.open("rb"))

    @lru_cache(KEPT)
    def load(name: str) -> Any:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    files.callback(load.cache_clear)
    variables = {
        name: _listed(shape, kind, partial(load, name), files.limit)
        for name, shape, kind in _listing(file)
        if not name.startswith("__")  # the insides of objects
    }
    # SciPy has skipped to where the last variable should end, which Octave overstates a little.
    nodes.require(file.tell() < path.stat().st_size + 7, "it ends within a variable")
    return Tree(Fields(lambda: iter(variables.items())), python=False)


def _listing(file: IO[bytes]) -> list[tuple[str, Shape, str]]:
    try:
        return list(scipy.io.whosmat(file))
    except TypeError:  # whosmat fails at an object such as a string, which SciPy calls "None"
        parts = scipy.io.matlab.varmats_from_mat(file)
        return [scipy.io.whosmat(part)[0] for name, part in parts if name != "None"]


def _listed(shape: Shape, kind: str, load: Callable[[], Any], limit: float) -> Node:
    """SciPy lists nothing inside a struct or a cell, so those are read whole to find names."""
    if kind in ("struct", "cell") and math.prod(shape) * nodes.CELL_BYTES > limit:
        return Other("past the limit of max_input_gb")
    if kind == "struct":
        return Fields(lambda: _fields(load()))
    if kind == "cell":
        return Cells(shape, lambda: _cells(load()))
    if kind == "logical":
        return Numbers(shape, np.dtype(bool), partial(_logical, load))
    if kind.startswith(NUMERIC):
        return Numbers(shape, None, lambda: _full(load()))
    return nodes.TEXT if kind == "char" else nodes.OBJECT


def _logical(load: Callable[[], Any]) -> np.ndarray:
    """Octave marks a sparse one as full, and SciPy then takes its indices for its values."""
    with suppress(ValueError):
        if (array := _full(load())).dtype != np.int32:
            return array
    raise InputError("a logical array is damaged, or is sparse and from Octave: save full(x)")


def _loaded(value: Any) -> Node:
    if type(value) is not np.ndarray and not scipy.sparse.issparse(value):
        return nodes.OBJECT
    if value.dtype.names:
        return Fields(partial(_fields, value))
    if value.dtype == object:
        return Cells(value.shape, partial(_cells, value))
    if value.dtype.kind == "U":
        return nodes.TEXT
    return Numbers(value.shape, value.dtype, partial(_full, value))


def _fields(struct: np.ndarray) -> Iterator[tuple[str, Node]]:
    for name in struct.dtype.names or ():
        yield name, _loaded(struct[name].item() if struct.size == 1 else struct[name])


def _cells(cells: np.ndarray) -> Iterator[Node]:
    return map(_loaded, cells.ravel("F"))


def _full(array: Any) -> np.ndarray:
    return nodes.dense(array) if scipy.sparse.issparse(array) else np.asarray(array)
