"""The neural denoiser's inputs: an observation pooled over the subcarriers, without units."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.amp.em import update_noise
from unfolded_amp.amp.parts import Observation
from unfolded_amp.core.amp_constants import MIN_VARIANCE
from unfolded_amp.networks.elementwise import elementwise
from unfolded_amp.networks.features import ratio, score

CELL_FEATURES, BIN_FEATURES, USER_FEATURES, FRAME_FEATURES = 8, 8, 8, 17
TINY = 1e-10


class Evidence(NamedTuple):
    """A cell is a user's bin, and [S, N] counts the sites and their bins."""

    cells: Tensor  # [B, K, S, N, CELL_FEATURES]
    bins: Tensor  # [B, S, N, BIN_FEATURES]
    users: Tensor  # [B, K, USER_FEATURES]
    frame: Tensor  # [B, FRAME_FEATURES]
    observed: Tensor  # [B, K, S, N] |C|²
    variance: Tensor  # [B, K, S, N] the last layer's τ
    chance: Tensor  # [B, K] and its belief that the user is active
    log_odds: Tensor  # [B, K] the same
    signal: Tensor  # [B, 1, S, N] |Y|²
    inflation: Tensor  # [B, 1, S, N] the factor on D that the residual calls for
    noise_variance: Tensor  # [B, 1, S, 1] by EM


class _Bin(NamedTuple):
    """Means over the subcarriers and the slots."""

    signal: Tensor
    residual: Tensor
    noise: Tensor
    interference: Tensor  # V
    by_em: Tensor  # the noise

    def inflation(self) -> Tensor:
        """AMP's own D can be far too small in a crowded bin, and the residual shows that."""
        return (1 + self.residual / (self.noise + self.interference)) / 2


def gather_evidence(seen: Observation) -> Evidence:
    batch, subcarriers, users, antennas = seen.field.shape
    slots, array, prior = seen.signal_power.shape[2], seen.array, seen.prior
    bins, everyone = antennas // array.sites, users + seen.left_out

    def pooled(values: Tensor) -> Tensor:
        return values.mean(1).unflatten(-1, (array.sites, -1))

    by_slot = seen.signal_power, seen.residual_power, seen.factor_variance
    by_em = update_noise(*by_slot[1:], prior.noise_variance)
    signal, residual, interference = (each.mean(2, keepdim=True) for each in by_slot)
    columns = torch.broadcast_tensors(signal, residual, prior.noise_variance, interference, by_em)
    of_bin = _Bin(*(pooled(torch.cat(columns, 2)) + TINY).split(1, 1))
    chance = prior.sparsity.mean((1, 3)).expand(batch, users)

    (energy,) = _energy(seen.field.real, seen.field.imag, seen.precision)
    precision, inflation = pooled(seen.precision) + TINY, of_bin.inflation()
    observed, variance, resolution = _powers(
        pooled(energy), pooled(prior.variance), precision, inflation
    )
    senders = chance.sum(1, keepdim=True) + 0.5
    level = variance.mean((2, 3))
    typical = level.sum(1, keepdim=True) / senders
    cells, terms = _cell_features(
        observed, variance, resolution, precision, of_bin, typical[..., None, None], subcarriers
    )

    load, total = terms[..., 0].sum(1, keepdim=True) / slots, variance.sum(1, keepdim=True)
    loudness = of_bin.signal.mean(-1, keepdim=True)
    by_bin, logs = _bin_features(load, total, of_bin, loudness, slots * typical[..., None, None])
    sums = terms.sum((2, 3)).unbind(-1)
    by_user, heard, log_odds = _user_features(chance, level, typical, sums, subcarriers, antennas)

    sizes = subcarriers / 6, slots / 14, bins / 32, everyone / slots / 20
    facts = [
        *(math.log(size) for size in sizes),
        1 / subcarriers,
        *(array.calibrated, array.rows > 1, array.polarisations > 1, array.sites > 1),
    ]
    (measured,) = _frame_features(
        (senders[:, 0], (chance * (1 - chance)).sum(1), heard.sum(1), heard.square().sum(1)),
        (*logs.mean((1, 2, 3)).unbind(-1), logs[..., 1].amin(-1).mean((1, 2))),
        (everyone, slots),
    )
    return Evidence(
        cells=cells,
        bins=by_bin[:, 0],
        users=by_user,
        frame=torch.cat([level.new_tensor(facts).expand(batch, -1), measured], -1),
        observed=observed,
        variance=variance,
        chance=chance,
        log_odds=log_odds,
        signal=of_bin.signal,
        inflation=inflation,
        noise_variance=of_bin.by_em.log().mean(-1, keepdim=True).exp(),
    )


@elementwise
def _energy(real: Tensor, imag: Tensor, precision: Tensor) -> tuple[Tensor]:
    return ((real.square() + imag.square()) / precision.clamp_min(MIN_VARIANCE),)


@elementwise
def _powers(
    energy: Tensor, variance: Tensor, precision: Tensor, inflation: Tensor
) -> tuple[Tensor, ...]:
    resolution = inflation / precision
    return energy / precision + TINY * resolution, variance + TINY * resolution, resolution


@elementwise
def _cell_features(
    observed: Tensor,
    variance: Tensor,
    resolution: Tensor,
    precision: Tensor,
    of_bin: _Bin,
    typical: Tensor,
    subcarriers: Any,
) -> tuple[list[Tensor], list[Tensor]]:
    """And the terms of a user's sums."""
    snr, gain = observed / resolution, variance / (variance + resolution)
    excess = observed * precision * (of_bin.noise + of_bin.interference) / of_bin.residual - 1
    features = [
        score(excess * subcarriers.sqrt()),
        (snr + 0.1).log() / 2,
        snr.clamp_max(6) / 2 - 0.5,
        (gain + 1e-3).log() / 3 + 1,
        2 * gain,
        ratio(observed, variance + resolution),
        ratio(observed, of_bin.signal) + 1,
        ratio(observed, typical),
    ]
    log_ratio, sharpness = snr * gain - (variance / resolution).log1p(), 1 / resolution
    return features, [gain, gain * observed, sharpness.square(), log_ratio, (snr - 1) * sharpness]


@elementwise
def _bin_features(
    load: Tensor, total: Tensor, of_bin: _Bin, loudness: Tensor, typical: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """And the terms of the frame's means."""
    signal, residual, noise, interference, _ = of_bin
    features = [
        2 * load.clamp_max(3) - 1,
        ratio(load + 0.01, 1),
        *(ratio(residual, each) for each in (noise + interference, signal, noise)),
        ratio(signal, loudness),
        ratio(residual, typical),
        ratio(total, signal),
    ]
    return features, [(noise / loudness).log(), (residual / noise).log(), load]


@elementwise
def _user_features(
    chance: Tensor,
    level: Tensor,
    typical: Tensor,
    sums: tuple[Tensor, ...],
    subcarriers: Any,
    antennas: Any,
) -> tuple[list[Tensor], Tensor, Tensor]:
    """And the power that is heard of the user, and its log-odds."""
    gain, heard, information, log_ratio, slope = sums
    heard, finest = heard / antennas + TINY**2, information.rsqrt() / subcarriers.sqrt()
    log_odds = chance.clamp(1e-7, 1 - 1e-7).logit()
    features = [
        score(subcarriers * log_ratio),
        score(slope * finest * subcarriers),
        *(ratio(each, typical) for each in (heard, level, finest)),
        ratio(gain + 0.01, 1),
        score(log_odds),
        chance,
    ]
    return features, heard, log_odds


@elementwise
def _frame_features(
    crowd: tuple[Tensor, ...], means: tuple[Tensor, ...], sizes: tuple[Any, ...]
) -> tuple[list[Tensor]]:
    senders, doubt, heard, squares = crowd
    (noise, misfit, load, least), (users, slots) = means, sizes
    features = [
        *(ratio(senders, each) for each in (users / 10, slots)),
        ratio(doubt + 0.03, senders),
        noise / 4 + 1,
        score(misfit),
        score(least),
        ratio(load + 0.01, 0.5),
        ratio(squares + TINY**3, heard.square() / senders + TINY**3),
    ]
    return (features,)
