"""The twins of `networks.mixing`. A cell's values lie side by side, and are at least eight."""

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, compiled, inlined
from unfolded_amp.kernels.simd import (
    REGISTER_BYTES,
    Vector,
    at_least,
    floats_at,
    loader,
    scalar,
    store,
)

Array = np.ndarray
WIDE, NARROW = REGISTER_BYTES // 4, 8  # floats
TILE = 8  # cells whose sums stay in registers
load_wide, load_narrow = loader(WIDE), loader(NARROW)


@inlined
def _gather(cells: Array, site: int, members: Array, taps: Array, at: int) -> None:
    """One cell's taps, from the site whose values begin at that offset."""
    width = cells.shape[-1]
    for tap in range(len(members)):
        for start in range(0, width, NARROW):
            part = min(start, width - NARROW)
            value = load_narrow(cells, site + members[tap, 0] * width + part)
            for member in range(1, members.shape[1]):
                if members[tap, member] >= 0:
                    value += load_narrow(cells, site + members[tap, member] * width + part)
            store(taps, at + tap * width + part, value)


@inlined
def _accumulate(
    sums: tuple[Vector, ...], taps: Array, at: int, size: int, weight: Vector
) -> tuple[Vector, ...]:
    return (
        sums[0] + scalar(taps, at) * weight,
        sums[1] + scalar(taps, at + size) * weight,
        sums[2] + scalar(taps, at + 2 * size) * weight,
        sums[3] + scalar(taps, at + 3 * size) * weight,
    )


@borrowing
def _multiply(taps: Array, matrix: Array, sums: Array) -> None:
    """[TILE, size] by [size + 1, padded outputs], whose last row is the bias."""
    size, outputs = taps.shape[1], matrix.shape[1]
    for part in range(0, outputs, WIDE):
        bias = load_wide(matrix, size * outputs + part)
        first = second = bias, bias, bias, bias
        for index in range(size):
            weight = load_wide(matrix, index * outputs + part)
            first = _accumulate(first, taps, index, size, weight)
            second = _accumulate(second, taps, index + 4 * size, size, weight)
        for cell, value in enumerate(first + second):
            store(sums, cell * outputs + part, value)


@compiled
def mix(
    cells: Array,  # [K, S, N, D, width]
    stencil: Array,  # [N D, taps, members]
    weights: Array,  # [outputs, taps x width]
    bias: Array,
    added: Array,  # [terms, 5]: the address of each one's values, and its strides
    residual: bool,
    out: Array,  # [K, S, N, D, outputs]
) -> None:
    _, sites, bins, delays, width = cells.shape
    outputs, size = weights.shape
    matrix = np.zeros((size + 1, -(-outputs // WIDE) * WIDE), np.float32)
    for output in range(outputs):
        matrix[size, output] = bias[output]
        for index in range(size):
            matrix[index, output] = weights[output, index]
    taps, sums = np.zeros((TILE, size), np.float32), np.zeros((TILE, matrix.shape[1]), np.float32)
    places = np.zeros((TILE, len(added)), np.int64)

    k = s = n = d = 0
    for first in range(0, cells.size // width, TILE):
        count = min(TILE, cells.size // width - first)
        for cell in range(count):
            site = (k * sites + s) * bins * delays * width
            _gather(cells, site, stencil[n * delays + d], taps, cell * size)
            for term in range(len(added)):
                places[cell, term] = (
                    k * added[term, 1]
                    + s * added[term, 2]
                    + n * added[term, 3]
                    + d * added[term, 4]
                )
            d, n = (d + 1, n) if d + 1 < delays else (0, n + 1)
            n, s = (n, s) if n < bins else (0, s + 1)
            s, k = (s, k) if s < sites else (0, k + 1)
        _multiply(taps, matrix, sums)
        for cell in range(count):
            at = (first + cell) * outputs
            for start in range(0, outputs, NARROW):
                part = min(start, outputs - NARROW)
                value = load_narrow(sums, cell * matrix.shape[1] + part)
                for term in range(len(added)):
                    value += load_narrow(floats_at(added[term, 0]), places[cell, term] + part)
                value = at_least(value, 0)
                store(out, at + part, value + load_narrow(cells, at + part) if residual else value)


@compiled
def pool(values: Array) -> Array:
    """[A, count, B, width] to [A, B, 2 width]."""
    before, count, after, width = values.shape
    out = np.empty((before, after, 2 * width), np.float32)
    for a in range(before):
        for b in range(after):
            for start in range(0, width, NARROW):
                part = min(start, width - NARROW)
                at = (a * count * after + b) * width + part
                total = most = load_narrow(values, at)
                for index in range(1, count):
                    value = load_narrow(values, at + index * after * width)
                    total, most = total + value, at_least(most, value)
                at = (a * after + b) * 2 * width + part
                store(out, at, total * (1 / count))
                store(out, at + width, most)
    return out
