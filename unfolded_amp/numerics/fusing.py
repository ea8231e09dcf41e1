"""The switch between the plain layers, which are the reference, and their compiled twins."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

CACHE_LINE, HUGE = 64, 2**22  # bytes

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


def blank(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """For a kernel to fill. It begins on a cache line.

    NumPy asks the system for huge pages, which fill several times as fast as torch's small ones.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE:
        return torch.empty(shape, dtype=dtype, device="cpu")
    room = torch.from_numpy(np.empty(size + CACHE_LINE, np.uint8))
    return room[-room.data_ptr() % CACHE_LINE :][:size].view(dtype).view(shape)
