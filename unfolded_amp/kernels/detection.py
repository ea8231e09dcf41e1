"""MMSE detection of the users that share each channel use, from their channels' Gram matrix."""

import numpy as np

from unfolded_amp.kernels.compiler import compiled

Array = np.ndarray


def _condition(
    gram: Array, starts: Array, users: Array, matched: Array, shift: Array, variance: Array
) -> tuple[Array, Array]:
    """u = hᴴ Σ⁻¹ r and q = hᴴ Σ⁻¹ h of each symbol, where Σ = I + Σ variance h hᴴ.

    The symbols of use t are those from `starts[t]` to `starts[t + 1]`, and its Gram matrix is
    `gram[t % P]`. `matched` is hᴴ r, before the symbols' `shift` is added to r.
    """
    u, q, most = matched.copy(), np.empty(len(users)), np.diff(starts).max()
    real, imag = np.empty((most, most)), np.empty((most, most))  # the rows of a Cholesky factor
    for use in range(len(starts) - 1):
        first, count, whole = starts[use], starts[use + 1] - starts[use], gram[use % len(gram)]
        own, rank = users[first : first + count], 0
        for k in range(count):
            q[first + k] = whole[own[k], own[k]].real
        for j in range(count):
            if shift[first + j] != 0:
                for k in range(count):
                    u[first + k] += whole[own[j], own[k]].conjugate() * shift[first + j]
        for j in range(count):
            if variance[first + j] == 0:
                continue
            x, y = real[rank], imag[rank]
            for k in range(count):
                x[k], y[k] = whole[own[j], own[k]].real, whole[own[j], own[k]].imag
            for i in range(rank):
                a, b, c, d = real[i, j], imag[i, j], real[i], imag[i]
                for k in range(count):
                    x[k] -= a * c[k] + b * d[k]
                    y[k] -= a * d[k] - b * c[k]
            scale = (1 / variance[first + j] + max(x[j], 0)) ** -0.5
            heard, rank = u[first + j] * scale, rank + 1
            for k in range(count):
                x[k], y[k] = x[k] * scale, y[k] * scale
                q[first + k] -= x[k] * x[k] + y[k] * y[k]
                u[first + k] -= complex(x[k], -y[k]) * heard
    return u, q


condition = compiled(_condition, fastmath=True)
