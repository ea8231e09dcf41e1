"""Maximum-likelihood user powers from sample covariances, compiled."""

import numpy as np

from unfolded_amp.kernels.compiler import compiled, inlined
from unfolded_amp.kernels.simd import Vector, loader, scalar, store, total

Array = np.ndarray
PAD = 4  # the last axis of each array is a multiple of this, filled up with zeros
load = loader(PAD)


@inlined
def _product(
    matrix: Array, p: int, rows: int, vector: Array, at: int, place: int
) -> tuple[Vector, Vector]:
    """Σ_g conj(matrix[p, g]) vector[g], at PAD columns. The vector begins at that offset."""
    size, step = matrix.shape[3], vector.shape[-1]
    start = 2 * p * matrix.shape[2] * size + place
    first = second = third = fourth = 0 * load(matrix, start)
    for g in range(rows):
        a, b = load(matrix, start + g * size), load(matrix, start + (matrix.shape[2] + g) * size)
        c, d = scalar(vector, at + g), scalar(vector, at + step + g)
        first, second, third, fourth = first + a * c, second + b * d, third + a * d, fourth + b * c
    return first + second, third - fourth


@compiled
def sweep(
    pilots: Array,  # [K, P, 2, G]; each axis of 2 holds the real and the imaginary part
    samples: Array,  # [P, 2, G, R] columns whose outer products add up to the covariance
    inverse: Array,  # [P, 2, G, G] Σ⁻¹, updated in place
    powers: Array,  # [K], updated in place
    order: Array,
) -> float:
    """Minimise Σ_p log det Σ_p + tr(Σ_p⁻¹ sample_p) along each user's power in turn.

    Returns how far Σ moved, relative to itself, so that weak users count as much as strong ones.
    """
    subcarriers, _, slots, size = inverse.shape
    whitened = np.zeros((subcarriers, 2, size))
    expected, observed = np.empty(subcarriers), np.empty(subcarriers)
    moved, zero = 0.0, load(whitened, 0)
    for k in order:
        for p in range(subcarriers):
            own, at, sums = 2 * size * (k * subcarriers + p), 2 * size * p, zero
            for place in range(0, size, PAD):
                real, imag = _product(inverse, p, slots, pilots, own, place)
                store(whitened, at + place, real)
                store(whitened, at + size + place, imag)
                sums += real * load(pilots, own + place) + imag * load(pilots, own + size + place)
            expected[p] = total(sums)
        for p in range(subcarriers):
            sums = zero
            for place in range(0, samples.shape[3], PAD):
                real, imag = _product(samples, p, slots, whitened, 2 * size * p, place)
                sums += real * real + imag * imag
            observed[p] = total(sums)
        if not expected.max() > 0:
            continue
        # Fisher scoring. With one subcarrier its first step is the closed-form minimum.
        step = 0.0
        for _ in range(4):
            slope = curvature = 0.0
            for p in range(subcarriers):
                weight = 1 / max(1 + step * expected[p], 1e-12) ** 2
                slope += weight * (observed[p] - expected[p])
                curvature += weight * expected[p] ** 2
            step = max(slope / curvature, -powers[k])
            if step == 0:
                break
        if step != 0:
            powers[k] += step
            for p in range(subcarriers):
                moved += abs(step) * expected[p] / (1 + max(step, 0) * expected[p])
                scale = step / max(1 + step * expected[p], 1e-12)
                for row in range(slots):
                    a, b = scale * whitened[p, 0, row], scale * whitened[p, 1, row]
                    for place in range(0, size, PAD):
                        c = load(whitened, 2 * size * p + place)
                        d = load(whitened, 2 * size * p + size + place)
                        at = (2 * p * slots + row) * size + place
                        store(inverse, at, load(inverse, at) - a * c - b * d)
                        at += slots * size
                        store(inverse, at, load(inverse, at) - b * c + a * d)
    return moved / (subcarriers * slots)
