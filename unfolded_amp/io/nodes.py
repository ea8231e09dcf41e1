"""What every container is seen as: a tree that is read only where it is needed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]
MAX_AXES = 32


class Numbers(NamedTuple):
    shape: Shape  # as its owner sees it
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    size: int = 0  # the bytes that reading it takes, if they are more than its own


class Fields(NamedTuple):
    """A struct, a group or a dict."""

    items: Callable[[], Iterator[tuple[str, "Node"]]]


class Cells(NamedTuple):
    """A cell array, one field of a struct array, or a list."""

    shape: Shape
    items: Callable[[], Iterator["Node"]]  # with the first axis running fastest


class Other(NamedTuple):
    what: str  # completes "it is ..."


Node = Numbers | Fields | Cells | Other

EMPTY = Numbers((0, 0), np.dtype(float), lambda: np.zeros((0, 0)))
TEXT, PICKLE = Other("text"), Other("a pickled object, which is never loaded")


class DamageError(Exception):
    """The bytes contradict their own format."""


def require(condition: object, what: str) -> None:
    if not condition:
        raise DamageError(what)


def checked_shape(lengths: np.ndarray | list[int]) -> Shape:
    shape = tuple(map(int, lengths))
    require(len(shape) <= MAX_AXES and min(shape, default=0) >= 0, "impossible dimensions")
    return shape


def complex_of(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    whole = np.empty_like(real, np.result_type(real, imaginary, np.complex64))
    whole.real, whole.imag = real, imaginary
    return whole


def dense(shape: Shape, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A sparse matrix, from its entries' places counted from 0."""
    require(len(rows) == len(columns) == len(values), "a sparse matrix lacks entries")
    for places, length in zip((rows, columns), shape, strict=True):
        require(((places >= 0) & (places < length)).all(), "an entry outside a sparse matrix")
    matrix = np.zeros(shape, values.dtype)
    matrix[rows.astype(int), columns.astype(int)] = values
    return matrix


def by_columns(
    shape: Shape, rows: np.ndarray, starts: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The same from MATLAB's form, in which `starts` says where each column begins."""
    counts = np.diff(starts := starts.astype(int))
    sound = len(counts) == shape[1] and starts[0] == 0 <= counts.min() and starts.max() <= len(rows)
    require(sound, "a sparse matrix has impossible columns")
    used = slice(starts[-1])
    return dense(shape, rows[used], np.repeat(np.arange(shape[1]), counts), values[used])
