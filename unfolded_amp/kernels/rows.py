"""A network's operations on [features, items], where the items fill whole vectors.

Items past the last are padding, whose values mean nothing. What returns rows without making new
ones has changed its first argument.
"""

import numpy as np

from unfolded_amp.kernels.amp_steps import MAX_EXPONENT, clamp
from unfolded_amp.kernels.compiler import borrowing, inlined, internal
from unfolded_amp.kernels.products import TILE, accumulate, store_four
from unfolded_amp.kernels.simd import LANES, Vector, at_least, exp, load, log, scalar, splat, store

Array = np.ndarray


@internal
def blank(features: int, items: int) -> Array:
    return np.zeros((features, -(-items // LANES) * LANES), np.float32)


@inlined
def get(rows: Array, feature: int, at: int) -> Vector:
    return load(rows, feature * rows.shape[1] + at)


@inlined
def put(rows: Array, at: int, features: tuple[Vector, ...]) -> None:
    for feature in range(len(features)):
        store(rows, feature * rows.shape[1] + at, features[feature])


@internal
def linear(layer: Array, rows: Array) -> Array:
    """`layer` is [inputs + 1, outputs in whole tiles], and ends with the bias."""
    (last, outputs), items = layer.shape, rows.shape[1]
    out = np.empty((outputs, items), np.float32)
    for at in range(0, items, LANES):
        for tile in range(0, outputs, TILE):
            sums = splat(0), splat(0), splat(0), splat(0)
            for index in range(last):
                value = get(rows, index, at) if index < last - 1 else splat(1)
                sums = accumulate(sums, layer, index * outputs + tile, value)
            store_four(out, tile * items + at, items, sums)
    return out


@internal
def relu(rows: Array) -> Array:
    for at in range(0, rows.size, LANES):
        store(rows, at, at_least(load(rows, at), 0))
    return rows


@internal
def add(rows: Array, others: Array) -> Array:
    for at in range(0, others.size, LANES):
        store(rows, at, load(rows, at) + load(others, at))
    return rows


@internal
def shift(rows: Array, others: Array, item: int) -> Array:
    """Adds one item of the others to all of its own."""
    for feature in range(len(others)):
        for at in range(feature * rows.shape[1], (feature + 1) * rows.shape[1], LANES):
            store(rows, at, load(rows, at) + others[feature, item])
    return rows


@internal
def stacked(first: Array, second: Array) -> Array:
    out = add(blank(len(first) + len(second), first.shape[1]), first)
    add(out[len(first) :], second)
    return out


@borrowing
def _gather(rows: Array, sources: Array, out: Array) -> None:
    """out = rows[:, sources], by stretches in which they follow each other."""
    start = 0
    for stop in range(1, len(sources) + 1):
        if stop < len(sources) and sources[stop] == sources[stop - 1] + 1:
            continue
        distance = sources[start] - start
        for row in range(0, rows.size, rows.shape[1]):
            if stop - start < LANES:
                for at in range(row + start, row + stop):
                    store(out, at, scalar(rows, at + distance))
            else:
                for first in range(row + start, row + stop, LANES):
                    at = min(first, row + stop - LANES)
                    store(out, at, load(rows, at + distance))
        start = stop


@internal
def neighbours(rows: Array, stencil: Array) -> Array:
    """The rows of each tap in turn, by [taps, members, items] whose unused members are -1."""
    features, items = rows.shape
    out, member = blank(len(stencil) * features, items), blank(features, items)
    for tap in range(len(stencil)):
        for index in range(stencil.shape[1]):
            if stencil[tap, index, 0] >= 0:
                _gather(rows, stencil[tap, index], member)
                add(out[tap * features :], member)
    return out


@borrowing
def mean(rows: Array, feature: int, start: int, stop: int) -> float:
    first, total = feature * rows.shape[1], 0.0
    for at in range(first + start, first + stop):
        total += scalar(rows, at)
    return total / (stop - start)


@internal
def sigmoid(value: Vector) -> Vector:
    return 1 / (1 + exp(clamp(0 - value, -MAX_EXPONENT, MAX_EXPONENT)))


@inlined
def tanh(value: Vector) -> Vector:
    return 2 * sigmoid(2 * value) - 1


# The twins of `networks.features`.
@internal
def score(value: Vector) -> Vector:
    return 0.5 * log((1 + at_least(value, 0)) / (1 + at_least(0 - value, 0)))


@internal
def ratio(quotient: Vector) -> Vector:
    return 1.5 * score(log(quotient))


@inlined
def factor(logarithm: Vector) -> Vector:
    return exp(6 * tanh(logarithm * (1 / 6)))
