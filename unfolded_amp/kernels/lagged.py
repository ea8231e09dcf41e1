"""The twin of the Gaussian step over one band's delays, in double precision.

Cells lie along the lanes. Σ⁻¹ is kept as a list of entries, sorted by their lag, and Σ⁻¹ r follows
as if it were one more column, whose pilots are all 1.
"""

from typing import NamedTuple

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, compiled
from unfolded_amp.kernels.gaussian import multiply
from unfolded_amp.kernels.inverse import (
    ENTRY,
    MATRICES,
    ROWS,
    add_product,
    entry,
    invert_lanes,
    load,
    put,
)
from unfolded_amp.kernels.simd import doubles, store

Array = np.ndarray
PIECE = 128  # entries at most, whose users' products stay in a near cache


class Entries(NamedTuple):
    rows: Array
    columns: Array
    pieces: Array  # [pieces, 3]: the lag, the first entry, and the count of a run of entries


def pieces(lags: Array, first: int) -> Array:
    """For the entries from `first` on, which have those rising lags."""
    runs = zip(*np.unique(lags, return_index=True, return_counts=True), strict=True)
    return np.array(
        [
            (lag, first + start + done, min(PIECE, count - done))
            for lag, start, count in runs
            for done in range(0, count, PIECE)
        ]
    )


@borrowing
def _outer_products(pilots: Array, left: Array, right: Array, count: int, outer: Array) -> None:
    """s[left] s*[right] as [count, 2, K], from the pilots' parts [size + 1, 2, K]."""
    users = pilots.shape[2]
    for index in range(count):
        i, j, to = 2 * users * left[index], 2 * users * right[index], 2 * users * index
        for k in range(0, users, MATRICES):
            a, b = load(pilots, i + k), load(pilots, i + users + k)
            c, d = load(pilots, j + k), load(pilots, j + users + k)
            store(outer, to + k, a * c + b * d)
            store(outer, to + users + k, b * c - a * d)


@compiled
def covariance(pilots: Array, entries: Entries, spectrum: Array, out: Array) -> None:
    """Σ's entries [tiles, entries, 2, MATRICES], from the variances' DFT [K, cells, lags]."""
    (users, cells, _), padded, tiles = spectrum.shape, pilots.shape[2], len(out)
    outer = doubles((PIECE + 1, 2, padded))
    powers, found = doubles((tiles, users, ENTRY)), doubles((tiles, 2 * PIECE, ENTRY))
    loaded = -1
    for piece in range(len(entries.pieces)):
        lag, first, count = entries.pieces[piece]
        for k in range(users if lag != loaded else 0):
            for cell in range(cells):
                value, own = spectrum[k, cell, lag], powers[cell // MATRICES, k]
                own[cell % MATRICES], own[MATRICES + cell % MATRICES] = value.real, value.imag
        loaded = lag
        _outer_products(pilots, entries.rows[first:], entries.columns[first:], count, outer)
        multiply(outer, padded, 1, 2 * count, powers, 0, users, found, False)
        for tile in range(tiles):
            for index in range(count):
                at = (tile * PIECE + index) * 2 * ENTRY
                real = load(found, at) - load(found, at + ENTRY + MATRICES)
                imag = load(found, at + MATRICES) + load(found, at + ENTRY)
                put(out, tile, first + index, real, imag)


@compiled
def whiten(entries: Entries, signal: Array, floors: Array, values: Array) -> None:
    """Σ's `values` become those of Σ⁻¹, and then Σ⁻¹ r, for r [tiles, size, 2, MATRICES]."""
    size = signal.shape[1]
    shape, count = (size + ROWS, size, 2, MATRICES), values.shape[1] - size
    lower, upper = doubles(shape), doubles(shape)
    for tile in range(len(values)):
        for index in range(count):
            real, imag = entry(values, tile, index)
            put(lower, entries.rows[index], entries.columns[index], real, imag)
        invert_lanes(lower, upper, floors[tile])
        for i in range(size):
            real, r = entry(lower, i, i)[0], entry(signal, tile, i)
            put(lower, i, i, real, 0 * real)
            total = real * r[0], real * r[1]
            for j in range(i):
                real, imag = entry(lower, i, j)
                total = add_product(total, entry(signal, tile, j), (real, 0 - imag))
                earlier = add_product(entry(values, tile, count + j), r, (real, imag))
                put(values, tile, count + j, earlier[0], earlier[1])
            put(values, tile, count + i, total[0], total[1])
        for index in range(count):
            i, j = entries.rows[index], entries.columns[index]
            real, imag = entry(lower, max(i, j), min(i, j))
            put(values, tile, index, real, imag if i >= j else 0 - imag)


@compiled
def correlate(pilots: Array, entries: Entries, values: Array, out: Array) -> None:
    """Σ s*[row] value s[column] for each lag, into the zeros [K, cells, lags]."""
    (users, cells, _), padded, tiles = out.shape, pilots.shape[2], len(values)
    outer, found = doubles((PIECE, 2, padded)), doubles((tiles, 2 * padded, ENTRY))
    right, pieces = values.reshape(tiles, values.shape[1], ENTRY), entries.pieces
    for piece in range(len(pieces)):
        lag, first, count = pieces[piece]
        _outer_products(pilots, entries.columns[first:], entries.rows[first:], count, outer)
        begun = piece > 0 and pieces[piece - 1, 0] == lag
        multiply(outer, 1, 2 * padded, 2 * padded, right, first, count, found, begun)
        if piece + 1 < len(pieces) and pieces[piece + 1, 0] == lag:
            continue
        for k in range(users):
            for tile in range(tiles):
                by_real, by_imag = found[tile, k], found[tile, padded + k]
                for lane in range(min(MATRICES, cells - tile * MATRICES)):
                    real = by_real[lane] - by_imag[MATRICES + lane]
                    imag = by_real[MATRICES + lane] + by_imag[lane]
                    out[k, tile * MATRICES + lane, lag] = complex(real, imag)
