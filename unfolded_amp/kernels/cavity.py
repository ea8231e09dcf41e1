"""The twin of `ep.cavity.leave_out`."""

from functools import partial

import numpy as np

from unfolded_amp.kernels.compiler import compiled
from unfolded_amp.kernels.simd import LANES, aligned, load, store

Array = np.ndarray
BLOCK = 256  # cells at a time
SUMS = 8


@partial(compiled, fastmath={"reassoc", "contract"})
def leave_out(
    correlation: Array,  # [P, cells x columns x 2]: the real and imaginary parts of u
    sensitivity: Array,  # [P, cells]
    variance: Array,  # [cells]
    least: float,
    unexplained: Array,  # [P, cells] 1 - q v, which it fills in single precision
    fields: Array,  # [7, cells] and the rest of a `Cavity`
) -> None:
    subcarriers, cells = sensitivity.shape
    parts = correlation.shape[1] // cells
    room = aligned((3 + SUMS) * BLOCK, np.float32).reshape(-1, BLOCK)
    qs, rests, energies, sums = room[0], room[1], room[2], room[3:]
    for first in range(0, cells, BLOCK):
        count, v = min(BLOCK, cells - first), variance[first:]
        sums.fill(0)
        for p in range(subcarriers):
            u, own = correlation[p, first * parts :], sensitivity[p, first:]
            left = unexplained[p, first:]
            for cell in range(count):
                qs[cell] = own[cell]
                left[cell] = rests[cell] = max(1 - own[cell] * v[cell], least)
            if parts == 2:  # a stride that the compiler knows
                for cell in range(count):
                    energies[cell] = u[2 * cell] ** 2 + u[2 * cell + 1] ** 2
            else:
                for cell in range(count):
                    total, values = 0.0, u[cell * parts :]
                    for part in range(parts):
                        total += values[part] ** 2
                    energies[cell] = total
            for at in range(0, count, LANES):
                q, rest, energy = load(qs, at), load(rests, at), load(energies, at)
                scale = 1 / rest
                precision = q * scale
                terms = precision, precision * precision, energy * scale * scale
                for kind, term in enumerate(terms + (energy, q * rest, rest, q, q * q)):  # noqa: RUF005
                    store(sums, kind * BLOCK + at, load(sums, kind * BLOCK + at) + term)
        columns = parts // 2
        for at in range(0, count, LANES):
            curvature = load(sums, 7 * BLOCK + at)
            store(sums, at, columns * load(sums, at))
            store(sums, BLOCK + at, columns * load(sums, BLOCK + at))
            store(sums, 3 * BLOCK + at, load(sums, 3 * BLOCK + at) / (columns * curvature))
            store(sums, 4 * BLOCK + at, load(sums, 4 * BLOCK + at) / curvature)
            store(sums, 5 * BLOCK + at, 1 - load(sums, 5 * BLOCK + at) / subcarriers)
            store(sums, 6 * BLOCK + at, load(sums, 6 * BLOCK + at) / subcarriers)
        for kind in range(len(fields)):
            field, found = fields[kind, first:], sums[kind]
            for cell in range(count):
                field[cell] = found[cell]
