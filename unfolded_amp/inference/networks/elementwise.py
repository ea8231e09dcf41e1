"""A decorator that lets one kernel call stand for the many small torch calls of a formula."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache, wraps
from itertools import count
from typing import Any, ParamSpec

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.program import AXES, Op
from unfolded_amp.inference.networks.tracing import Program, Symbol, assemble
from unfolded_amp.numerics.fusing import blank, is_fusing

Arguments = ParamSpec("Arguments")
Formula = Callable[..., tuple[Tensor | list[Tensor], ...]]
_ONES = (1,) * AXES


def elementwise(
    formula: Callable[Arguments, tuple[Tensor | list[Tensor], ...]],
) -> Callable[Arguments, tuple[Tensor, ...]]:
    """For a function of real tensors that broadcast, numbers, and records of them.

    It may use what a `Symbol` has, and must not branch. All is computed in the precision of the
    first tensor. Each result gets the common shape, and a list is stacked along a new last axis.
    """

    @wraps(formula)
    def call(*arguments: Any, **_: Any) -> tuple[Tensor, ...]:
        leaves: list[Any] = []
        layout = _flatten(arguments, leaves)
        first = leaves[0]
        if is_fusing() and first.dtype == torch.float32:
            return _run(*_traced(formula, layout), leaves)
        given = [torch.as_tensor(each, dtype=first.dtype, device=first.device) for each in leaves]
        shape = torch.broadcast_tensors(*given)[0].shape
        plain: Formula = formula
        return tuple(_whole(each, shape) for each in plain(*_filled(layout, iter(given))))

    return call


def _whole(result: Tensor | list[Tensor], shape: torch.Size) -> Tensor:
    if isinstance(result, Tensor):
        return result.expand(shape)
    return torch.stack([each.expand(shape) for each in result], -1)


def _flatten(record: tuple[Any, ...], leaves: list[Any]) -> Any:
    """Appends its leaves, and returns its layout: its type and its fields', None for a leaf."""
    fields: list[Any] = [None] * len(record)
    for index, each in enumerate(record):
        if isinstance(each, tuple):
            fields[index] = _flatten(each, leaves)
        else:
            leaves.append(each)
    return type(record), *fields


def _filled(layout: Any, leaves: Iterator[Any]) -> Any:
    if layout is None:
        return next(leaves)
    kind, fields = layout[0], [_filled(each, leaves) for each in layout[1:]]
    return tuple(fields) if kind is tuple else kind(*fields)


@cache
def _traced(formula: Any, layout: Any) -> tuple[Program, np.ndarray]:
    """And the length of each result that is a list; 0 for the others."""
    results = formula(*_filled(layout, (Symbol(Op.READ, index) for index in count())))
    outputs = [each for group in results for each in (group if type(group) is list else [group])]
    return assemble(outputs), np.array([len(x) if type(x) is list else 0 for x in results])


def _run(program: Program, widths: np.ndarray, leaves: list[Any]) -> tuple[Tensor, ...]:
    from unfolded_amp.kernels.elementwise import broadcast, run  # Numba takes a while to import

    table, axes = list[int](), 0
    for index, leaf in enumerate(leaves):
        if not isinstance(leaf, Tensor):
            leaf = leaves[index] = _number(float(leaf))
        elif leaf.dtype != torch.float32:
            leaf = leaves[index] = leaf.float()
        sizes, strides = leaf.shape, leaf.stride()
        padding, axes = _ONES[len(sizes) :], max(axes, len(sizes))
        table += leaf.data_ptr(), *padding, *sizes, *padding, *strides
    if axes > AXES:
        raise ValueError(f"an element-wise function takes at most {AXES} axes, not {axes}")
    sources = np.fromiter(table, np.int64, len(leaves) * (1 + 2 * AXES))
    shape = broadcast(sources)[AXES - axes :].tolist()
    tensors = tuple(blank(*shape, width) if width else blank(*shape) for width in widths.tolist())
    run(*program, sources, np.array([each.data_ptr() for each in tensors]), widths)
    return tensors


@lru_cache(maxsize=256)
def _number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float32, device="cpu")
