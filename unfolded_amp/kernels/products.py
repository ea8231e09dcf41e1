"""The matrix products of an iteration, blocked for the registers.

A *row* is four vectors, or planes: Re + Im, Re and Im of a complex value, and a variance. One
routine multiplies each plane by a real matrix, and serves both directions of the factor graph.
The first three give the product with S by Gauss's trick, and the fourth that with |S|².
"""

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, inlined
from unfolded_amp.kernels.simd import (
    LANES,
    WIDE_REGISTERS,
    Vector,
    load,
    scalar,
    splat,
    store,
)

PLANES = 4
ROW = PLANES * LANES  # floats in a row
TILE = 4  # rows computed at once

Four = tuple[Vector, Vector, Vector, Vector]


@inlined
def load_four(array: np.ndarray, at: int, step: int) -> Four:
    first, second = load(array, at), load(array, at + step)
    return first, second, load(array, at + 2 * step), load(array, at + 3 * step)


@inlined
def store_four(array: np.ndarray, at: int, step: int, values: Four) -> None:
    store(array, at, values[0])
    store(array, at + step, values[1])
    store(array, at + 2 * step, values[2])
    store(array, at + 3 * step, values[3])


@inlined
def store_operand(rows: np.ndarray, index: int, real: Vector, imag: Vector, third: Vector) -> None:
    store_four(rows, index * ROW, LANES, (real + imag, real, imag, third))


@inlined
def load_product(rows: np.ndarray, index: int) -> tuple[Vector, Vector, Vector]:
    """The real part, the imaginary part and the variance of a row that `multiply` wrote."""
    shared, for_imag, for_real, third = load_four(rows, index * ROW, LANES)
    return shared - for_real, shared + for_imag, third


@borrowing
def pack(matrix: np.ndarray, sign: int, packed: np.ndarray) -> None:
    """A complex matrix, or with `sign` = -1 its conjugate, into [tiles, PLANES, columns, TILE]."""
    for row in range(matrix.shape[0]):
        tile, place = divmod(row, TILE)
        for column in range(matrix.shape[1]):
            real, imag = matrix[row, column].real, np.float32(sign) * matrix[row, column].imag
            packed[tile, 0, column, place] = real
            packed[tile, 1, column, place] = imag - real
            packed[tile, 2, column, place] = imag + real
            packed[tile, 3, column, place] = real * real + imag * imag


@inlined
def accumulate(sums: Four, packed: np.ndarray, at: int, value: Vector) -> Four:
    return (
        sums[0] + scalar(packed, at) * value,
        sums[1] + scalar(packed, at + 1) * value,
        sums[2] + scalar(packed, at + 2) * value,
        sums[3] + scalar(packed, at + 3) * value,
    )


@borrowing
def multiply(
    packed: np.ndarray, rows: np.ndarray, used: np.ndarray, out: np.ndarray, add: bool
) -> None:
    """out = matrix · rows, or += with `add`, over the rising `used` columns, in whole tiles."""
    size = packed.shape[2] * TILE  # of one plane of a tile
    unbroken = len(used) > 0 and used[-1] == len(used) - 1  # then the loop needs no look-up
    zeros = splat(0), splat(0), splat(0), splat(0)
    for tile in range(-(-len(out) // TILE)):
        # Enough independent sums to hide the latency, and few enough to stay in registers.
        for plane in range(0, PLANES, 2 if WIDE_REGISTERS else 1):
            matrix, at = (tile * PLANES + plane) * size, tile * TILE * ROW + plane * LANES
            sums = load_four(out, at, ROW) if add else zeros
            if WIDE_REGISTERS:
                more = load_four(out, at + LANES, ROW) if add else zeros
            for index in range(len(used)):
                column = index if unbroken else used[index]
                factors, value = matrix + column * TILE, column * ROW + plane * LANES
                sums = accumulate(sums, packed, factors, load(rows, value))
                if WIDE_REGISTERS:
                    more = accumulate(more, packed, factors + size, load(rows, value + LANES))
            store_four(out, at, ROW, sums)
            if WIDE_REGISTERS:
                store_four(out, at + LANES, ROW, more)
