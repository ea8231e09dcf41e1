"""MATLAB's files from v4 to v7, after MathWorks' "MAT-File Format".

SciPy reads a variable whole, so one field that is too large or that it cannot parse stops the
file, and it allocates whatever a damaged header asks for.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from mmap import mmap
from typing import NamedTuple

import numpy as np

from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, Other, require

HEADER = 128
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# The types of elements, and the classes of arrays.
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
INT32, MATRIX, COMPRESSED = 5, 14, 15
CELL, STRUCT, CHAR, SPARSE, SINGLE, OPAQUE, NUMERIC = 1, 2, 4, 5, 7, 17, range(6, 16)
IS_LOGICAL, IS_COMPLEX = 0x200, 0x800
V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
BLOCK = 2**16  # bytes unpacked at a time
OBJECT = Other("an object, such as a table, a string or a function")


class _Bytes:
    def __init__(self, file: mmap, start: int, stop: int, order: str) -> None:
        require(stop <= len(file), "it ends within a variable")
        self.file, self.start, self.stop, self.order = file, start, stop, order

    def read(self, offset: int, size: int) -> bytes | bytearray:
        require(self.start + offset + size <= self.stop, "a variable is longer than it says")
        return self.file[self.start + offset : self.start + offset + size]

    def verify(self) -> None:
        """Check the checksum, if there is one."""


class _Inflated(_Bytes):
    """Unpacks as it goes, and starts again to go back."""

    position, verified = math.inf, False

    def blocks(self) -> Iterator[bytes]:
        inflater = zlib.decompressobj()
        for at in range(self.start, self.stop, BLOCK):
            packed = self.file[at : min(at + BLOCK, self.stop)]
            while block := inflater.decompress(packed, BLOCK):
                yield block
                packed = inflater.unconsumed_tail
        require(inflater.eof, "a compressed variable is cut short")

    def read(self, offset: int, size: int) -> bytearray:
        if offset < self.position:
            self.rest, self.position, self.block = self.blocks(), 0, b""
        found = bytearray()
        while True:
            first = int(offset + len(found) - self.position)
            found += self.block[first : first + size - len(found)]
            if len(found) == size:
                return found
            self.position, self.block = self.position + len(self.block), next(self.rest, b"")
            require(self.block, "a variable is longer than it says")

    def verify(self) -> None:
        self.verified = self.verified or all(self.blocks())


class _Element(NamedTuple):
    source: _Bytes
    type: int
    start: int  # of its data
    size: int
    end: int  # where the next one begins

    @classmethod
    def at(cls, source: _Bytes, offset: int) -> "_Element":
        kind, size = struct.unpack(f"{source.order}II", source.read(offset, 8))
        if kind >> 16:  # up to four bytes share the tag's eight
            return cls(source, kind & 0xFFFF, offset + 4, min(kind >> 16, 4), offset + 8)
        return cls(source, kind, offset + 8, size, offset + 8 + size + -size % 8)

    def following(self) -> "_Element":
        return _Element.at(self.source, self.end)

    def numbers(self, most: int) -> np.ndarray:
        dtype = np.dtype(self.source.order + TYPES[self.type])
        size = min(self.size // dtype.itemsize, most) * dtype.itemsize
        return np.frombuffer(self.source.read(self.start, size), dtype)

    def text(self, most: int = 2**12) -> bytes:
        return bytes(self.source.read(self.start, min(self.size, most)))


def read_v5(file: mmap) -> Fields:
    """Also v6 and v7."""

    def items() -> Iterator[tuple[str, Node]]:
        order, offset = BYTE_ORDERS[file[HEADER - 2 : HEADER]], HEADER
        while offset < len(file):
            kind, size = struct.unpack(f"{order}II", file[offset : offset + 8])
            start, stop = offset + 8 * (kind == COMPRESSED), offset + 8 + size
            stop = len(file) if 0 < stop - len(file) < 8 else stop  # Octave overstates some text
            source = (_Inflated if kind == COMPRESSED else _Bytes)(file, start, stop, order)
            name, node = _array(_Element.at(source, 0))
            if name:  # the one without holds the insides of objects
                yield name, node
            offset = stop

    return Fields(items)


def _array(matrix: _Element) -> tuple[str, Node]:
    require(matrix.type == MATRIX, "an element that should be an array is none")
    if matrix.size == 0:
        return "", nodes.EMPTY
    first = _Element.at(matrix.source, matrix.start)
    flags, second = int(first.numbers(1)[0]), first.following()
    if (kind := flags & 0xFF) == OPAQUE:  # which has no dimensions
        return second.text().decode("latin-1"), OBJECT
    shape = nodes.checked_shape(second.numbers(nodes.MAX_AXES + 1))
    name = (last := second.following()).text().decode("latin-1")
    if kind == CELL:
        return name, Cells(
            shape, partial(_Children(last.end, matrix).each, range(math.prod(shape)))
        )
    if kind == STRUCT:
        return name, Fields(partial(_fields, last, matrix, shape))
    if kind != SPARSE and kind not in NUMERIC:
        return name, nodes.TEXT if kind == CHAR else OBJECT
    real = np.dtype("f4" if kind == SINGLE else "f8")
    dtype = np.result_type(real, np.complex64) if flags & IS_COMPLEX else real
    return name, Numbers(shape, dtype, partial(_values, last, shape, flags, dtype))


class _Children:
    """The arrays that follow one another inside a cell or a struct array."""

    def __init__(self, start: int, parent: _Element) -> None:
        self.offsets, self.source = [start], parent.source

    def each(self, indices: range) -> Iterator[Node]:
        for index in indices:
            while len(self.offsets) <= index:
                self.offsets.append(_Element.at(self.source, self.offsets[-1]).end)
            child = _Element.at(self.source, self.offsets[index])
            if len(self.offsets) == index + 1:  # now, while that needs no going back
                self.offsets.append(child.end)
            yield _array(child)[1]


def _fields(name: _Element, matrix: _Element, shape: nodes.Shape) -> Iterator[tuple[str, Node]]:
    width = int((first := name.following()).numbers(1)[0])
    packed = (second := first.following()).text(2**22)
    count, total = len(packed) // max(width, 1), math.prod(shape)
    children = _Children(second.end, matrix)
    for index in range(count):
        field = packed[index * width : (index + 1) * width].partition(b"\0")[0].decode("latin-1")
        values = partial(children.each, range(index, total * count, count))
        yield field, next(values()) if total == 1 else Cells(shape, values)


def _values(name: _Element, shape: nodes.Shape, flags: int, dtype: np.dtype) -> np.ndarray:
    name.source.verify()
    count, part, places = math.prod(shape), name.following(), []
    # Octave marks a sparse logical array as a dense one.
    if sparse := flags & 0xFF == SPARSE or (flags & IS_LOGICAL and part.type == INT32):
        for most in (count, shape[1] + 1):
            places.append(part.numbers(most))
            part = part.following()
    values = np.ones(len(places[0])) if sparse and flags & IS_LOGICAL else part.numbers(count)
    if flags & IS_COMPLEX:  # MATLAB may store either part in a narrower type
        real, values = values, np.empty(len(values), dtype)
        imaginary = part.following().numbers(count)
        require(len(imaginary) == len(real), "an imaginary part is missing")
        values.real, values.imag = real, imaginary
    if sparse:
        return nodes.by_columns(shape, places[0], places[1], values)
    require(part.size == count * np.dtype(TYPES[part.type]).itemsize, "an array has another size")
    return values.reshape(shape, order="F")


def v4_header(head: bytes) -> tuple[np.dtype, int, int, int, int, int] | None:
    """The type, kind, rows, columns, parts and name's length, if these 20 bytes can be such."""
    for machine, order in enumerate("<>" if len(head) >= 20 else ""):
        code, rows, columns, imaginary, length = struct.unpack(f"{order}5I", head[:20])
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < len(V4_TYPES) and kind < 3 and imaginary < 2 and 0 < length < 4096:
            return np.dtype(order + V4_TYPES[precision]), kind, rows, columns, 1 + imaginary, length
    return None


def read_v4(file: mmap) -> Fields:
    def items() -> Iterator[tuple[str, Node]]:
        offset = 0
        while offset < len(file):
            if (header := v4_header(file[offset : offset + 20])) is None:
                raise nodes.DamageError("a variable has no header")
            dtype, kind, rows, columns, parts, length = header
            name = file[offset + 20 : offset + 20 + length].partition(b"\0")[0].decode("latin-1")
            start = offset + 20 + length
            offset = start + parts * rows * columns * dtype.itemsize
            source = _Bytes(file, start, offset, "")
            yield name, nodes.TEXT if kind == 1 else _v4_array(source, header)

    return Fields(items)


def _v4_array(source: _Bytes, header: tuple[np.dtype, int, int, int, int, int]) -> Numbers:
    dtype, sparse, rows, columns, parts, _ = header

    def numbers(first: int, count: int) -> np.ndarray:
        return np.frombuffer(source.read(first * dtype.itemsize, count * dtype.itemsize), dtype)

    def table() -> np.ndarray:
        planes = numbers(0, parts * rows * columns).reshape(parts, columns, rows)
        return (nodes.complex_of(*planes) if parts == 2 else planes[0]).T

    if not sparse:
        return Numbers((rows, columns), np.result_type(dtype, *["c8"] * (parts - 1)), table)
    # A row for each entry, with its place and its parts; the last row holds the size.
    require(rows and columns in (3, 4), "a sparse matrix is no table of entries")
    shape = nodes.checked_shape([numbers(column * rows - 1, 1)[0] for column in (1, 2)])
    require(rows <= math.prod(shape) + 1, "a sparse matrix has more entries than places")

    def read() -> np.ndarray:
        row, column, *values = (numbers(index * rows, rows - 1) for index in range(columns))
        whole = nodes.complex_of(*values) if columns == 4 else values[0]
        return nodes.dense(shape, row - 1.0, column - 1.0, whole)

    return Numbers(shape, np.dtype(complex if columns == 4 else float), read)
