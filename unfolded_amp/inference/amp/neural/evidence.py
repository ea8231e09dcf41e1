"""The neural denoiser's inputs: an observation pooled over the subcarriers, without units."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.core.neural_constants import TINY
from unfolded_amp.inference.amp.em import update_noise
from unfolded_amp.inference.amp.parts import Observation
from unfolded_amp.inference.amp.state import of_present
from unfolded_amp.inference.networks.features import ratio, score
from unfolded_amp.numerics.signals import power


class Evidence(NamedTuple):
    """A cell is a user's bin, and [S, N] counts the sites and their bins."""

    cells: Tensor  # [B, K, S, N, CELL_FEATURES]
    bins: Tensor  # [B, S, N, BIN_FEATURES]
    users: Tensor  # [B, K, USER_FEATURES]
    frame: Tensor  # [B, FRAME_FEATURES]
    observed: Tensor  # [B, K, S, N] |C|²
    variance: Tensor  # [B, K, S, N] the last layer's τ
    chance: Tensor  # [B, K] and its belief that the user is active
    signal: Tensor  # [B, 1, S, N] |Y|²
    inflation: Tensor  # [B, 1, S, N] the factor on D that the residual calls for
    noise_variance: Tensor  # [B, 1, S, 1] by EM


def facts(
    array: AntennaArray, subcarriers: int, slots: int, users: int, antennas: int
) -> list[float]:
    """The frame's features that no layer changes."""
    sizes = subcarriers / 6, slots / 14, antennas / array.sites / 32, users / slots / 20
    kinds = array.calibrated, array.rows > 1, array.polarisations > 1, array.sites > 1
    return [*map(math.log, sizes), 1 / subcarriers, *map(float, kinds)]


def gather_evidence(seen: Observation) -> Evidence:
    batch, subcarriers, users, antennas = seen.field.shape
    slots, array, prior = seen.signal_power.shape[2], seen.array, seen.prior

    def pooled(values: Tensor) -> Tensor:
        return values.mean(1).unflatten(-1, (array.sites, -1))

    def by_bin(values: Tensor) -> Tensor:
        return pooled(values.mean(2, keepdim=True)) + TINY

    own_users = partial(of_present, present=seen.present, axis=1)
    signal, residual = by_bin(seen.signal_power), by_bin(seen.residual_power)
    noise = by_bin(prior.noise_variance)
    believed = noise + by_bin(seen.factor_variance)
    # AMP's own D can be far too small in a crowded bin, and the residual shows that.
    inflation = (1 + residual / believed) / 2
    precision = pooled(seen.precision) + TINY
    resolution = inflation / precision
    observed = pooled(power(seen.field) * seen.variance) / precision + TINY * resolution
    variance = pooled(prior.variance).expand_as(observed) + TINY * resolution
    chance = own_users(prior.sparsity.expand(batch, -1, users, -1).mean((1, 3)))

    snr, gain = observed / resolution, variance / (variance + resolution)
    active = chance.sum(1, keepdim=True) + 0.5
    level = variance.mean((2, 3))
    typical = own_users(level).sum(1, keepdim=True) / active
    excess = score((observed * precision * believed / residual - 1) * subcarriers**0.5)
    cells = [
        excess,
        (snr + 0.1).log() / 2,
        snr.clamp_max(6) / 2 - 0.5,
        (gain + 1e-3).log() / 3 + 1,
        2 * gain,
        ratio(observed, variance + resolution),
        ratio(observed, signal) + 1,
        ratio(observed, typical[..., None, None]),
    ]

    load = own_users(gain).sum(1, keepdim=True) / slots
    bins = [
        2 * load.clamp_max(3) - 1,
        ratio(load + 0.01, 1),
        ratio(residual, believed),
        ratio(residual, signal),
        ratio(residual, noise),
        ratio(signal, signal.mean(-1, keepdim=True)),
        ratio(residual, (slots * typical)[..., None, None]),
        ratio(own_users(variance).sum(1, keepdim=True), signal),
    ]

    heard = (gain * observed).mean((2, 3)) + TINY**2
    finest = resolution.pow(-2).sum((2, 3)).rsqrt() / subcarriers**0.5
    own = [
        score(subcarriers * (snr * gain - (variance / resolution).log1p()).sum((2, 3))),
        score((((snr - 1) / resolution).sum((2, 3))) * finest * subcarriers),
        ratio(heard, typical),
        ratio(level, typical),
        ratio(finest, typical),
        ratio(gain.sum((2, 3)) + 0.01, 1),
        score(chance.clamp(1e-7, 1 - 1e-7).logit()),
        chance,
    ]

    everyone = users + seen.left_out
    known = snr.new_tensor(facts(array, subcarriers, slots, everyone, antennas))
    relative = (residual / noise).log()
    heard = own_users(heard)
    measured = [
        *(ratio(active[:, 0], each) for each in (everyone / 10, slots)),
        ratio((chance * (1 - chance)).sum(1) + 0.03, active[:, 0]),
        (noise / signal.mean(-1, keepdim=True)).log().mean((1, 2, 3)) / 4 + 1,
        score(relative.mean((1, 2, 3))),
        score(relative.amin(-1).mean((1, 2))),
        ratio(load.mean((1, 2, 3)) + 0.01, 0.5),
        ratio(heard.square().sum(1) + TINY**3, heard.sum(1).square() / active[:, 0] + TINY**3),
    ]
    by_em = by_bin(update_noise(seen.residual_power, seen.factor_variance, prior.noise_variance))
    return Evidence(
        cells=torch.stack(cells, -1),
        bins=torch.stack(bins, -1)[:, 0],
        users=torch.stack(own, -1),
        frame=torch.cat([known.expand(batch, -1), torch.stack(measured, -1)], -1),
        observed=observed,
        variance=variance,
        chance=chance,
        signal=signal,
        inflation=inflation,
        noise_variance=by_em.log().mean(-1, keepdim=True).exp(),
    )
