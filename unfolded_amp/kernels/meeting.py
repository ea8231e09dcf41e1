"""A barrier for compiled threads, which meet too often to go through Python each time."""

import ctypes
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from unfolded_amp.kernels.compiler import borrowing
from unfolded_amp.kernels.simd import intrinsic

SPINS = 300_000  # about 0.2 ms, after which the other thread probably has no core

_nap = ctypes.CFUNCTYPE(None)(lambda: time.sleep(1e-5))
NAP = ctypes.cast(_nap, ctypes.c_void_p).value  # an argument, or the kernel could not be cached


def _place(context: Any, builder: Any, call: Any, args: Any) -> Any:
    return builder.gep(context.make_array(call.args[0])(context, builder, args[0]).data, [args[1]])


@intrinsic
def _publish(_: Any, counts: Any, index: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, args: Any) -> None:
        builder.store_atomic(args[2], _place(context, builder, call, args), "release", 8)

    return types.void(counts, types.int64, types.int64), emit


@intrinsic
def _read(_: Any, counts: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return builder.load_atomic(_place(context, builder, call, args), "acquire", 8)

    return types.int64(counts, types.int64), emit


@intrinsic
def _call(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), [])

    return types.void(types.int64), emit


@borrowing
def meet(counts: np.ndarray, member: int, nap: int) -> None:
    """Waits until all have come here as often as this one. What they wrote before is then seen.

    A last count that is not zero calls off all waiting.
    """
    count, spins, members = counts[member] + 1, 0, len(counts) - 1
    _publish(counts, member, count)
    for other in range(members):
        while _read(counts, other) < count and not _read(counts, members):
            spins += 1
            if spins > SPINS:
                _call(nap)
