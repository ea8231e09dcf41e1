"""Which bins are worth resolving into delays. Each layer decides anew."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.cavity import excess_power
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.gaussian import Posterior
from unfolded_amp.inference.occupied import by_line
from unfolded_amp.inference.owners import Owners
from unfolded_amp.numerics.signals import power

# The SINR on one subcarrier below which a bin is empty. It is less for a leak of known delays.
LEAST_SINR, LEAST_LEAK = 3e-3, 5e-4
BAR = 0.5  # on the GLRT for one more path, less the logarithm of the number of delays tried
FEWEST = 4  # in a line of bins, so that each has others for its neighbours
OVERLAP = 2.0  # about how many neighbouring delays hear one path, and share its noise
REPEATING = 1.5  # times what independent pilots give
SURE = 2.0  # standard errors
CROWDED = 0.7  # active users for each dimension, or half as many in a bin that is full


class Spectrum(NamedTuple):
    """Of |u|²/q over a bin's delays, for its mean q. Each is [K, S, N]."""

    loudest: Tensor
    aligned: Tensor  # its product with the link's delay profile, less that profile's mean


@torch.no_grad()
def is_occupied(
    mean: Posterior,
    spectrum: Spectrum,
    level: Tensor,
    profile: Tensor,
    owners: Owners,
    delays: Delays,
    array: AntennaArray,
) -> Tensor:
    """[K, S, N], from the bins' mean variances `level`, and the links' delay profiles [K, S, D].

    A bin is occupied if it has power, if it shows a path, or if its link's paths leak into it.
    """
    q, fit = mean.sensitivity.mean(0).to(level), owners.by_link(mean.fit).to(level) + 1e-20
    samples = len(mean.sensitivity) * mean.correlation.shape[-1]
    sinr = q / delays.width()  # of a unit of power
    # Against the bin's misfit, so that a Σ that is too large hides no path.
    path = samples * excess_power(spectrum.loudest / fit) - math.log(delays.span()) - BAR
    score = path.maximum((delays.size * level * sinr / LEAST_SINR).log())

    leak = _leakage(spectrum.aligned, q, q * (score <= 0), fit / samples**0.5, profile, owners)
    score = score.maximum((leak * profile.sum(-1, keepdim=True) * sinr / LEAST_LEAK).log())
    lines = by_line(score, array)
    best = lines.topk(min(FEWEST, lines.shape[1])).indices
    return (lines > 0).scatter(1, best, True).view_as(level)


def is_crowded(load: Tensor, users_per_dimension: Tensor) -> Tensor:
    """[B, S, N], from the share of each bin's dimensions that all users take up.

    There, wrong paths would explain a weak one before it showed. So every candidate competes.
    """
    return users_per_dimension * (1 + load.clamp_min(0)) > CROWDED


def pilots_repeat(pilots: Tensor, delays: Delays) -> Tensor:
    """For each frame: whether two users' pilots correlate alike on neighbouring subcarriers.

    Then a path can hide behind another user's at its delay, which a bin's mean q does not show.
    """
    own = pilots[..., delays.indices.argsort(), :, :]
    pairs = (own[..., 1:] * own[..., :-1].conj()).sum(-2)
    turns = pairs[..., 1:, :] * pairs[..., :-1, :].conj()
    return (power(turns.sum(-2)).sum(-1) > REPEATING * power(turns).sum((-2, -1))).view(-1)


def _leakage(
    aligned: Tensor, q: Tensor, weight: Tensor, spread: Tensor, profile: Tensor, owners: Owners
) -> Tensor:
    """[K, S, 1] the share of a link's power that surely lies in each of its other bins.

    Paths off the angular grid put some in all bins, at their own delays. No one bin can show that
    little, so it is fitted by least squares over all of a site's bins that have `weight`.
    """
    # An even profile shows nothing, and its rounding must not pass for a shape.
    even = profile.sum(-1, keepdim=True).square() / profile.shape[-1]
    template = OVERLAP * (profile.square().sum(-1, keepdim=True) - 0.99 * even)
    terms = weight * aligned, weight * q * template, (weight * spread).square() * template
    found, expected, variance = (owners.sum(each.sum(2, keepdim=True)) for each in terms)
    return owners.spread((found - SURE * variance.sqrt()).relu() / (expected + 1e-20))
