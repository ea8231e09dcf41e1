"""The twin of `amp.neural.denoiser`. One user's cells at a time stay in the nearest cache."""

from typing import NamedTuple

import numpy as np

from unfolded_amp.core.neural_constants import LOUDEST, SUREST
from unfolded_amp.kernels.compiler import borrowing, compiled, internal
from unfolded_amp.kernels.neural_evidence import Evidence, Sizes
from unfolded_amp.kernels.products import ROW, load_four, store_operand
from unfolded_amp.kernels.rows import (
    add,
    blank,
    factor,
    get,
    linear,
    mean,
    neighbours,
    relu,
    shift,
    sigmoid,
    stacked,
    tanh,
)
from unfolded_amp.kernels.simd import LANES, exp, load, scalar, splat, store, total

Array = np.ndarray
Perceptron = tuple[Array, Array]


class Weights(NamedTuple):
    """The network's layers by their names, as `linear` takes them."""

    embed_frame: Perceptron
    embed_bin: Array
    embed_user: Array
    embed_cell: Array
    from_bin: Array
    from_user: Array
    first: Array
    second: Array
    summarise: Perceptron
    compare: Perceptron
    survey: Perceptron
    advise: Array
    of_cell: Array
    of_user: Array
    of_bin: Array
    of_site: Array


class Users(NamedTuple):
    """What passes from layer to layer of each one."""

    variance: Array  # [K, M] τ
    chance: Array  # [K]
    cell_memory: Array  # [K, RECALLED, M]
    memory: Array  # [K, WIDE]


@internal
def _perceptron(layers: Perceptron, rows: Array) -> Array:
    return linear(layers[1], relu(linear(layers[0], rows)))


@borrowing
def _pool(cells: Array, count: int, summary: Array, user: int) -> None:
    for feature in range(len(cells)):
        first = feature * cells.shape[1]
        most = scalar(cells, first)
        for at in range(first, first + count):
            most = max(most, scalar(cells, at))
        summary[feature, user] = mean(cells, feature, 0, count)
        summary[len(cells) + feature, user] = most


@borrowing
def _stand_in(
    own: Array, seen: Evidence, by_bin: Array, state: Users, entries: Array, k: int
) -> float:
    """One user's variances and memory, and its Wiener estimate, whose energy it returns."""
    subcarriers, blocks, users = entries.shape[:3]
    powers, recalled, energy = seen.powers[k], state.cell_memory[k], splat(0)
    for block in range(blocks):
        at = block * LANES
        variance = 2 * sigmoid(get(own, 1, at) - 2) * get(powers, 0, at) * state.chance[k]
        variance += sigmoid(get(own, 0, at) - 1) * get(powers, 1, at)
        variance = variance / (1 + variance / (LOUDEST * get(seen.signal, 0, at)))
        store(state.variance, k * blocks * LANES + at, variance)
        for index in range(len(recalled)):
            store(recalled, index * blocks * LANES + at, tanh(get(own, 3 + index, at)))
        steeper, inflation = exp(1.5 * tanh(get(own, 2, at))), load(by_bin, at)
        for p in range(subcarriers):
            row = (p * blocks + block) * users + k
            _, real, imag, precision = load_four(entries, row * ROW, LANES)
            shrunk = variance / (variance * precision + inflation)
            real, imag = real * shrunk, imag * shrunk
            store_operand(entries, row, real, imag, shrunk * steeper)
            energy += real * real + imag * imag
    return float(total(energy))


@compiled
def denoise(
    weights: Weights,
    depth: Array,  # [WIDE, 1] of this layer
    stencils: tuple[Array, Array],  # of the two convolutions, over all sites
    seen: Evidence,
    sizes: Sizes,
    state: Users,  # which it updates
    entries: Array,  # C/D and 1/D, which become x̂ and v
) -> tuple[Array, float]:
    """Returns the sites' noise [1, S], and the energy of x̂."""
    count, wide = state.memory.shape
    memory = blank(wide, count)
    for k in range(count):
        for feature in range(wide):
            memory[feature, k] = state.memory[k, feature]
    frame = shift(_perceptron(weights.embed_frame, seen.frame), depth, 0)
    bins = relu(shift(linear(weights.embed_bin, seen.bins), frame, 0))
    users = relu(shift(linear(weights.embed_user, stacked(seen.users, memory)), frame, 0))

    from_bin, from_user = linear(weights.from_bin, bins), linear(weights.from_user, users)
    hidden = np.zeros((count, *from_bin.shape), np.float32)
    summary = blank(2 * len(from_bin), count)
    for k in range(count):
        cells = add(
            hidden[k], linear(weights.embed_cell, stacked(seen.cells[k], state.cell_memory[k]))
        )
        relu(shift(add(cells, from_bin), from_user, k))
        add(cells, relu(linear(weights.first, neighbours(cells, stencils[0]))))
        _pool(cells, sizes.antennas, summary, k)

    add(users, _perceptron(weights.summarise, stacked(users, summary)))
    senders, crowd = blank(wide, 1), 1.0
    for k in range(count):
        crowd += state.chance[k]
    for feature in range(wide):
        for k in range(count):
            senders[feature, 0] += state.chance[k] / crowd * users[feature, k]
    others = _perceptron(weights.survey, stacked(senders, frame))
    add(users, _perceptron(weights.compare, shift(add(blank(wide, count), users), others, 0)))

    by_user, advice = linear(weights.of_user, users), linear(weights.advise, users)
    for at in range(0, count, LANES):
        odds = sigmoid(get(by_user, 0, at) + 2) * load(seen.log_odds, at) + 2 * get(by_user, 1, at)
        store(by_user, at, sigmoid(SUREST * tanh(odds / SUREST)))
    for at in range(0, users.size, LANES):
        store(users, at, tanh(load(users, at)))
    by_bin = linear(weights.of_bin, bins)
    for at in range(0, sizes.antennas, LANES):
        store(by_bin, at, get(seen.signal, 1, at) * factor(load(by_bin, at)))
    energy = 0.0
    for k in range(count):
        state.chance[k] = by_user[0, k]
        for feature in range(wide):
            state.memory[k, feature] = users[feature, k]
        cells = relu(shift(linear(weights.second, neighbours(hidden[k], stencils[1])), advice, k))
        energy += _stand_in(linear(weights.of_cell, cells), seen, by_bin, state, entries, k)

    sites = blank(wide, sizes.antennas // sizes.bins)
    for feature in range(wide):
        for site in range(sizes.antennas // sizes.bins):
            sites[feature, site] = mean(bins, feature, site * sizes.bins, (site + 1) * sizes.bins)
    noise = linear(weights.of_site, shift(sites, others, 0))
    for at in range(0, noise.shape[1], LANES):
        store(noise, at, load(seen.noise_variance, at) * factor(load(noise, at)))
    return noise, energy
