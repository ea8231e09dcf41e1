"""Maximum-likelihood user powers from sample covariances, compiled."""

from functools import partial

import numpy as np

from unfolded_amp.kernels.compiler import compiled


@partial(compiled, fastmath={"reassoc", "contract"})
def sweep(
    pilots: np.ndarray,  # [K, P, 2, G]; each axis of 2 holds the real and the imaginary part
    samples: np.ndarray,  # [P, 2, R, G] vectors whose outer products add up to the covariance
    inverse: np.ndarray,  # [P, 2, G, G] Σ⁻¹, updated in place
    powers: np.ndarray,  # [K], updated in place
    order: np.ndarray,
) -> float:
    """Minimise Σ_p log det Σ_p + tr(Σ_p⁻¹ sample_p) along each user's power in turn.

    Returns how far Σ moved, relative to itself, so that weak users count as much as strong ones.
    """
    _, subcarriers, _, slots = pilots.shape
    whitened = np.empty((subcarriers, 2, slots))
    expected, observed = np.empty(subcarriers), np.empty(subcarriers)
    moved = 0.0
    for k in order:
        for p in range(subcarriers):
            expected[p] = observed[p] = 0.0
            for row in range(slots):
                real = imag = 0.0
                for g in range(slots):
                    a, b = inverse[p, 0, row, g], inverse[p, 1, row, g]
                    real += a * pilots[k, p, 0, g] - b * pilots[k, p, 1, g]
                    imag += a * pilots[k, p, 1, g] + b * pilots[k, p, 0, g]
                whitened[p, 0, row], whitened[p, 1, row] = real, imag
                expected[p] += real * pilots[k, p, 0, row] + imag * pilots[k, p, 1, row]
            for row in range(samples.shape[2]):
                real = imag = 0.0
                for g in range(slots):
                    a, b = samples[p, 0, row, g], samples[p, 1, row, g]
                    real += a * whitened[p, 0, g] + b * whitened[p, 1, g]
                    imag += a * whitened[p, 1, g] - b * whitened[p, 0, g]
                observed[p] += real * real + imag * imag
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
                    for g in range(slots):
                        inverse[p, 0, row, g] -= a * whitened[p, 0, g] + b * whitened[p, 1, g]
                    for g in range(slots):
                        inverse[p, 1, row, g] -= b * whitened[p, 0, g] - a * whitened[p, 1, g]
    return moved / (subcarriers * slots)
