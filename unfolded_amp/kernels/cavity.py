"""The twin of `ep.cavity.leave_out`."""

from functools import partial

import numpy as np

from unfolded_amp.kernels.compiler import compiled

Array = np.ndarray
BLOCK = 256  # cells at a time


@partial(compiled, fastmath={"reassoc", "contract"})
def leave_out(
    correlation: Array,  # [P, cells x columns x 2]: the real and imaginary parts of u
    sensitivity: Array,  # [P, cells]
    variance: Array,  # [cells]
    least: float,
    unexplained: Array,  # [P, cells] 1 - q v, which it fills in single precision
    fields: Array,  # [6, cells] and the rest of a `Cavity`
) -> None:
    subcarriers, cells = sensitivity.shape
    parts, sums, energies = correlation.shape[1] // cells, np.empty(7 * BLOCK), np.empty(BLOCK)
    for first in range(0, cells, BLOCK):
        count, v = min(BLOCK, cells - first), variance[first:]
        sums.fill(0)
        for p in range(subcarriers):
            u, own, left = (
                correlation[p, first * parts :],
                sensitivity[p, first:],
                unexplained[p, first:],
            )
            if parts == 2:  # a stride that the compiler knows
                for cell in range(count):
                    energies[cell] = u[2 * cell] ** 2 + u[2 * cell + 1] ** 2
            else:
                for cell in range(count):
                    energy, values = 0.0, u[cell * parts :]
                    for part in range(parts):
                        energy += values[part] ** 2
                    energies[cell] = energy
            for cell in range(count):
                q, energy = own[cell], energies[cell]
                rest = max(1 - q * v[cell], least)
                left[cell], scale = rest, 1 / rest
                sums[cell] += q * scale
                sums[BLOCK + cell] += (q * scale) ** 2
                sums[2 * BLOCK + cell] += energy * scale**2
                sums[3 * BLOCK + cell] += energy
                sums[4 * BLOCK + cell] += q * rest
                sums[5 * BLOCK + cell] += rest
                sums[6 * BLOCK + cell] += q * q
        columns, by_kind = parts // 2, sums.reshape(7, BLOCK)
        for cell in range(count):
            by_kind[3, cell] /= by_kind[6, cell]
            by_kind[4, cell] /= by_kind[6, cell]
            by_kind[5, cell] = 1 - by_kind[5, cell] / subcarriers
        for kind, scale in enumerate((1.0 * columns, 1.0 * columns, 1.0, 1 / columns, 1.0, 1.0)):
            field = fields[kind, first:]
            for cell in range(count):
                field[cell] = scale * by_kind[kind, cell]
