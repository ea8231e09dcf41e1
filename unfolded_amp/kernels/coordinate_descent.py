"""Maximum-likelihood user powers from sample covariances, compiled."""

import numpy as np

from unfolded_amp.kernels.compiler import compiled


@compiled
def sweep(
    pilots: np.ndarray,  # [P, K, G]
    sample: np.ndarray,  # [P, G, G]
    inverse: np.ndarray,  # [P, G, G] Σ⁻¹, updated in place
    powers: np.ndarray,  # [K], updated in place
    order: np.ndarray,
) -> None:
    """Minimise Σ_p log det Σ_p + tr(Σ_p⁻¹ sample_p) along each user's power in turn."""
    subcarriers, _, slots = pilots.shape
    whitened = np.empty((subcarriers, slots), np.complex128)
    expected, observed = np.empty(subcarriers), np.empty(subcarriers)
    for k in order:
        for p in range(subcarriers):
            whitened[p] = inverse[p] @ pilots[p, k]
            expected[p] = np.vdot(pilots[p, k], whitened[p]).real
            observed[p] = np.vdot(whitened[p], sample[p] @ whitened[p]).real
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
        if step != 0:
            powers[k] += step
            for p in range(subcarriers):
                scale = step / max(1 + step * expected[p], 1e-12)
                for row in range(slots):
                    factor = scale * whitened[p, row]
                    for column in range(slots):
                        inverse[p, row, column] -= factor * np.conj(whitened[p, column])
