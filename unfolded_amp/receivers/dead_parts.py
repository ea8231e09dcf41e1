"""Finds the parts of a frame that carry nothing: zeros, or only noise beside parts that do.

A part that has merely faded must stay, so one that is not zero has to be weaker than fading
explains, and as far as can be told, unlike the rest.
"""

from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor

from unfolded_amp.inference.fit import john_scores, no_pilot_stands_out
from unfolded_amp.numerics.signals import normalise, power

FADE = 1e-6  # the chance that fading alone makes a part weak enough
WHITE, BUSY, CLEARLY_BUSY = 5.0, 6.0, 25.0  # John's standard scores
# The most power that an unused part has, over the usual one. For an antenna or a slot:
WEAK = 0.1
# For a subcarrier, beside others that look white too, that are busy, and that clearly are:
FAINT, WEAK_SUBCARRIER, WEAK_BESIDE_BUSY = 0.12, 0.35, 0.6
NOTCH = 1e-3  # for one that need not be white, as with the leak at DC


class Masks(NamedTuple):
    """Each is [B, its length], and true where a part is live."""

    subcarriers: Tensor
    slots: Tensor
    antennas: Tensor
    users: Tensor


@torch.no_grad()
def live_parts(received: Tensor, pilots: Tensor) -> Masks:
    """A frame of which nothing would be left stays whole, for the receiver to judge."""
    if all(each.real.count_nonzero() == each.numel() for each in (received, pilots)):
        # The usual case: no zero to look for.
        nowhere = torch.zeros_like(received[:, 0, :, 0], dtype=torch.bool)
        users = torch.ones_like(pilots[:, 0, 0], dtype=torch.bool)
        return Masks(*_above_noise(received, pilots, sparse=nowhere), users)

    heard, sent = received != 0, pilots != 0
    # With sparse pilots, a quiet slot is news: its few users are silent.
    sparse = sent.any(1).sum(-1) <= pilots.shape[-1] / 2
    subcarriers = heard.any((2, 3)) & sent.any((2, 3))
    slots, antennas = (heard.any((1, 3)) | sparse) & sent.any((1, 3)), heard.any((1, 2))
    masks = subcarriers, slots, antennas
    for b in range(len(received)):
        if all(mask[b].any() for mask in masks):
            y, s = (each[b, subcarriers[b]][None, :, slots[b]] for each in (received, pilots))
            found = _above_noise(y[..., antennas[b]], s, sparse[None, b, slots[b]])
            for mask, live in zip(masks, found, strict=True):
                mask[b, mask[b].clone()] = live[0]

    users = (sent & subcarriers[..., None, None] & slots[:, None, :, None]).any((1, 2))
    nothing = ~(users.any(-1) & antennas.any(-1))[:, None]
    return Masks(*(mask | nothing for mask in (subcarriers, slots, antennas, users)))


def _above_noise(received: Tensor, pilots: Tensor, sparse: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    received = normalise(received)[0]
    powers = power(received)
    of_subcarriers = powers.mean((2, 3))
    by_subcarrier, by_slot, by_antenna = map(
        _over_usual, (of_subcarriers, powers.mean((1, 3)), powers.mean((1, 2)))
    )
    guard = of_subcarriers < WEAK_BESIDE_BUSY * of_subcarriers.amax(1, keepdim=True)
    if guard.any():
        guard &= _guard_tones(received, pilots, of_subcarriers)
    notch, blank, deaf = by_subcarrier < NOTCH, (by_slot < WEAK) & ~sparse, by_antenna < WEAK
    if notch.any() or blank.any() or deaf.any():
        # A part's power is a sum over about this many users.
        covariance = received @ received.mH
        trace = powers.sum((2, 3))
        rank = trace.square().sum(1, keepdim=True) / power(covariance).sum((1, 2, 3))[:, None]
        faded = _fade(rank)
        # A faded antenna still hears what the others do. For noise this is near 1.
        along = (received.conj() * (covariance @ received)).real.sum((1, 2))
        along = along * received.shape[2] / (powers.sum(2) * trace[..., None]).sum(1)
        guard |= notch & (by_subcarrier < faded)
        blank &= by_slot < faded
        deaf &= (by_antenna < faded) & (
            along.nan_to_num() < 1 + WHITE / (rank * received.shape[1]).sqrt()
        )
    return ~guard, ~blank, ~deaf


def _over_usual(powers: Tensor) -> Tensor:
    """Over a level that neither many unused parts nor a few jammed ones would move."""
    place = round(0.7 * (powers.shape[1] - 1))
    return powers / powers.sort().values[:, place, None].clamp_min(1e-30)


def _fade(terms: Tensor) -> Tensor:
    """The share of its mean that a sum of so many Rayleigh powers falls below with chance FADE."""
    count = terms.cpu().numpy()
    return torch.from_numpy(gammaincinv(count, FADE).astype(count.dtype) / count).to(terms)


def _guard_tones(received: Tensor, pilots: Tensor, powers: Tensor) -> Tensor:
    """[B, P]: white, and either very weak, or weak beside subcarriers that are far from white."""
    _, _, slots, antennas = received.shape
    alone = normalise(received[:, :, None])[0][:, :, 0]
    scores = john_scores(alone)
    by_subcarrier = alone[:, :, None], normalise(pilots)[0][:, :, None]
    white = (scores < WHITE) & no_pilot_stands_out(*by_subcarrier, 10 * FADE)
    # If the white ones are so even together, the busy ones set the level, however few they are.
    together = (scores * white).sum(1, keepdim=True) < WHITE * white.sum(1, keepdim=True).sqrt()
    busy = powers.where(together & (scores > BUSY), torch.nan).nanmedian(1, keepdim=True).values
    level = _over_usual(powers).fmin(powers / busy)
    # What looks white has many users in it, and the more surely so, the larger it is.
    faded = _fade(level.new_tensor([min(slots, antennas) ** 1.5]))
    least_busy = scores.masked_fill(level < WEAK_BESIDE_BUSY, torch.inf).amin(1, keepdim=True)
    faded = faded.minimum(torch.where(least_busy > BUSY, WEAK_SUBCARRIER, FAINT).to(level))
    return white & ((level < faded) | (least_busy > CLEARLY_BUSY))


def has_holes(received: Tensor, live: Masks) -> bool:
    """Whether a live slot or antenna is zero on just some subcarriers, which no cut can mend."""
    if received.real.count_nonzero() == received.numel():
        return False
    zero = received == 0
    on = live.subcarriers[..., None] & ~zero.flatten(2).all(2, True)
    slots, antennas = zero.all(3) & live.slots[:, None], zero.all(2) & live.antennas[:, None]
    return bool((slots & on).any() or (antennas & on).any())
