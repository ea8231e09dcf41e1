"""A file's numeric variables by name. A field is "struct.field", and cells become axes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io import nodes
from unfolded_amp.io.nodes import Cells, Fields, Node, Numbers, Other, Shape

MAX_BYTES = 4 * 10**9
MIN_ITEM_BYTES = 8  # what an entry takes as a complex number
CELL_BYTES = 512  # besides its numbers
MAX_DEPTH, MAX_INSIDE = 16, 10_000  # how far a variable is searched for names


@dataclass
class Budget:
    """The memory that reading may take."""

    limit: float = MAX_BYTES
    spent: int = 0

    def spend(self, size: int, what: object) -> None:
        if self.spent + size > self.limit:
            raise InputError(
                f"{what} unpacks to {min(self.spent + size, 10**30) / 1e9:.3g} GB, past the limit "
                f"of {self.limit / 1e9:.3g} GB: raise max_input_gb if it fits in memory"
            )
        self.spent += size


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, PermissionError):
        raise
    except MemoryError:
        raise InputError(f"{path} needs more memory than is free") from None
    except Exception as error:  # parsers raise nearly anything on a damaged file
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is truncated or damaged ({reason})") from None


class Variable(NamedTuple):
    shape: Shape
    dtype: np.dtype
    size: int  # the bytes that reading it takes
    read: Callable[[], np.ndarray]
    cell_axes: int = 0  # how many of its axes were cells

    def is_matrix(self) -> bool:
        """Whether two or more of its axes are longer than 1."""
        return sum(length > 1 for length in self.shape) > 1

    def outline(self) -> np.ndarray:
        """An array like it that takes no memory."""
        return np.broadcast_to(np.zeros((), self.dtype), self.shape)


class Contents:
    """What a file holds. Nothing is read, or counted against the budget, until `load`."""

    def __init__(self, path: Path, root: Node, python: bool, budget: Budget) -> None:
        self.path, self.python, self.budget = path, python, budget
        self.variables: dict[str, Variable] = {}
        self.unread: dict[str, str] = {}  # what the others are
        for name, node in root.items() if isinstance(root, Fields) else [(path.stem, root)]:
            try:
                for route, leaf, cells in islice(_leaves(node, (), ()), MAX_INSIDE):
                    if leaf is not None:
                        self._add(".".join((name, *route)), node, route, leaf, cells)
            except Exception as error:  # which matters only if this variable is needed
                self.unread[name] = f"damaged: {error!s:.80}"
        self.bare = not isinstance(root, Fields) and set(self.variables) <= {path.stem}

    def _add(
        self, name: str, top: Node, route: tuple[str, ...], leaf: Numbers | Other, cells: Shape
    ) -> None:
        if isinstance(leaf, Other):
            self.unread[name] = leaf.what
            return
        shape = cells[::-1] + leaf.shape if self.python else leaf.shape + cells
        item = 16 if cells else max(leaf.dtype.itemsize, MIN_ITEM_BYTES)  # cells may differ in type
        size = max(math.prod(shape) * item, leaf.size) + CELL_BYTES * math.prod(cells) * bool(cells)
        read = partial(self._gather, name, top, route, shape)
        self.variables[name] = Variable(shape, leaf.dtype, size, read, len(cells))

    def load(self, name: str, variable: Variable) -> np.ndarray:
        if 0 in variable.shape:
            raise InputError(f"{name} is empty")
        self.budget.spend(variable.size, name)
        with reading(Path(name)):
            array = variable.read()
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
