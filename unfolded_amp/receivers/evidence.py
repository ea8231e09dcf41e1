"""Weighs the users that the paper's detectors report against the signal itself.

On a subcarrier and in a sector of angular bins, the slots' covariance is Σ_k v_k s_k s_kᴴ + σI.
With the others' powers and the noise held, that gives each user a likelihood of its own power.
Bayes' rule turns it into odds, under two priors that EM fits to the frame: of an active user's
power, and of being active given the detectors' verdicts. So each detector is believed as far as
the frame bears it out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.core.shapes import Channel, PerUser, Pilots, Received
from unfolded_amp.inference.cavity import Likelihood
from unfolded_amp.numerics.precision import in_double, like
from unfolded_amp.numerics.signals import normalise, power, to_angular

SECTORS = 8  # at most
MIN_SAMPLES = 12  # a user's entries in a sector
FLAT_SHARE = 0.15  # of a user's power, which may lie in any sector whatever its estimate says
FITS, TESTS = 1, 6  # steps that only fit the powers and the noise; then those that drop users
FIRST_NOISE, FLOOR, TINY = 0.1, 1e-6, 1e-12  # for a signal and pilots of unit power
LEVELS_DB = 3, -50, 20  # an active user's power over the typical one's: from, to, and how many
# EM counts in a few imagined users. Of those that belief alone, gain alone and both report, so
# many are active and so many are silent; and so many are spread evenly over the levels.
IMAGINED_ACTIVE, IMAGINED_SILENT, IMAGINED_LEVELS = (0.6, 0.6, 1.6), (1.4, 1.4, 0.4), 3.0
PRICE = 2.0  # off each log-likelihood ratio. Without it, EM explains noise as many faint users.
TRUSTED_ODDS = 10.0  # beyond these log-odds the model is too rough, and a score grows only slowly


class Sectors(NamedTuple):
    """A signal in S sectors of W bins, and K users' pilots, in a basis of their span."""

    received: Tensor  # [B, P, S, D, W], for D = min(G, K)
    pilots: Tensor  # [B, P, D, K]
    profile: Tensor  # [B, 1, S, K] a user's power there, over its mean
    bins: Tensor  # [S], since the last may be filled up with zeros
    outside: Tensor  # [B, S, W] the energy beyond that span
    spare: int  # the dimensions that hold it, P (G - D)


@torch.no_grad()
def evidence_score(
    received: Received,
    pilots: Pilots,
    channel: Channel,
    belief: Tensor,
    gain: Tensor,
    array: AntennaArray,
    by_angle: bool,
) -> PerUser:
    """The log-odds of the users in either detector's mask. Those of the others mean nothing.

    With `by_angle`, a scheme's `channel` is trusted to tell in which sectors a user lies.
    """
    (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
    verdicts = one_hot(belief + 2 * gain, 4)[..., 1:]
    reported = verdicts.sum(-1)
    users = reported.topk(max(int(reported.sum(1).max()), 1)).indices
    verdicts = verdicts.take_along_dim(users[..., None], 1).to(received.real.dtype)
    # A frame with fewer than the others in its batch is filled up with users that have no pilot.
    pilots = pilots.take_along_dim(users[:, None, None], -1) * verdicts.sum(-1)[:, None, None]
    channel = channel.take_along_dim(users[:, None, :, None], 2) * (pilot_unit / signal_unit)

    by_bin = power(to_angular(channel, array) if by_angle else channel).mean(1) + FLOOR
    sectors = _in_sectors(to_angular(received, array), pilots, by_bin, SECTORS if by_angle else 1)
    with torch.inference_mode():  # quicker than no_grad, over so many small steps
        odds = _log_odds(sectors, by_bin.mean(-1) * verdicts.sum(-1), verdicts)
    score = TRUSTED_ODDS * (odds / TRUSTED_ODDS).asinh()
    return score.new_zeros(belief.shape).scatter(1, users, score)


def _in_sectors(received: Tensor, pilots: Tensor, by_bin: Tensor, count: int) -> Sectors:
    _, subcarriers, slots, bins = received.shape
    width = min(math.ceil(max(bins / count, MIN_SAMPLES / subcarriers)), bins)

    def split(values: Tensor) -> Tensor:
        return pad(values, (0, -bins % width)).unflatten(-1, (-1, width))

    outside = torch.zeros_like(by_bin[:, 0])
    if slots > pilots.shape[-1]:  # which keeps the cost linear in G
        basis, pilots = (like(each, pilots) for each in torch.linalg.qr(in_double(pilots)))
        inside = basis.mH @ received
        received, outside = inside, power(received - basis @ inside).sum((1, 2))
    sizes = split(by_bin.new_ones(bins)).sum(-1)
    profile = split(by_bin).sum(-1) / sizes / by_bin.mean(-1, keepdim=True)
    return Sectors(
        received=split(received).transpose(2, 3).contiguous(),
        pilots=pilots,
        profile=(FLAT_SHARE + (1 - FLAT_SHARE) * profile).mT[:, None],
        bins=sizes,
        outside=split(outside),
        spare=subcarriers * (slots - pilots.shape[-2]),
    )


def _log_odds(sectors: Sectors, powers: Tensor, verdicts: Tensor) -> Tensor:
    """[B, K], from the users' first powers and their verdicts [B, K, 3], one-hot."""
    noise = torch.full_like(powers[:, :1], FIRST_NOISE)
    for _ in range(FITS):
        _, powers, noise = _fit(sectors, powers, noise)

    levels = 10 ** (torch.linspace(*LEVELS_DB).to(powers) / 10)
    imagined = powers.new_tensor([IMAGINED_ACTIVE, IMAGINED_SILENT])
    by_verdict, by_level = imagined, torch.ones_like(levels)
    for _ in range(TESTS):
        typical = powers.square().sum(1) / powers.sum(1).clamp_min(TINY)
        likelihood, powers, noise = _fit(sectors, powers, noise)
        joint = likelihood.log_ratio(typical[:, None, None] * levels)
        joint += (by_level / by_level.sum(-1, keepdim=True)).log()
        prior = (by_verdict[..., :1, :] / by_verdict[..., 1:, :]).log()
        odds = (verdicts * prior).sum(-1) + joint.logsumexp(-1) - PRICE
        active, silent = odds.sigmoid() * verdicts.sum(-1), (-odds).sigmoid()
        by_verdict = imagined + torch.stack([active, silent], 1) @ verdicts
        by_level = IMAGINED_LEVELS / len(levels) + active[:, None] @ joint.softmax(-1)
        # What was given to silent users was noise.
        powers, noise = active * powers, noise + (silent * powers).sum(1, keepdim=True)
    return odds


def _fit(sectors: Sectors, powers: Tensor, noise: Tensor) -> tuple[Likelihood, Tensor, Tensor]:
    """Each user's likelihood [B, K, 1], and a step of the powers and the noise to the ML ones."""
    received, pilots, profile, bins, outside, spare = sectors
    variance = profile * powers[:, None, None]
    whiten = _whitening(pilots, variance, noise)
    white = whiten @ received
    weighted = whiten.mH @ white

    def along_pilots(rows: Tensor) -> Tensor:
        product = rows.flatten(2, 3) @ pilots
        return power(product).unflatten(2, rows.shape[2:4]).sum(-2)

    sensitivity, observed = along_pilots(whiten).clamp_min(TINY), along_pilots(weighted.mH)
    expected = bins[:, None] * sensitivity
    unexplained = (1 - sensitivity * variance).clamp_min(FLOOR)
    weight = profile / unexplained
    terms = weight * expected, weight**2 * expected * sensitivity, weight * observed / unexplained
    # Where a few bins hold most of what is unexplained, they are all the samples that there are.
    loads = (power(white).sum((1, 3)) + outside / noise[..., None]).flatten(1) + TINY
    share = loads.sum(1, keepdim=True).square() / loads.square().sum(1, keepdim=True) / bins.sum()

    heard = power(weighted).sum((1, 2, 3, 4)) + outside.sum((1, 2)) / noise[:, 0] ** 2
    foreseen = power(whiten).sum((1, 3, 4)) @ bins + spare * bins.sum() / noise[:, 0]
    return (
        Likelihood(*((share * each.sum((1, 2)))[..., None] for each in terms)),
        powers * (profile * observed).sum((1, 2)) / (profile * expected).sum((1, 2)),
        (noise * (heard / foreseen)[:, None]).clamp_min(FLOOR),
    )


def _whitening(pilots: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """The inverse of each covariance's Cholesky factor, [B, P, S, D, D]."""
    s = in_double(pilots)
    scaled = s[:, :, None] * in_double(variance)[..., None, :]
    covariance = (scaled.flatten(2, 3) @ s.mH).unflatten(2, scaled.shape[2:4])
    identity = torch.eye(s.shape[-2]).to(s)
    covariance += in_double(noise)[..., None, None, None] * identity
    factor = torch.linalg.cholesky_ex(covariance).L
    return like(torch.linalg.solve_triangular(factor, identity, upper=False), pilots)
