"""The linear half of a layer of neural AMP, with the products of the paper's kernel."""

import numpy as np

from unfolded_amp.core.amp_constants import MIN_VARIANCE, Constants
from unfolded_amp.kernels.amp_steps import update_factors
from unfolded_amp.kernels.compiler import borrowing, compiled, inlined
from unfolded_amp.kernels.products import (
    PLANES,
    ROW,
    TILE,
    load_four,
    load_product,
    multiply,
    pack,
    store_operand,
)
from unfolded_amp.kernels.simd import LANES, Vector, at_least, load, splat, store

Array = np.ndarray
BIN_MEANS, CELL_MEANS = 5, 2


@inlined
def _add(rows: Array, at: int, share: float, values: tuple[Vector, ...]) -> None:
    for index in range(len(values)):
        place = at + index * rows.shape[-1]
        store(rows, place, load(rows, place) + share * values[index])


@borrowing
def _powers(received: Array, factors: Array) -> tuple[Vector, Vector, Vector]:
    """|Y|², |Y - Z|² and V, as means over the slots."""
    signal, residual, interference = splat(0), splat(0), splat(0)
    for g in range(len(factors)):
        y_re, y_im = load(received, 2 * g * LANES), load(received, (2 * g + 1) * LANES)
        _, z_re, z_im, variance = load_four(factors, g * ROW, LANES)
        signal += y_re * y_re + y_im * y_im
        residual += (y_re - z_re) * (y_re - z_re) + (y_im - z_im) * (y_im - z_im)
        interference += variance
    share = 1 / len(factors)
    return share * signal, share * residual, share * interference


@borrowing
def _observe(products: Array, entries: Array, of_cell: Array, at: int, share: float) -> None:
    """(19) and (20)."""
    for k in range(len(entries)):
        real, imag, precision = load_product(products, k)
        _, x_re, x_im, _ = load_four(entries, k * ROW, LANES)
        real, imag = real + x_re * precision, imag + x_im * precision
        store_operand(entries, k, real, imag, precision)
        energy = (real * real + imag * imag) / at_least(precision, MIN_VARIANCE)
        _add(of_cell, k * CELL_MEANS * of_cell.shape[-1] + at, share, (energy, precision))


@compiled
def propagate(
    received: Array,  # [P, blocks, G, 2, LANES]
    pilots: Array,  # [P, G, K]
    prior: Array,  # [P, blocks, PLANES, LANES], whose last plane is σ
    factors: Array,  # [P, blocks, G, PLANES, LANES]: Z and V, which it updates
    entries: Array,  # [P, blocks, K, PLANES, LANES]: x̂ and v, which become C/D and 1/D
    constants: Constants,
) -> tuple[Array, Array]:
    """Returns means over the subcarriers: for each bin, and for each cell.

    A bin's are |Y|², |Y - Z|², σ, V and the next σ by (34). A cell's are |C|²/D and 1/D.
    """
    (subcarriers, slots, users), blocks = pilots.shape, entries.shape[1]
    forward = np.zeros((-(-slots // TILE), PLANES, users, TILE), np.float32)
    backward = np.zeros((-(-users // TILE), PLANES, slots, TILE), np.float32)
    sums = np.zeros((len(forward) * TILE, PLANES, LANES), np.float32)
    residuals = np.zeros((slots, PLANES, LANES), np.float32)
    products = np.zeros((len(backward) * TILE, PLANES, LANES), np.float32)
    of_bin = np.zeros((BIN_MEANS, blocks * LANES), np.float32)
    of_cell = np.zeros((users, CELL_MEANS, blocks * LANES), np.float32)
    every_user, every_slot, share = np.arange(users), np.arange(slots), 1 / subcarriers
    for p in range(subcarriers):
        pack(pilots[p], 1, forward)
        pack(pilots[p].T, -1, backward)
        for b in range(blocks):
            y, z, x = received[p, b], factors[p, b], entries[p, b]
            multiply(forward, x, every_user, sums, False)
            by_em = update_factors(y, prior[p, b], constants, z, sums, residuals)
            signal, residual, interference = _powers(y, z)
            noise = load_four(prior[p, b], 0, LANES)[3]
            _add(of_bin, b * LANES, share, (signal, residual, noise, interference, by_em))
            multiply(backward, residuals, every_slot, products, False)
            _observe(products, x, of_cell, b * LANES, share)
    return of_bin, of_cell
