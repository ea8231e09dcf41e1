"""The twins of `networks.mixing`. A cell's values lie side by side, and are at least eight."""

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, compiled, inlined, internal
from unfolded_amp.kernels.simd import (
    REGISTER_BYTES,
    Vector,
    aligned,
    at_least,
    floats_at,
    loader,
    scalar,
    store,
)

Array = np.ndarray
WIDE, NARROW = REGISTER_BYTES // 4, 8  # floats
TILE = 8  # cells whose sums stay in registers
UNROLLED = 4  # terms, which share the work of finding their addresses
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


@inlined
def whole(size: int, unit: int) -> int:
    return -(-size // unit) * unit


@internal
def pack(weights: Array, bias: Array) -> Array:
    """[outputs, size] as [parts, rows, WIDE]. The last row is the bias."""
    outputs, size = weights.shape
    rows = whole(size, UNROLLED) + 1
    matrix = aligned(whole(outputs, WIDE) * rows, np.float32).reshape(-1, rows, WIDE)
    for output in range(outputs):
        matrix[output // WIDE, rows - 1, output % WIDE] = bias[output]
        for index in range(size):
            matrix[output // WIDE, index, output % WIDE] = weights[output, index]
    return matrix


@borrowing
def multiply(taps: Array, at: int, step: int, matrix: Array, sums: Array, to: int) -> None:
    """TILE rows that lie `step` apart, by a packed matrix, into rows of whole vectors."""
    parts, rows, _ = matrix.shape
    for part in range(parts):
        own = part * rows * WIDE
        bias = load_wide(matrix, own + (rows - 1) * WIDE)
        first = second = bias, bias, bias, bias
        for start in range(0, rows - 1, UNROLLED):
            for offset in range(UNROLLED):
                index = start + offset
                weight = load_wide(matrix, own + index * WIDE)
                first = _accumulate(first, taps, at + index, step, weight)
                second = _accumulate(second, taps, at + index + 4 * step, step, weight)
        for cell, value in enumerate(first + second):
            store(sums, to + (cell * parts + part) * WIDE, value)


@compiled
def mix(
    cells: Array,  # [K, S, N, width]
    stencil: Array,  # [N, taps, members]
    weights: Array,  # [outputs, taps x width]
    bias: Array,
    added: Array,  # [terms, 4]: the address of each one's values, and its strides
    residual: bool,
    out: Array,  # [K, S, N, outputs]
) -> None:
    _, sites, bins, width = cells.shape
    outputs, matrix = len(weights), pack(weights, bias)
    size, padded = whole(weights.shape[1], UNROLLED), whole(outputs, WIDE)
    taps, sums = aligned(TILE * size, np.float32), aligned(TILE * padded, np.float32)
    places = np.zeros((TILE, len(added)), np.int64)

    k = s = n = 0
    for first in range(0, cells.size // width, TILE):
        count = min(TILE, cells.size // width - first)
        for cell in range(count):
            _gather(cells, (k * sites + s) * bins * width, stencil[n], taps, cell * size)
            for term in range(len(added)):
                places[cell, term] = k * added[term, 1] + s * added[term, 2] + n * added[term, 3]
            n, s = (n + 1, s) if n + 1 < bins else (0, s + 1)
            s, k = (s, k) if s < sites else (0, k + 1)
        multiply(taps, 0, size, matrix, sums, 0)
        for cell in range(count):
            at = (first + cell) * outputs
            for start in range(0, outputs, NARROW):
                part = min(start, outputs - NARROW)
                value = load_narrow(sums, cell * padded + part)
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
