"""What every container is seen as: a tree that is read only where it is needed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from unfolded_amp.core.errors import InputError

Shape = tuple[int, ...]
MAX_BYTES = 4 * 10**9
CELL_BYTES = 512  # besides its numbers


class Numbers(NamedTuple):
    shape: Shape  # as its owner sees it
    dtype: np.dtype | None  # None if only reading it tells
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
OBJECT = Other("an object, such as a table, a string or a function")


class Tree(NamedTuple):
    """What the reader of a container returns."""

    root: Node
    python: bool  # whether Python wrote it, so that lists are first axes and users count from 0


class OpenFiles(ExitStack):
    """The files of one reading, and the memory that their arrays may take together."""

    def __init__(self, limit: float) -> None:
        super().__init__()
        self.limit, self.spent = limit, 0

    def spend(self, size: int, what: object) -> None:
        if self.spent + size > self.limit:
            raise InputError(
                f"{what} unpacks to {min(self.spent + size, 10**30) / 1e9:.3g} GB, past the limit "
                f"of {self.limit / 1e9:.3g} GB: raise max_input_gb if it fits in memory"
            )
        self.spent += size


def require(condition: object, damage: str) -> None:
    if not condition:
        raise ValueError(damage)


def complex_of(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    whole = np.empty_like(real, np.result_type(real, imaginary, np.complex64))
    whole.real, whole.imag = real, imaginary
    return whole


def dense(sparse: Any) -> np.ndarray:
    matrix = sparse.tocsc()
    matrix.check_format()  # toarray trusts the indices
    return np.asarray(matrix.toarray())
