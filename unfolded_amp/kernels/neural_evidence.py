"""The twin of `amp.neural.evidence`, on rows of bins or of users."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_amp.core.neural_constants import (
    BIN_FEATURES,
    CELL_FEATURES,
    FRAME_FEATURES,
    TINY,
    USER_FEATURES,
)
from unfolded_amp.kernels.amp_steps import clamp
from unfolded_amp.kernels.compiler import borrowing, compiled, inlined, internal
from unfolded_amp.kernels.rows import add, blank, get, mean, put, ratio, score
from unfolded_amp.kernels.simd import LANES, Vector, at_most, load, log, splat, sqrt, store

Array = np.ndarray
GAIN, HEARD, INFORMATION, LOG_RATIO, SLOPE, LEVEL, CHANCE = range(7)  # a user's means over its bins


class Sizes(NamedTuple):
    subcarriers: int
    slots: int
    everyone: int
    antennas: int
    bins: int  # of a site


class Evidence(NamedTuple):
    cells: Array  # [K, CELL_FEATURES, M]
    bins: Array
    users: Array
    frame: Array
    powers: Array  # [K, 4, M]: |C|², the last τ, and two more that the features need
    signal: Array  # [2, M]: |Y|², and the factor on D
    log_odds: Array  # [1, K]
    noise_variance: Array  # [1, S]


@inlined
def _of_bin(means: Array, at: int) -> tuple[Vector, ...]:
    """Its signal, residual, noise, noise and interference together, and inflation."""
    signal, residual = get(means, 0, at) + TINY, get(means, 1, at) + TINY
    noise = get(means, 2, at) + TINY
    expected = noise + get(means, 3, at) + TINY
    return signal, residual, noise, expected, 0.5 + 0.5 * residual / expected


@borrowing
def _powers(of_bin: Array, of_cell: Array, before: Array, powers: Array, terms: Array) -> None:
    """Of one user, with the terms of its means."""
    for at in range(0, len(before), LANES):
        precision = get(of_cell, 1, at) + TINY
        resolution = _of_bin(of_bin, at)[4] / precision
        observed = get(of_cell, 0, at) / precision + TINY * resolution
        variance = load(before, at) + TINY * resolution
        put(powers, at, (observed, variance, resolution, precision))
        sharp, gain = 1 / resolution, variance / (variance + resolution)
        snr = observed * sharp
        log_ratio = snr * gain - log(1 + variance * sharp)
        put(
            terms,
            at,
            (gain, gain * observed, sharp * sharp, log_ratio, (snr - 1) * sharp, variance),
        )


@borrowing
def _cell_features(of_bin: Array, powers: Array, typical: float, sizes: Sizes, out: Array) -> None:
    for at in range(0, out.shape[1], LANES):
        signal, residual, _, expected, _ = _of_bin(of_bin, at)
        observed, variance, resolution = get(powers, 0, at), get(powers, 1, at), get(powers, 2, at)
        snr, gain = observed / resolution, variance / (variance + resolution)
        excess = observed * get(powers, 3, at) * expected / residual - 1
        features = (
            score(excess * math.sqrt(sizes.subcarriers)),
            log(snr + 0.1) * 0.5,
            at_most(snr, 6) * 0.5 - 0.5,
            log(gain + 1e-3) * (1 / 3) + 1,
            2 * gain,
            ratio(observed / (variance + resolution)),
            ratio(observed / signal) + 1,
            ratio(observed * (1 / typical)),
        )
        put(out, at, features)


@internal
def _bin_features(of_bin: Array, totals: Array, typical: float, sizes: Sizes) -> tuple[Array, ...]:
    """And the terms of the means over a site or the frame, and each bin's signal."""
    loudness, count = blank(1, sizes.antennas), sizes.antennas
    for first in range(0, count, sizes.bins):
        loudness[0, first:].fill(mean(of_bin, 0, first, first + sizes.bins) + TINY)
    out, terms, signals = blank(BIN_FEATURES, count), blank(4, count), blank(2, count)
    for at in range(0, count, LANES):
        signal, residual, noise, expected, inflation = _of_bin(of_bin, at)
        taken, loud = get(totals, GAIN, at) / sizes.slots, load(loudness, at)
        features = (
            2 * at_most(taken, 3) - 1,
            ratio(taken + 0.01),
            ratio(residual / expected),
            ratio(residual / signal),
            ratio(residual / noise),
            ratio(signal / loud),
            ratio(residual / (sizes.slots * typical)),
            ratio(get(totals, LEVEL, at) / signal),
        )
        put(out, at, features)
        by_em = get(of_bin, 4, at) + TINY
        put(terms, at, (log(noise / loud), log(residual / noise), taken, log(by_em)))
        put(signals, at, (signal, inflation))
    return out, terms, signals


@internal
def _user_features(means: Array, typical: float, sizes: Sizes) -> tuple[Array, Array]:
    """And their log-odds."""
    out, log_odds = blank(USER_FEATURES, means.shape[1]), blank(1, means.shape[1])
    entries = sizes.subcarriers * sizes.antennas
    for at in range(0, means.shape[1], LANES):
        finest, chance = 1 / sqrt(get(means, INFORMATION, at) * entries), get(means, CHANCE, at)
        bounded = clamp(chance, 1e-7, 1 - 1e-7)
        store(log_odds, at, log(bounded / (1 - bounded)))
        features = (
            score(get(means, LOG_RATIO, at) * entries),
            score(get(means, SLOPE, at) * finest * entries),
            ratio((get(means, HEARD, at) + TINY**2) / typical),
            ratio(get(means, LEVEL, at) / typical),
            ratio(finest / typical),
            ratio(get(means, GAIN, at) * sizes.antennas + 0.01),
            score(load(log_odds, at)),
            chance,
        )
        put(out, at, features)
    return out, log_odds


@internal
def _frame_features(facts: Array, means: Array, users: int, terms: Array, sizes: Sizes) -> Array:
    senders, doubt, heard, squares, least = 0.5, 0.03, 0.0, TINY**3, 0.0
    for k in range(users):
        chance, own = means[CHANCE, k], means[HEARD, k] + TINY**2
        senders, doubt = senders + chance, doubt + chance * (1 - chance)
        heard, squares = heard + own, squares + own * own
    for first in range(0, sizes.antennas, sizes.bins):
        lowest = terms[1, first]
        for at in range(first, first + sizes.bins):
            lowest = min(lowest, terms[1, at])
        least += lowest * sizes.bins / sizes.antennas
    out = blank(FRAME_FEATURES, 1)
    for index in range(len(facts)):
        out[index, 0] = facts[index]
    measured = (
        ratio(splat(10 * senders / sizes.everyone)),
        ratio(splat(senders / sizes.slots)),
        ratio(splat(doubt / senders)),
        splat(mean(terms, 0, 0, sizes.antennas) / 4 + 1),
        score(splat(mean(terms, 1, 0, sizes.antennas))),
        score(splat(least)),
        ratio(splat(2 * (mean(terms, 2, 0, sizes.antennas) + 0.01))),
        ratio(splat(squares / (heard * heard / senders + TINY**3))),
    )
    put(out[len(facts) :], 0, measured)
    return out


@compiled
def gather_evidence(
    of_bin: Array, of_cell: Array, variance: Array, chance: Array, facts: Array, sizes: Sizes
) -> Evidence:
    """From what `propagate` returns, and the last layer's τ [K, M] and beliefs [K]."""
    users, width = variance.shape
    powers = np.empty((users, 4, width), np.float32)
    terms, totals, means = blank(CHANCE, width), blank(CHANCE, width), blank(CHANCE + 1, users)
    senders, levels = 0.5, 0.0
    for k in range(users):
        _powers(of_bin, of_cell[k], variance[k], powers[k], terms)
        add(totals, terms)
        for index in range(CHANCE):
            means[index, k] = mean(terms, index, 0, sizes.antennas)
        means[CHANCE, k] = chance[k]
        senders, levels = senders + chance[k], levels + means[LEVEL, k]

    cells, typical = np.empty((users, CELL_FEATURES, width), np.float32), levels / senders
    for k in range(users):
        _cell_features(of_bin, powers[k], typical, sizes, cells[k])
    bins, terms, signal = _bin_features(of_bin, totals, typical, sizes)
    by_user, log_odds = _user_features(means, typical, sizes)
    frame = _frame_features(facts, means, users, terms, sizes)
    noise = blank(1, sizes.antennas // sizes.bins)
    for site in range(sizes.antennas // sizes.bins):
        noise[0, site] = math.exp(mean(terms, 3, site * sizes.bins, (site + 1) * sizes.bins))
    return Evidence(cells, bins, by_user, frame, powers, signal, log_odds, noise)
