"""Keeps the precision that the maths needs, whatever the caller and the device prefer."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from unfolded_amp.core.frame import Frame


def among_doubles(values: Tensor) -> Tensor:
    """On the CPU, if its own device has no double precision."""
    return values.cpu() if values.is_mps else values


def in_double(values: Tensor) -> Tensor:
    values = among_doubles(values)
    return values.to(torch.complex128 if values.is_complex() else torch.float64)


def like(values: Tensor, other: Tensor) -> Tensor:
    """Back from `in_double`: no device sees a type that it lacks."""
    if values.dtype == other.dtype and values.device == other.device:
        return values
    values = values.cpu() if values.is_mps and not other.is_mps else values
    return values.to(other.dtype).to(other.device)


@contextmanager
def without_autocast() -> Iterator[None]:
    """Half precision has no complex numbers, and too few bits for a variance."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def nudged(frame: Frame, seed: int, ulps: int) -> Frame:
    """With the last bits of its signal changed, unless the seed is 0."""
    if not seed:
        return frame
    signal, random = frame.received, torch.Generator().manual_seed(seed)
    noise = torch.randn(signal.shape, generator=random, dtype=signal.dtype)
    return frame._replace(received=signal + ulps * torch.finfo(signal.dtype).eps * noise * signal)
