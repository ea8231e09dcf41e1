"""A file's numeric variables by name. A field is "struct.field", and cells become axes."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, OpenFiles, Other, Shape, Tree

MIN_ITEM_BYTES = 8  # what an entry takes as a complex number
MAX_DEPTH, MAX_INSIDE = 16, 10_000  # how far a variable is searched for names


@contextmanager
def reading(what: object) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, PermissionError):
        raise
    except MemoryError:
        raise InputError(f"{what} needs more memory than is free") from None
    except Exception as error:  # parsers raise nearly anything on a damaged file
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{what} is truncated or damaged ({reason})") from None


class Variable(NamedTuple):
    shape: Shape
    dtype: np.dtype | None  # None if only reading it tells
    size: int  # the bytes that reading it takes
    read: Callable[[], np.ndarray]
    cell_axes: int = 0  # how many of its axes were cells

    def is_matrix(self) -> bool:
        """Whether two or more of its axes are longer than 1."""
        return sum(length > 1 for length in self.shape) > 1

    def is_complex(self) -> bool:
        with suppress(InputError):  # damage is reported only if the variable is needed
            return (self.read().dtype if self.dtype is None else self.dtype).kind == "c"
        return False

    def outline(self) -> np.ndarray:
        """An array like it that takes no memory."""
        return np.broadcast_to(0j if self.is_complex() else 0.0, self.shape)


class Contents:
    """What a file holds. A variable counts against the limit on memory once it is loaded."""

    def __init__(self, path: Path, tree: Tree, files: OpenFiles) -> None:
        root, self.python = tree
        self.path, self.files = path, files
        self.variables: dict[str, Variable] = {}
        self.unread: dict[str, str] = {}  # what the others are
        self.damaged: list[str] = []  # those of them whose insides could not be listed
        for name, node in root.items() if isinstance(root, Fields) else [(path.stem, root)]:
            try:
                for route, leaf, cells in islice(_leaves(node, (), ()), MAX_INSIDE):
                    if leaf is not None:
                        self._add(".".join((name, *route)), node, route, leaf, cells)
            except Exception as error:  # which stops nothing unless this variable is needed
                self.unread[name] = f"truncated or damaged ({error!s:.80})"
                self.damaged.append(name)
        self.bare = not isinstance(root, Fields) and set(self.variables) <= {path.stem}

    def _add(
        self, name: str, top: Node, route: tuple[str, ...], leaf: Numbers | Other, cells: Shape
    ) -> None:
        if isinstance(leaf, Other):
            self.unread[name] = leaf.what
            return
        shape = cells[::-1] + leaf.shape if self.python else leaf.shape + cells
        dtype = np.dtype(float) if leaf.dtype is None else leaf.dtype
        item = 16 if cells else max(dtype.itemsize, MIN_ITEM_BYTES)  # cells may differ in type
        size = max(math.prod(shape) * item, leaf.size)
        size += nodes.CELL_BYTES * math.prod(cells) if cells else 0
        read = reading(name)(partial(self._gather, name, top, route, shape))
        known = dtype if size > self.files.limit else leaf.dtype  # never read it just for its type
        self.variables[name] = Variable(shape, known, size, read, len(cells))

    def load(self, name: str, variable: Variable) -> np.ndarray:
        if 0 in variable.shape:
            raise InputError(f"{name} is empty")
        self.files.spend(variable.size, name)
        array = variable.read()
        self.files.spend(max(array.nbytes - variable.size, 0), name)  # if it turned out complex
        if not np.isfinite(array).all():
            raise InputError(f"{name} holds NaN or infinite values")
        return array

    def _gather(self, name: str, node: Node, route: tuple[str, ...], shape: Shape) -> np.ndarray:
        """The array of that shape at the end of the route, stacked over any cells on the way."""
        if isinstance(node, Fields) and route:
            for field, member in node.items():
                if field == route[0]:
                    return self._gather(name, member, route[1:], shape)
        elif _is_empty(node):  # a cell that was never filled, such as a null subcarrier's
            return np.zeros(shape, np.float32)
        elif isinstance(node, Cells):
            own = _cell_axes(node)
            outer, inner = (
                (shape[: len(own)], shape[len(own) :])
                if self.python
                else (shape[-len(own) :], shape[: -len(own)])
            )
            if outer == own:
                items = islice(node.items(), math.prod(own))
                parts = [self._gather(name, item, route, inner) for item in items]
                if self.python:
                    return np.stack(parts)
                return np.stack([part.T for part in parts]).reshape(shape[::-1]).T
        elif isinstance(node, Numbers) and not route and node.shape == shape:
            return node.read()
        raise InputError(f"the cells of {name} do not all hold arrays of one shape")


def _is_empty(node: Node) -> bool:
    return isinstance(node, Numbers | Cells) and 0 in node.shape


def _cell_axes(cells: Cells) -> Shape:
    """A row or a column of cells is one axis."""
    return tuple(length for length in cells.shape if length != 1) or (1,)


def _leaves(
    node: Node, route: tuple[str, ...], cells: Shape
) -> Iterator[tuple[tuple[str, ...], Numbers | Other | None, Shape]]:
    """Each node's route, leaf and cells, innermost first. One full cell stands for all."""
    yield route, node if isinstance(node, Numbers | Other) else None, cells
    if len(route) + len(cells) > MAX_DEPTH:
        return
    if isinstance(node, Fields):
        for name, member in node.items():
            yield from _leaves(member, (*route, name), cells)
    elif isinstance(node, Cells):
        for item in node.items():
            if not _is_empty(item):
                yield from _leaves(item, route, _cell_axes(node) + cells)
                return
            yield route, None, cells
        yield route, nodes.EMPTY, ()
