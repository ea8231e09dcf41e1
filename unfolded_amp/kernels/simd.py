"""SIMD vectors for Numba, with arithmetic, and for LANES floats `exp` and `log` too.

Numba's loop vectoriser cannot keep a tile of a matrix product in registers. An explicit
vector type can, and LLVM lowers it for any processor, so no C compiler is needed.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from unfolded_amp.kernels.compiler import inlined, internal

# With narrower registers a vector spans several, whose work overlaps in the processor.
LANES = 16
WIDE_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))  # one holds a vector
REGISTER_BYTES = 64 if WIDE_REGISTERS else 32

Vector = Any  # exists in compiled code only
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS = 23
intrinsic: Any = extending.intrinsic  # drops the first argument, which its type does not say


class _VectorType(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(name=f"{element}x{lanes}")


_vector = _VectorType(types.float32, LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _kind(*arguments: Any) -> _VectorType:
    return next((each for each in arguments if isinstance(each, _VectorType)), _vector)


def _operation(emit: Callable[..., Any], context: Any, builder: Any, call: Any, args: Any) -> Any:
    """Emit code on vectors, copying any scalar argument to all lanes first."""
    vectors, wanted = [], _kind(*call.args)
    for value, kind in zip(args, call.args, strict=True):
        if kind != wanted:
            scalar = context.cast(builder, value, kind, wanted.element)
            empty = context.get_value_type(wanted)(None)
            first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
            zeros = ir.VectorType(ir.IntType(32), wanted.lanes)(None)
            value = builder.shuffle_vector(first, first, zeros)
        vectors.append(value)
    return emit(builder, *vectors)


def _unary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def function(_: Any, value: Any) -> Any:
        return _kind(value)(value), lambda *arguments: _operation(emit, *arguments)

    return function


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def function(_: Any, left: Any, right: Any) -> Any:
        return _kind(left, right)(left, right), lambda *arguments: _operation(emit, *arguments)

    return function


def _define_operator(instruction: str, *operators: Any) -> None:
    # "contract" lets LLVM fuse a multiplication and an addition, and allows nothing else.
    apply = _binary(lambda ir_, a, b: getattr(ir_, instruction)(a, b, flags=("contract",)))

    # Numba wants this signature and the lambda's to be equal, annotations included.
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(left, _VectorType) or isinstance(right, _VectorType):
            return lambda left, right: apply(left, right)

    for symbol in operators:
        overload(symbol)(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in args])
    vector = args[-1].type
    suffix = f"v{vector.count}{vector.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, args, **flags)


splat = _unary(lambda _, value: value)
sqrt = _unary(lambda ir_, value: _call(ir_, "sqrt", value.type, value))
# Both return their first argument if it is NaN, so that a divergence is not hidden.
at_most = _binary(lambda ir_, a, limit: ir_.select(ir_.fcmp_ordered("<", limit, a), limit, a))
at_least = _binary(lambda ir_, a, limit: ir_.select(ir_.fcmp_ordered(">", limit, a), limit, a))

# Each lane's neighbour in the row that two consecutive vectors make.
lanes_before = _binary(lambda ir_, a, b: ir_.shuffle_vector(a, b, _lanes_from(LANES - 1)))
lanes_after = _binary(lambda ir_, a, b: ir_.shuffle_vector(a, b, _lanes_from(1)))


def _lanes_from(first: int) -> Any:
    return _INTEGERS(list(range(first, first + LANES)))


@intrinsic
def floats_at(_: Any, address: Any) -> Any:
    """A pointer, which can stand for an array below. So one table can name any number of them."""

    def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(call.return_type))

    return types.CPointer(types.float32)(address), emit


@internal
def aligned(size: int, dtype: Any) -> np.ndarray:
    """Zeros that begin on a cache line. A vector that straddles two takes twice as long to load."""
    room = np.zeros(size + LANES, dtype)
    first = -np.int64(room.ctypes.data) % 64 // room.itemsize
    return room[first : first + size]


@internal
def doubles(shape: tuple[int, ...]) -> np.ndarray:
    """`aligned` zeros in double precision."""
    size = 1
    for length in shape:
        size *= length
    return aligned(size, np.float64).reshape(shape)


def _address(context: Any, builder: Any, call: Any, args: Any) -> Any:
    data = args[0]
    if isinstance(call.args[0], types.Array):
        data = context.make_array(call.args[0])(context, builder, data).data
    offset = context.cast(builder, args[1], call.args[1], types.intp)
    return builder.gep(data, [offset], inbounds=True)


def loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """The vector that starts `offset` elements into a contiguous array. Unchecked."""

        def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
            pointer = context.get_value_type(call.return_type).as_pointer()
            address = _address(context, builder, call, args)
            return builder.load(builder.bitcast(address, pointer), align=4)

        return _VectorType(array.dtype, lanes)(array, offset), emit

    return load


load = loader(LANES)


@intrinsic
def scalar(_: Any, array: Any, offset: Any) -> Any:
    """The one element there, without the cost of Numba's negative indices."""

    def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, call, args))

    return array.dtype(array, offset), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, call: Any, args: Any) -> None:
        address = _address(context, builder, call, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return types.void(array, offset, value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
        zero = args[0].type.element(0)
        return _call(builder, "vector.reduce.fadd", zero.type, zero, *args, fastmath=("reassoc",))

    return value.element(value), emit


@intrinsic
def any_above(_: Any, value: Any, limit: Any) -> Any:
    """Whether a lane exceeds the limit, or is NaN."""

    def emit(builder: Any, value: Any, limit: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered(">", value, limit), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(value, limit), lambda *arguments: _operation(emit, *arguments)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _INTEGERS)


def _emit_scaled(builder: Any, value: Any, rounded: Any) -> Any:
    shift = builder.shl(_bits(builder, rounded), _INTEGERS(_MANTISSA_BITS))
    return builder.bitcast(builder.add(_bits(builder, value), shift), _FLOATS)


def _emit_exponent(builder: Any, value: Any) -> Any:
    root_half = _INTEGERS(0x3F3504F3)  # the bits of √½
    distance = builder.sub(_bits(builder, value), root_half)
    return builder.sitofp(builder.ashr(distance, _INTEGERS(_MANTISSA_BITS)), _FLOATS)


_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # added to a float32, leaves the nearest integer in its low bits
_scaled = _binary(_emit_scaled)  # value · 2^n, given n + _ROUNDER
_exponent = _unary(_emit_exponent)  # the n that puts value / 2^n within [√½, √2)
_LN2 = math.log(2)


@inlined
def exp(value: Vector) -> Vector:
    """To a relative 1e-6, for |value| < 87. The polynomial is a fit over ±ln(2)/2."""
    rounded = value * (1 / _LN2) + _ROUNDER
    r = value - (rounded - _ROUNDER) * _LN2
    square = r * r
    tail = (0.4999914 + r * 0.16668115) + square * (0.04189877 + r * 0.00826153)
    return _scaled((1 + r * 0.99999953) + square * tail, rounded)


@inlined
def log(value: Vector) -> Vector:
    """For positive normal numbers, by the series of 2 artanh((m - 1)/(m + 1))."""
    exponent = _exponent(value)
    mantissa = _scaled(value, _ROUNDER - exponent)
    s = (mantissa - 1) / (mantissa + 1)
    square = s * s
    return exponent * _LN2 + s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
