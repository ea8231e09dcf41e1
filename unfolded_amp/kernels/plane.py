"""The twins of `networks.plane`.

Four bins at a time take six sums over the delays in place of twelve, by Winograd's minimal
filtering (Lavin and Gray, 2016). Its points are 0, ±1/√2, ±√2 and ∞, which round least.
"""

import numpy as np

from unfolded_amp.kernels.cells import (
    NARROW,
    TILE,
    WIDE,
    load_narrow,
    load_wide,
    multiply,
    pack,
    whole,
)
from unfolded_amp.kernels.compiler import borrowing, compiled
from unfolded_amp.kernels.simd import aligned, at_least, store

Array = np.ndarray
BINS, POINTS = 4, 6
NEAR, FAR = 0.5**0.5, 2**0.5
# From the weights of three neighbouring bins to those of the points.
TO_POINTS = np.array(
    [
        (1, 0, 0),
        *(np.divide((1, x, x * x), -1.5) for x in (NEAR, -NEAR)),
        *(np.divide((1, x, x * x), 6) for x in (FAR, -FAR)),
        (0, 0, 1),
    ],
    np.float32,
)


@borrowing
def _to_points(atoms: Array, rows: Array, size: int, margin: int, points: Array) -> None:
    """Six `rows` of that size, by their offsets. Each point gets its own ends as margins."""
    step = len(points) // POINTS
    for start in range(0, size, WIDE):
        at = min(start, size - WIDE)
        a, b = load_wide(atoms, rows[0] + at), load_wide(atoms, rows[1] + at)
        c, d = load_wide(atoms, rows[2] + at), load_wide(atoms, rows[3] + at)
        e, f = load_wide(atoms, rows[4] + at), load_wide(atoms, rows[5] + at)
        near, near_odd = e - 2 * c, NEAR * (d - 2 * b)
        far, far_odd = e - 0.5 * c, FAR * (d - 0.5 * b)
        first, last = a + e - 2.5 * c, b + f - 2.5 * d
        values = first, near + near_odd, near - near_odd, far + far_odd, far - far_odd, last
        for point, value in enumerate(values):
            store(points, point * step + margin + at, value)
    for own in range(0, len(points), step):
        for start in range(0, margin, WIDE):
            at = own + min(start, margin - WIDE)
            store(points, at, load_wide(points, at + size))
            store(points, at + margin + size, load_wide(points, at + margin))


@borrowing
def _from_points(
    sums: Array, by_bin: Array, by_delay: Array, count: int, out: Array, first: int
) -> None:
    """The ReLUs of `count` bins, with what is added to them, from that offset on."""
    step, width, size = len(sums) // POINTS, by_bin.shape[1], by_delay.size
    for part in range(0, width, WIDE):
        for at in range(part, size, width):
            a, b = load_wide(sums, step + at), load_wide(sums, 2 * step + at)
            c, d = load_wide(sums, 3 * step + at), load_wide(sums, 4 * step + at)
            added = load_wide(by_delay, at)
            values = (
                added + load_wide(sums, at) + (a + b) + (c + d),
                added + NEAR * (a - b) + FAR * (c - d),
                added + 0.5 * (a + b) + 2 * (c + d),
                added + load_wide(sums, 5 * step + at) + NEAR / 2 * (a - b) + 2 * FAR * (c - d),
            )
            for row in range(BINS):
                if row < count:
                    value = values[row] + load_wide(by_bin, row * width + part)
                    store(out, first + row * size + at, at_least(value, 0))


@compiled
def convolve(
    atoms: Array,  # [C, D, width]
    starts: Array,  # [lines + 1] among those bins. Every link has as many lines.
    weights: Array,  # [POINTS, outputs, delays in reach x width]
    by_bin: Array,  # [C, outputs], which is added, as is the next
    by_delay: Array,  # [links, D, outputs]
    head: Array,  # [readings, outputs] of a linear layer to follow, or of none
    head_bias: Array,
    out: Array,  # flat, for [C, D, outputs] or [readings, C, D]
) -> None:
    (_, delays, width), (_, outputs, reached), lines = atoms.shape, weights.shape, len(starts) - 1
    size, padded, readings = delays * width, whole(delays, TILE), len(head)
    no_bias, reader = aligned(outputs, np.float32), pack(head, head_bias)
    matrices = [pack(weights[point], no_bias) for point in range(POINTS)]
    step = whole(padded * width + reached, WIDE)
    points, rows = aligned(POINTS * step, np.float32), np.empty(POINTS, np.int64)
    sums = aligned(POINTS * padded * outputs, np.float32)
    plane = aligned((BINS * delays + TILE) * outputs, np.float32)
    read = aligned(TILE * WIDE, np.float32)

    for line in range(lines):
        start, columns = starts[line], starts[line + 1] - starts[line]
        added = by_delay[line * len(by_delay) // lines]
        for column in range(0, columns, BINS):
            count, first = min(BINS, columns - column), (start + column) * delays
            for row in range(POINTS):
                rows[row] = (start + (column + row - 1) % columns) * size
            _to_points(atoms, rows, size, (reached - width) // 2, points)
            for point in range(POINTS):
                matrix = matrices[point]
                for delay in range(0, padded, TILE):
                    at, to = point * step + delay * width, (point * padded + delay) * outputs
                    multiply(points, at, width, matrix, sums, to)
            to, at = (plane, 0) if readings else (out, first * outputs)
            _from_points(sums, by_bin[start + column :], added, count, to, at)
            for atom in range(0, count * delays if readings else 0, TILE):
                multiply(plane, atom * outputs, outputs, reader, read, 0)
                for reading in range(readings):
                    at = reading * (len(out) // readings) + first + atom
                    for each in range(min(TILE, count * delays - atom)):
                        out[np.uint64(at + each)] = read[np.uint64(each * WIDE + reading)]


@compiled
def pool_runs(atoms: Array, starts: Array, scale: float) -> Array:
    """[C, D, width] to [runs, D, 2 width]: each run's sum times the scale, and its maximum."""
    _, delays, width = atoms.shape
    out = np.empty((len(starts) - 1, delays, 2 * width), np.float32)
    for run in range(len(out)):
        for delay in range(delays):
            for start in range(0, width, NARROW):
                part = min(start, width - NARROW)
                total = most = load_narrow(atoms, (starts[run] * delays + delay) * width + part)
                for row in range(starts[run] + 1, starts[run + 1]):
                    value = load_narrow(atoms, (row * delays + delay) * width + part)
                    total, most = total + value, at_least(most, value)
                at = (run * delays + delay) * 2 * width + part
                store(out, at, total * scale)
                store(out, at + width, most)
    return out
