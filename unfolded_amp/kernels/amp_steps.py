"""The element-wise steps of the kernel. A *block* is LANES antennas of one subcarrier.

The steps on the users' side take the rows of a chunk of users in one block, and rewrite them in
place: from the sums of (19) and (20), to the slab's posterior, to the operand of (21) and (22).
Each is a loop of its own, since a processor overlaps short passes better than long ones.
Antennas past the last are padding, with a `mask` of zero.
"""

import math

import numpy as np

from unfolded_amp.core.amp_constants import (
    MAX_LOG_ODDS,
    MAX_SPARSITY,
    MIN_SPARSITY,
    MIN_VARIANCE,
    Constants,
)
from unfolded_amp.kernels.compiler import borrowing, inlined
from unfolded_amp.kernels.products import ROW, load_four, load_product, store_four, store_operand
from unfolded_amp.kernels.simd import (
    LANES,
    Vector,
    any_above,
    at_least,
    at_most,
    exp,
    lanes_after,
    lanes_before,
    load,
    log,
    scalar,
    splat,
    sqrt,
    store,
    total,
)

Array = np.ndarray
NEGLIGIBLE_BELIEF = 1e-11
MIN_ODDS = math.exp(-MAX_LOG_ODDS)
CERTAIN_LOG_ODDS = 20.0  # a belief of 1 in single precision
MAX_EXPONENT = 86.0  # saturates a belief whatever its γ, and is within the range of `exp`


@inlined
def clamp(value: Vector, low: float, high: float) -> Vector:
    return at_most(at_least(value, low), high)


@inlined
def _bounded(sparsity: Vector) -> Vector:
    return clamp(sparsity, MIN_SPARSITY, MAX_SPARSITY)


@borrowing
def update_factors(
    received: Array, prior: Array, constants: Constants, factors: Array, sums: Array, out: Array
) -> Vector:
    """(21), (22) and the damping. Writes what (19) and (20) sum to `out`, and returns (34)."""
    slots, noise = len(factors), load_four(prior, 0, LANES)[3]
    next_noise = splat(0)
    for g in range(slots):
        y_re, y_im = load(received, 2 * g * LANES), load(received, (2 * g + 1) * LANES)
        _, old_re, old_im, old_variance = load_four(factors, g * ROW, LANES)
        z_re, z_im, variance = load_product(sums, g)
        variance += constants.variance_damping * (old_variance - variance)
        onsager = constants.onsager_scale * variance / (noise + old_variance)
        z_re -= onsager * (y_re - old_re)
        z_im -= onsager * (y_im - old_im)
        z_re += constants.mean_damping * (old_re - z_re)
        z_im += constants.mean_damping * (old_im - z_im)
        store_operand(factors, g, z_re, z_im, variance)

        weight = 1 / (noise + variance)
        r_re, r_im = y_re - z_re, y_im - z_im
        scaled = weight * constants.precision_scale
        store_operand(out, g, r_re * scaled, r_im * scaled, scaled)
        share = noise * weight
        next_noise += share * (share * (r_re * r_re + r_im * r_im) + variance)
    return at_least(next_noise * (constants.noise_scale / slots), MIN_VARIANCE)


@borrowing
def weigh_slab(rows: Array, entries: Array, prior: Array, constants: Constants) -> None:
    """Leaves A of (24), its `shrinkage` B/τ, and `fit`, where (26) is fit + log(shrinkage)."""
    mean_re, mean_im, slab, _ = load_four(prior, 0, LANES)
    slab *= constants.slab_scale
    mean_power = mean_re * mean_re + mean_im * mean_im
    for k in range(len(rows)):
        field_re, field_im, precision = load_product(rows, k)
        field_re += load(entries, 2 * k * LANES) * precision
        field_im += load(entries, (2 * k + 1) * LANES) * precision
        shrinkage = 1 / (1 + slab * precision)
        a_re, a_im = slab * field_re + mean_re, slab * field_im + mean_im
        fit = field_re * (a_re + mean_re) + field_im * (a_im + mean_im) - precision * mean_power
        posterior = a_re * shrinkage, a_im * shrinkage, shrinkage, fit * shrinkage
        store_four(rows, k * ROW, LANES, posterior)


@borrowing
def pool(rows: Array, weight: Vector, offsets: Array) -> None:
    """Add the weighted log-likelihood ratios to each user's offset."""
    for k in range(len(rows)):
        _, _, shrinkage, fit = load_four(rows, k * ROW, LANES)
        offsets[k] += total(weight * (fit + log(shrinkage)))


@borrowing
def believe(
    rows: Array, sparsity: Array, offsets: Array, constants: Constants, mask: Vector, out: Array
) -> None:
    """(25): first the factor on each entry's prior odds, then its belief."""
    for k in range(len(rows)):
        _, _, shrinkage, fit = load_four(rows, k * ROW, LANES)
        odds = constants.llr_scale * fit + scalar(offsets, k)
        if constants.llr_scale == 0.5 and constants.belief_slope == 1:  # the paper's need no log
            factor = sqrt(shrinkage) * exp(clamp(odds, -MAX_EXPONENT, MAX_EXPONENT))
        else:
            prior = log(load(sparsity, k * LANES) / (1 - load(sparsity, k * LANES)))
            odds += constants.llr_scale * log(shrinkage) + constants.belief_slope * prior
            factor = exp(clamp(odds, -MAX_LOG_ODDS, CERTAIN_LOG_ODDS) - prior)
        store(out, k * LANES, factor)
    for at in range(0, len(rows) * LANES, LANES):
        absent = 1 - load(sparsity, at)
        present = at_least(load(sparsity, at) * load(out, at), absent * MIN_ODDS)
        store(out, at, mask * present / (present + absent))


@borrowing
def add_moments(
    rows: Array, beliefs: Array, prior: Array, constants: Constants, moments: Array
) -> None:
    """What (31) and (33) sum: about the old mean, which is near the new, so that little cancels."""
    mean_re, mean_im, slab, _ = load_four(prior, 0, LANES)
    slab *= constants.slab_scale
    weight, sum_re, sum_im, spread = load_four(moments, 0, LANES)
    for k in range(len(rows)):
        a_re, a_im, shrinkage, _ = load_four(rows, k * ROW, LANES)
        belief, off_re, off_im = load(beliefs, k * LANES), a_re - mean_re, a_im - mean_im
        weight += belief
        sum_re += belief * a_re
        sum_im += belief * a_im
        spread += belief * (slab * shrinkage + off_re * off_re + off_im * off_im)
    store_four(moments, 0, LANES, (weight, sum_re, sum_im, spread))


@borrowing
def update_entries(
    rows: Array, beliefs: Array, prior: Array, constants: Constants, entries: Array, used: Array
) -> tuple[int, float, float]:
    """(27) and (28). Returns how many rows are `used`, and the energies of x̂ and of its change.

    The other rows add less than a rounding error to Z and V. They are still denoised, so they
    can come back.
    """
    slab = constants.slab_scale * load_four(prior, 0, LANES)[2]
    count, energy, change = 0, splat(0), splat(0)
    for k in range(len(rows)):
        a_re, a_im, shrinkage, _ = load_four(rows, k * ROW, LANES)
        belief, at = load(beliefs, k * LANES), 2 * k * LANES
        x_re, x_im = belief * a_re, belief * a_im
        overlap = x_re * a_re + x_im * a_im
        store_operand(rows, k, x_re, x_im, belief * slab * shrinkage + (1 - belief) * overlap)
        used[count] = k
        count += any_above(belief, NEGLIGIBLE_BELIEF)
        step_re, step_im = x_re - load(entries, at), x_im - load(entries, at + LANES)
        store(entries, at, x_re)
        store(entries, at + LANES, x_im)
        energy += belief * overlap
        change += step_re * step_re + step_im * step_im
    return count, total(energy), total(change)


@borrowing
def update_slab(moments: Array, prior: Array) -> None:
    """(31) and (33)."""
    mean_re, mean_im, _, noise = load_four(prior, 0, LANES)
    weight, sum_re, sum_im, spread = load_four(moments, 0, LANES)
    share = 1 / (weight + MIN_VARIANCE)
    new_re, new_im = sum_re * share, sum_im * share
    # Σπ|A - new|² = Σπ|A - old|² + 2 Re((old - new)* Σπ(A - old)) + |old - new|² Σπ
    back_re, back_im = mean_re - new_re, mean_im - new_im
    spread += back_re * (2 * (sum_re - weight * mean_re) + weight * back_re)
    spread += back_im * (2 * (sum_im - weight * mean_im) + weight * back_im)
    store_four(prior, 0, LANES, (new_re, new_im, at_least(spread * share, MIN_VARIANCE), noise))


@borrowing
def add_votes(beliefs: Array, users: int, votes: Array) -> None:
    """Sums beliefs [P + 2, blocks + 2, users, LANES], with a border of zeros, to [P, users]."""
    for p in range(beliefs.shape[0] - 2):
        own, step = beliefs[p + 1], beliefs.shape[2] * LANES
        for k in range(users):
            lanes = load(own, step + k * LANES)
            for b in range(2, beliefs.shape[1] - 1):
                lanes += load(own, b * step + k * LANES)
            votes[p, k] = total(lanes)


@borrowing
def refine_users(votes: Array, share: float, sparsity: Array) -> None:
    """(38), from those sums for each chunk."""
    for chunk in range(len(votes)):
        for k in range(votes.shape[2]):
            beliefs = 0.0
            for p in range(votes.shape[1]):
                beliefs += votes[chunk, p, k]
            store(sparsity[chunk], k * LANES, _bounded(splat(share * beliefs)))


@borrowing
def refine_entries(beliefs: Array, users: int, shares: Array, sparsity: Array) -> None:
    """(42), from beliefs as `add_votes` takes them."""
    blocks = beliefs.shape[1] - 2
    for p in range(beliefs.shape[0] - 2):
        for b in range(blocks):
            left, own, right = beliefs[p + 1, b], beliefs[p + 1, b + 1], beliefs[p + 1, b + 2]
            below, above = beliefs[p, b + 1], beliefs[p + 2, b + 1]
            share, out = load(shares[p * blocks + b], 0), sparsity[p * blocks + b]
            for at in range(0, users * LANES, LANES):
                middle = load(own, at)
                bins = lanes_before(load(left, at), middle) + lanes_after(middle, load(right, at))
                store(out, at, _bounded(share * (bins + load(below, at) + load(above, at))))
