"""A known channel as a few paths on a grid of delays."""

import torch
from torch import Tensor

from unfolded_amp.inference.delays import Band, Delays
from unfolded_amp.inference.products import PASSING_ENTRIES
from unfolded_amp.numerics.signals import power

# Reweighting by the amplitudes leads towards their least sum, and by the powers, to fewer paths.
EXPONENTS = (0.5,) * 6 + (0.75,) * 4 + (1.0,) * 6
SLACK = 1e-9  # of a bin's power, that the paths may leave unexplained


def path_powers(channel: Tensor, delays: Delays) -> Tensor:
    """[K, M, D] of a sparse set of atoms that add up to the channel [P, K, M] in every band."""
    bins = channel.flatten(1).T
    level = power(bins).mean(-1, keepdim=True)
    filled = level[:, 0] > SLACK * level.view(channel.shape[1:]).amax(1).repeat_interleave(
        channel.shape[2]
    )
    step = max(PASSING_ENTRIES // max(len(band.offsets) for band in delays.bands) ** 2, 1)
    shapes = [_unit_powers(some, delays) for some in (bins / level.sqrt())[filled].split(step)]
    powers = level.new_zeros(len(bins), delays.size)
    powers[filled] = torch.cat(shapes) * level[filled]
    return powers.unflatten(0, channel.shape[1:])


def _unit_powers(bins: Tensor, delays: Delays) -> Tensor:
    """By FOCUSS (Gorodnitsky and Rao, 1997): least-norm fits, each weighted by the one before."""
    powers = bins.real.new_full((len(bins), delays.size), 1 / delays.size)
    for exponent in EXPONENTS if len(bins) else ():
        weights = powers**exponent
        weights = weights / weights.sum(-1, keepdim=True)
        fits = [_fit(bins[:, band.positions], weights, delays, band) for band in delays.bands]
        powers = power(torch.stack(fits)).mean(0)
    return powers / powers.sum(-1, keepdim=True)  # atoms that share a path add up coherently


def _fit(values: Tensor, weights: Tensor, delays: Delays, band: Band) -> Tensor:
    lags = (band.offsets[:, None] - band.offsets) % delays.size
    covariance = torch.fft.fft(weights)[:, lags] + SLACK * torch.eye(len(lags)).to(values)
    return weights * delays.analyse(torch.linalg.solve(covariance, values), band)
