"""One sweep of a Gibbs sampler over the users' powers, compiled."""

import numpy as np

from unfolded_amp.kernels.compiler import compiled

Array = np.ndarray


@compiled
def sweep(
    pilots: Array,  # [K, P, G]
    samples: Array,  # [P, R, G] rows whose outer products add up to those of the M antennas
    inverse: Array,  # [P, G, G] Σ⁻¹, updated in place
    places: Array,  # [K] each user's among the levels, updated in place
    levels: Array,  # the powers that a user may have; the first is zero
    log_prior: Array,  # of each level
    antennas: int,
    uniform: Array,  # [K] in [0, 1)
) -> Array:
    """Draws each user's level given the others'. Returns the chances [K] that it was zero."""
    users, subcarriers, slots = pilots.shape
    whitened, silent = np.empty((subcarriers, slots), np.complex128), np.empty(users)
    q, weights = np.empty(subcarriers), np.empty(len(levels))
    for k in range(users):
        # The three sums of `cavity.Likelihood`, with the user's own power left out.
        precision = information = energy = 1e-100
        for p in range(subcarriers):
            q[p] = gathered = 0.0
            for g in range(slots):
                total = 0j
                for h in range(slots):
                    total += inverse[p, g, h] * pilots[k, p, h]
                whitened[p, g] = total
                q[p] += (total * pilots[k, p, g].conjugate()).real
            for row in samples[p]:
                total = 0j
                for g in range(slots):
                    total += row[g] * whitened[p, g].conjugate()
                gathered += total.real**2 + total.imag**2
            left = max(1 - levels[places[k]] * q[p], 1e-12)
            precision += antennas * q[p] / left
            information += antennas * (q[p] / left) ** 2
            energy += gathered / left**2
        for j, level in enumerate(levels):
            gain = level * information / precision
            ratio = energy / precision * gain / (1 + gain) - np.log1p(gain)
            weights[j] = log_prior[j] + precision**2 / information * ratio
        chances = np.exp(weights - weights.max()).cumsum()
        silent[k] = chances[0] / chances[-1]
        place = (chances < uniform[k] * chances[-1]).sum()
        step = levels[place] - levels[places[k]]
        if step != 0:
            places[k] = place
            for p in range(subcarriers):
                scale = step / max(1 + step * q[p], 1e-12)
                for g in range(slots):
                    for h in range(slots):
                        inverse[p, g, h] -= scale * whitened[p, g] * whitened[p, h].conjugate()
    return silent
