"""Octave's text files, which its `save` writes by default.

A variable is "# name:", "# type:", some more such lines, and its numbers. The members of a
cell or a struct follow it as variables of their own.
"""

import math
import re
from collections.abc import Iterator
from functools import partial
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, OpenFiles, Other, Tree, require

_START = re.compile(
    rb"^[#%] name: ([^\r\n]{0,4096})\r?\n[#%] type: (?:global )?([^\r\n]{0,99})\r?\n", re.M
)
_COUNT = re.compile(rb"[#%] (\w{1,9}): (\d{1,19})\r?\n")
_LINE = re.compile(rb"([ \d]{0,999})\r?\n")
_LENGTH = re.compile(rb"^[#%] length: (\d{1,19})\r?\n", re.M)
_NUMERIC = re.compile(r"(float |sparse )?(complex |bool ?|u?int\d+ )?(diagonal )?(matrix|scalar)?")
_BLANKS = bytes.maketrans(b"(,)\r\n\t", b"      ")
BLOCK = 2**16  # bytes parsed at a time
MAX_AXES = 32


class _Variable(NamedTuple):
    name: str
    type: str
    counts: dict[str, int]  # such as its rows
    shape: nodes.Shape
    start: int  # of its numbers
    stop: int  # where the next "# name:" stands
    members: int


def read_text(path: Path, files: OpenFiles) -> Tree:
    with path.open("rb") as opened:
        file = files.enter_context(mmap(opened.fileno(), 0, access=ACCESS_READ))
    require(file[-1:] == b"\n", "it ends within a line")
    return Tree(Fields(partial(_members, file, _next_start(file, 0), None)), python=False)


def _next_start(file: mmap, offset: int) -> int:
    while (offset := file.find(b" name: ", offset + 1) - 1) >= 0:
        if _START.match(file, offset):
            return offset
        offset += 1
    return len(file)


def _variable(file: mmap, offset: int) -> _Variable:
    if (head := _START.match(file, offset)) is None:
        raise ValueError("a cell or a struct lacks members")
    kind, offset, counts = head[2].decode("latin-1"), head.end(), dict[str, int]()
    shape: nodes.Shape = (1, 1)
    while (count := _COUNT.match(file, offset)) and "elements" not in counts and len(counts) < 9:
        counts[count[1].decode()], offset = int(count[2]), count.end()
        if count[1] == b"ndims" and (line := _LINE.match(file, offset)):
            shape, offset = tuple(map(int, line[1].split())), line.end()
            require(len(shape) <= MAX_AXES, "impossible dimensions")
    if "rows" in counts:
        shape = counts["rows"], counts["columns"]

    end = offset
    if kind.endswith("string"):  # whose lines may look like anything
        end += math.prod(shape) * ("ndims" in counts)
        for _ in range(counts.get("elements", 0)):
            if (length := _LENGTH.search(file, end, end + 99)) is None:
                raise ValueError("a string has no length")
            end = length.end() + int(length[1])
    stop = _next_start(file, min(end, len(file)))
    members = {"cell": math.prod(shape), "lazy_index": 1}.get(kind, 0)
    if kind in ("struct", "scalar struct", "class", "function handle"):
        length = _LENGTH.search(file, head.end(), stop)
        members = int(length[1]) if length else 0
    return _Variable(head[1].decode("latin-1"), kind, counts, shape, offset, stop, members)


def _members(file: mmap, offset: int, count: int | None) -> Iterator[tuple[str, Node]]:
    """So many variables from here on, or all, without those inside them."""
    while offset < len(file) if count is None else count:
        variable = _variable(file, offset)
        yield variable.name, _node(file, variable)
        offset, inside, count = variable.stop, variable.members, count and count - 1
        while inside:
            inner = _variable(file, offset)
            offset, inside = inner.stop, inside + inner.members - 1


def _node(file: mmap, variable: _Variable) -> Node:
    kind, members = variable.type, partial(_members, file, variable.stop, variable.members)
    if kind in ("struct", "scalar struct"):
        return Fields(members)
    if kind == "cell":
        return Cells(variable.shape, lambda: (node for _, node in members()))
    if kind == "null_matrix":
        return nodes.EMPTY
    if not kind or not _NUMERIC.fullmatch(kind):
        return nodes.TEXT if kind.endswith("string") else Other(f"of Octave's type '{kind}'")
    real = np.dtype("f4" if kind.startswith("float") else "f8")
    dtype = np.result_type(real, np.complex64) if "complex" in kind else real
    return Numbers(variable.shape, dtype, partial(_values, file, variable, dtype))


def _values(file: mmap, variable: _Variable, dtype: np.dtype) -> np.ndarray:
    shape, parts = variable.shape, 1 + (dtype.kind == "c")
    parse = partial(_parse, file, variable.start, variable.stop)
    if "sparse" in variable.type:
        require((count := variable.counts["nnz"]) <= math.prod(shape), "too many entries")
        table = parse(count * (2 + parts), np.dtype(float)).reshape(count, 2 + parts)
        values = table[:, 2:].copy().view(dtype)[:, 0]
        rows, columns = table[:, :2].T.astype(int) - 1
        return nodes.dense(scipy.sparse.coo_array((values, (rows, columns)), shape))
    diagonal = "diagonal" in variable.type
    count = min(shape) if diagonal else math.prod(shape)
    values = parse(count * parts, np.empty(0, dtype).real.dtype).view(dtype)
    if diagonal:
        return nodes.dense(scipy.sparse.diags_array(values, shape=shape))
    return values.reshape(shape, order="C" if "rows" in variable.counts else "F")


def _parse(file: mmap, start: int, stop: int, count: int, dtype: np.dtype) -> np.ndarray:
    require(2 * count <= stop - start, "an array lacks numbers")
    values, filled, carried = np.empty(count, dtype), 0, b""
    for at in range(start, stop, BLOCK):
        text = carried + file[at : min(at + BLOCK, stop)].translate(_BLANKS)
        text, _, carried = text.rpartition(b" ")
        words = text.partition(b"#")[0].replace(b"NA", b"NaN").split()
        require(filled + len(words) <= count and len(carried) < 999, "an array has another size")
        values[filled : filled + len(words)] = list(map(float, words))
        filled += len(words)
        if b"#" in text:  # the heading of a part that was appended
            break
    require(filled == count, "an array lacks numbers")
    return values
