"""The twin of the Gaussian step by bin, in double precision.

Cells lie along the lanes. A Hermitian matrix is packed as G² numbers: the real parts on and below
the diagonal, and their imaginary parts in the mirrored places.
"""

import numpy as np

from unfolded_amp.kernels.compiler import borrowing, compiled
from unfolded_amp.kernels.inverse import (
    MATRICES,
    ROWS,
    add_product,
    entry,
    invert_lanes,
    load,
    put,
)
from unfolded_amp.kernels.simd import doubles, loader, scalar, store

Array = np.ndarray
WIDTH = 2 * MATRICES  # cells of one tile of a product, whose four rows fill eight registers
USERS, DEPTH = 32, 256  # at a time, and terms of a sum at a time: these stay in a near cache
load_tile, ZEROS = loader(WIDTH), np.zeros(WIDTH)


@borrowing
def multiply(
    left: Array,
    across: int,  # its stride by row
    along: int,  # and by term
    rows: int,  # which it rounds up to fours
    right: Array,  # [tiles, terms, WIDTH]
    start: int,  # the first of those terms
    count: int,
    out: Array,  # [tiles, rows, WIDTH]
    add: bool,
) -> None:
    """out = left · right, or += with `add`."""
    for first in range(0, count, DEPTH):
        for tile in range(len(out)):
            terms = (tile * right.shape[1] + start) * WIDTH
            for row in range(0, rows, 4):
                at = (tile * out.shape[1] + row) * WIDTH
                a = b = c = d = load_tile(ZEROS, 0)
                if add or first:
                    a, b = load_tile(out, at), load_tile(out, at + WIDTH)
                    c, d = load_tile(out, at + 2 * WIDTH), load_tile(out, at + 3 * WIDTH)
                for term in range(first, min(first + DEPTH, count)):
                    value = load_tile(right, terms + term * WIDTH)
                    place = row * across + term * along
                    a += scalar(left, place) * value
                    b += scalar(left, place + across) * value
                    c += scalar(left, place + 2 * across) * value
                    d += scalar(left, place + 3 * across) * value
                store(out, at, a)
                store(out, at + WIDTH, b)
                store(out, at + 2 * WIDTH, c)
                store(out, at + 3 * WIDTH, d)


@borrowing
def _outer_products(pilots: Array, users: Array, parts: Array, outer: Array) -> None:
    """Their pilots as `parts` [2, G, USERS], and each one's packed s sᴴ as `outer` [G², USERS]."""
    slots = len(pilots)
    for g in range(slots):
        for index, user in enumerate(users):
            parts[0, g, index], parts[1, g, index] = pilots[g, user].real, pilots[g, user].imag
    for i in range(slots):
        for k in range(0, len(users), MATRICES):
            a, b = load(parts, i * USERS + k), load(parts, (slots + i) * USERS + k)
            for j in range(i + 1):
                c, d = load(parts, j * USERS + k), load(parts, (slots + j) * USERS + k)
                store(outer, (j * slots + i) * USERS + k, b * c - a * d)
                store(outer, (i * slots + j) * USERS + k, a * c + b * d)


@borrowing
def _whiten(
    packed: Array,
    signal: Array,
    floors: Array,
    lane: int,
    room: Array,
    out: tuple[Array, Array],
    sums: Array,
) -> None:
    """For half a tile: turns Σ into Σ⁻¹, with twice its entries off the diagonal.

    `out`, each [2 G, WIDTH], gets w = Σ⁻¹ r and -i w. `sums` [3, WIDTH] gain rᴴ w, |w|² and tr Σ⁻¹.
    """
    lower, slots = room[0], room.shape[2]
    for i in range(slots):
        for j in range(i + 1):
            real = load(packed, (i * slots + j) * WIDTH + lane)
            put(lower, i, j, real, load(packed, (j * slots + i) * WIDTH + lane))
    invert_lanes(lower, room[1], floors[lane:])
    fit, energy = load(sums, lane), load(sums, WIDTH + lane)
    trace = load(sums, 2 * WIDTH + lane)
    for i in range(slots):
        r_re, r_im = load(signal, i * WIDTH + lane), load(signal, (slots + i) * WIDTH + lane)
        diagonal = entry(lower, i, i)[0]
        total = diagonal * r_re, diagonal * r_im
        for j in range(slots):
            r = load(signal, j * WIDTH + lane), load(signal, (slots + j) * WIDTH + lane)
            if j < i:
                real, imag = entry(lower, i, j)
                total = add_product(total, r, (real, 0 - imag))
                store(packed, (i * slots + j) * WIDTH + lane, real + real)
                store(packed, (j * slots + i) * WIDTH + lane, imag + imag)
            elif j > i:
                total = add_product(total, r, entry(lower, j, i))
        store(packed, (i * slots + i) * WIDTH + lane, diagonal)
        for own, (real, imag) in zip(out, (total, (total[1], 0 - total[0]))):  # noqa: B905
            store(own, i * WIDTH + lane, real)
            store(own, (slots + i) * WIDTH + lane, imag)
        fit += r_re * total[0] + r_im * total[1]
        energy += total[0] * total[0] + total[1] * total[1]
        trace += diagonal
    for row, value in enumerate((fit, energy, trace)):
        store(sums, row * WIDTH + lane, value)


@compiled
def solve(
    received: Array,  # [P, G, cells]
    pilots: Array,  # [P, G, K]
    chosen: Array,  # [C] the users that there are
    variance: Array,  # [C, cells]
    diagonal: Array,  # [cells]
    least: float,  # of q
    u: Array,  # [P, rows, cells], of which it fills C
    q: Array,
    row: int,  # the first of those
) -> Array:
    """Returns rᴴ Σ⁻¹ r, |Σ⁻¹ r|² and tr Σ⁻¹ as [3, cells], summed over the subcarriers."""
    subcarriers, slots, cells = received.shape
    tiles, size = -(-cells // WIDTH), -(-slots * slots // 4) * 4
    senders, count = np.empty_like(chosen), 0
    for k in range(len(chosen)):
        senders[count] = k
        for cell in range(cells):
            if variance[k, cell] != 0:
                count += 1
                break
    powers = doubles((-(-count // USERS), tiles, USERS, WIDTH))
    floors, sums = np.ones((tiles, WIDTH)), np.zeros((tiles, 3, WIDTH))
    for cell in range(cells):
        floors[cell // WIDTH, cell % WIDTH] = diagonal[cell]
        for k in range(count):
            powers[k // USERS, cell // WIDTH, k % USERS, cell % WIDTH] = variance[senders[k], cell]
    for k in range(count):
        senders[k] = chosen[senders[k]]
    parts, outer = doubles((2, slots, USERS)), doubles((1, size, USERS))
    packed, signal = doubles((tiles, size, WIDTH)), doubles((2, slots, WIDTH))
    room = doubles((2, slots + ROWS, slots, 2, MATRICES))
    whitened, found = doubles((2, tiles, 2 * slots, WIDTH)), doubles((3, tiles, USERS, WIDTH))

    for p in range(subcarriers):
        packed.fill(0)
        for group in range(len(powers)):
            users = senders[group * USERS : min((group + 1) * USERS, count)]
            _outer_products(pilots[p], users, parts, outer)
            multiply(outer, USERS, 1, size, powers[group], 0, len(users), packed, True)
        for tile in range(tiles):
            for g in range(slots):
                for lane in range(min(WIDTH, cells - tile * WIDTH)):
                    value = received[p, g, tile * WIDTH + lane]
                    signal[0, g, lane], signal[1, g, lane] = value.real, value.imag
            out = whitened[0, tile], whitened[1, tile]
            for lane in range(0, WIDTH, MATRICES):
                _whiten(packed[tile], signal, floors[tile], lane, room, out, sums[tile])
        for first in range(0, len(chosen), USERS):
            users, at = chosen[first : first + USERS], row + first
            _outer_products(pilots[p], users, parts, outer)
            multiply(parts, 1, USERS, len(users), whitened[0], 0, 2 * slots, found[0], False)
            multiply(parts, 1, USERS, len(users), whitened[1], 0, 2 * slots, found[1], False)
            multiply(outer, 1, USERS, len(users), packed, 0, slots * slots, found[2], False)
            _scatter(found, least, u[p, at : at + len(users)], q[p, at : at + len(users)])

    by_cell = np.empty((3, cells))
    for kind in range(3):
        for cell in range(cells):
            by_cell[kind, cell] = sums[cell // WIDTH, kind, cell % WIDTH]
    return by_cell


@borrowing
def _scatter(found: Array, least: float, u: Array, q: Array) -> None:
    for k in range(len(q)):
        for tile in range(found.shape[1]):
            real, imag, forms = found[0, tile, k], found[1, tile, k], found[2, tile, k]
            own_u, own_q = u[k, tile * WIDTH :], q[k, tile * WIDTH :]
            for lane in range(min(WIDTH, len(own_q))):
                own_u[lane], own_q[lane] = complex(real[lane], imag[lane]), max(forms[lane], least)
