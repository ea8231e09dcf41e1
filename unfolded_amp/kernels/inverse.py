"""Inverts Hermitian matrices in double precision, one in each lane of a vector."""

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, compiled, inlined
from unfolded_amp.kernels.simd import REGISTER_BYTES, Vector, at_least, doubles, loader, sqrt, store

Array = np.ndarray
MATRICES = REGISTER_BYTES // 8  # that are worked on together, one in each lane
ENTRY = 2 * MATRICES  # doubles: the real parts, then the imaginary ones
ROWS = 4  # whose products with one other row stay in registers
load = loader(MATRICES)

Complex = tuple[Vector, Vector]


@inlined
def entry(matrix: Array, row: int, column: int) -> Complex:
    at = (row * matrix.shape[1] + column) * ENTRY
    return load(matrix, at), load(matrix, at + MATRICES)


@inlined
def put(matrix: Array, row: int, column: int, real: Vector, imag: Vector) -> None:
    at = (row * matrix.shape[1] + column) * ENTRY
    store(matrix, at, real)
    store(matrix, at + MATRICES, imag)


@inlined
def add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a b*"""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[1] * b[0] - a[0] * b[1]


@inlined
def _products(
    left: Array, first: int, right: Array, row: int, start: int, stop: int
) -> tuple[Complex, ...]:
    """Σ left[i, k] right[row, k]* over k from `start` to `stop`, for ROWS rows i from `first`."""
    zero = load(left, left.size - MATRICES)  # the rows that pad it are zero
    a = b = c = d = zero, zero
    for k in range(start, stop):
        other = entry(right, row, k)
        a = add_product(a, entry(left, first, k), other)
        b = add_product(b, entry(left, first + 1, k), other)
        c = add_product(c, entry(left, first + 2, k), other)
        d = add_product(d, entry(left, first + 3, k), other)
    return a, b, c, d


@borrowing
def invert_lanes(lower: Array, upper: Array, floor: Array) -> None:
    """A's lower triangle becomes that of (A + floor I)⁻¹, by way of A + floor I = L Lᴴ.

    `upper` is room for L⁻ᴴ, and must be zero below its diagonal.
    """
    size, least = lower.shape[1], load(floor, 0)
    # Each pass takes ROWS rows at a time, which stay in the nearest cache while the others go by.
    for first in range(0, size, ROWS):  # L, with the reciprocal of its diagonal
        for j in range(min(first + ROWS, size)):
            scale = entry(lower, j, j)[0]
            for i, (real, imag) in enumerate(_products(lower, first, lower, j, 0, j), first):
                old = entry(lower, i, j)
                if i == j:  # only rounding could take a pivot below the floor
                    scale = 1 / sqrt(at_least(old[0] - real, 0) + least)
                    put(lower, j, j, scale, 0 * scale)
                elif j < i < size:
                    put(lower, i, j, (old[0] - real) * scale, (old[1] - imag) * scale)
    for first in range(0, size, ROWS):  # U = L⁻ᴴ
        for i in range(first, size):
            scale = entry(lower, i, i)[0]
            for j, (real, imag) in enumerate(_products(upper, first, lower, i, first, i), first):
                if j < i:
                    put(upper, j, i, 0 - real * scale, 0 - imag * scale)
                elif j == i:
                    put(upper, i, i, scale, 0 * scale)
    for first in range(0, size, ROWS):  # U Uᴴ
        for j in range(min(first + ROWS, size)):
            for i, (real, imag) in enumerate(_products(upper, first, upper, j, first, size), first):
                if j <= i < size:
                    put(lower, i, j, real, imag)


@compiled
def invert(matrices: Array, floors: Array) -> None:
    """Hermitian matrices [B, n, n] become the inverses of themselves plus `floors` [B] times I."""
    count, size, _ = matrices.shape
    shape = size + ROWS, size, 2, MATRICES
    lower, upper, floor = doubles(shape), doubles(shape), np.ones(MATRICES)
    for first in range(0, count, MATRICES):
        lanes = min(MATRICES, count - first)
        for i in range(size):
            for lane in range(lanes):
                floor[lane] = floors[first + lane]
                for j in range(i + 1):
                    value = matrices[first + lane, i, j]
                    lower[i, j, 0, lane], lower[i, j, 1, lane] = value.real, value.imag
        invert_lanes(lower, upper, floor)
        for i in range(size):
            for lane in range(lanes):
                for j in range(i + 1):
                    value = complex(lower[i, j, 0, lane], lower[i, j, 1, lane] * (i != j))
                    matrices[first + lane, i, j] = value
                    matrices[first + lane, j, i] = value.conjugate()
