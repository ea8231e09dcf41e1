"""The switch between the plain layers, which are the reference, and their compiled twins."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

_fusing = ContextVar("fusing", default=False)


def fusable(received: Tensor, others: Iterable[Tensor]) -> bool:
    """The kernels serve single precision on the CPU, and give no gradient."""
    tensors = received, *others
    return (
        received.dtype == torch.complex64
        and all(each.is_cpu for each in tensors)
        and not (torch.is_grad_enabled() and any(each.requires_grad for each in tensors))
        and all(unpack_dual(each).tangent is None for each in tensors)
    )


@contextmanager
def fusing(enabled: bool) -> Iterator[None]:
    """For this thread alone."""
    before = _fusing.set(enabled)
    try:
        yield
    finally:
        _fusing.reset(before)


def is_fusing() -> bool:
    return _fusing.get()
