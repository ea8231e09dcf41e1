"""Finds the parts of a frame that carry nothing: zeros, or what is proved to be only noise.

Weakness proves nothing, since the other parts may be loud with a burst or an interferer. Users
show as coherence: the squared correlation of two slots, or two antennas, is about 1/Ka.
"""

from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor

from unfolded_amp.numerics.signals import energy_along, normalise, power

FADE = 1e-5  # the chance that fading alone leaves a part with so little signal
SURE = 4.0  # standard errors
WEAK, FAINT = 0.3, 0.12  # a part's power over that of the others
NOTCH = 1e-3  # the same, for a subcarrier that need not be white, as with the leak at DC
FEW = 0.1  # the largest share of null antennas: more may be a quiet site


class Masks(NamedTuple):
    """Each is [B, its length], and true where a part is live."""

    subcarriers: Tensor
    slots: Tensor
    antennas: Tensor
    users: Tensor

    def set_aside(self) -> dict[str, Tensor]:
        return {name: ~mask for name, mask in self._asdict().items()}


@torch.no_grad()
def live_parts(received: Tensor, pilots: Tensor) -> Masks:
    """A frame of which nothing would be left stays whole, for the receiver to judge."""
    heard, sent = power(normalise(received)[0]), pilots != 0
    subcarriers = heard.any((2, 3)) & sent.any((2, 3))
    heard *= subcarriers[..., None, None]
    powers = heard.mean((2, 3)), heard.mean((1, 3)), heard.mean((1, 2))
    # With sparse pilots, a silent slot is news: its few users are inactive.
    sparse = sent.any(1).sum(-1) <= pilots.shape[-1] / 2
    slots = ((powers[1] > 0) | sparse) & sent.any((1, 3))
    antennas = (heard * slots[:, None, :, None]).any((1, 2))
    uneven = torch.cat([*map(_is_weak, powers)], 1).any(1)
    # Most frames are whole, and have no part that is weak enough to be worth a test.
    whole = subcarriers.all(1) & slots.all(1) & antennas.all(1) & sent.flatten(1).all(1)
    suspect = _has_weak_parts(powers, pilots) | ~whole[:, None]
    for b in (uneven & antennas.any(1) & suspect.any(1)).nonzero()[:, 0]:
        masks = subcarriers[b], slots[b], antennas[b]
        for axis, mask in enumerate(masks):
            if not suspect[b, axis] and all(map(torch.all, masks)):
                continue
            y, s = (each[b, subcarriers[b]][:, slots[b]] for each in (received, pilots))
            mask[mask.clone()] = ~_only_noise(normalise(y[..., antennas[b]])[0], s, axis)

    users = (sent & subcarriers[..., None, None] & slots[:, None, :, None]).any((1, 2))
    nothing = ~(users.any(-1) & antennas.any(-1))[:, None]
    return Masks(*(mask | nothing for mask in (subcarriers, slots, antennas, users)))


@torch.no_grad()
def quiet_slots(received: Tensor) -> Tensor:
    """[G] for [P, G, M]: faint, and with no sign of the users of the other slots."""
    even, level = normalise(received.transpose(0, 1)[:, None])
    coherence, error = _coherence(even[:, 0].transpose(0, 1), 1)
    return (coherence < SURE / 2 * error) & (level < WEAK**0.5 * level.max()).flatten()


def _has_weak_parts(powers: tuple[Tensor, ...], pilots: Tensor) -> Tensor:
    """[B, 3] for whole frames: whether the powers alone leave `_only_noise` anything to find."""
    levels, antennas = map(torch.div, powers, _due(pilots)), powers[2].sort().values
    live = min(max(1, int(FEW * antennas.shape[1])), antennas.shape[1] - 1)  # the first sure to be
    weak = [_is_weak(each).any(1) for each in levels]
    return torch.stack([*weak, antennas[:, 0] < FAINT * antennas[:, live]], 1)


def _due(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """The power that the pilots [..., P, G, K] promise each subcarrier, and each slot."""
    sent = power(normalise(pilots)[0])
    # By the geometric mean of its pilots, a slot that some users skip is never weak.
    return sent.mean((-2, -1)), sent.log().mean((-3, -1)).exp()


def _is_weak(level: Tensor) -> Tensor:
    return level < WEAK * level.amax(-1, keepdim=True)


def _only_noise(received: Tensor, pilots: Tensor, axis: int) -> Tensor:
    """Along an axis of [P, G, M]: weak and white, beside parts that are proved to hold users."""
    across = [each for each in range(3) if each != axis]
    heard = power(received).mean(across, keepdim=True)
    level = heard.flatten() / (*_due(pilots[..., pilots.any((0, 1))]), 1)[axis]
    if not (weak := _is_weak(level)).any():
        return weak
    even = received * heard.clamp_min(1e-30).rsqrt()
    coherence, error = _coherence(even, axis)
    notch = (level < NOTCH * level.quantile(0.7)) & (axis == 0)
    null = weak & (notch | (coherence < SURE * error))
    if not null.any():
        return null
    usual, shared = level[~null].median(), coherence[~null].median()
    if not (weak := null & (level < WEAK * usual)).any():
        return weak
    rest = even.index_select(axis, (~null).nonzero()[:, 0])
    among, doubt = (each.median() for each in _coherence(rest, axis))
    few = 2 * null.sum() < len(null)
    busy = among > (1 if few else 2) * SURE * doubt * ((2 if axis else 1) / (~null).sum()).sqrt()
    unlike = shared - coherence > (SURE - 1) * error
    # The fewest users that would have to fade together, and the most signal that they could leave.
    users = float((1 - level[null].mean() / usual).square() / (among + SURE * doubt))
    share = ((coherence.clamp_min(0) + SURE * error) / shared).clamp_max(1).masked_fill(notch, 1)
    if axis == 0:
        unlike |= level < FAINT * usual  # with few slots, only the rest together prove anything
        # A user has paths that fade apart. A few loud subcarriers may be interferers instead.
        users *= 2 if few or _one_pilot_fits(rest, pilots[~null]) else 0.5
    elif axis == 2:
        unlike &= (level < FAINT * level[~null].min()) & (null.sum() <= max(1, FEW * len(null)))
    faded = level * share.sqrt() * users < usual * gammaincinv(users, FADE)
    return weak & usual.isfinite() & busy & unlike & faded


def _one_pilot_fits(received: Tensor, pilots: Tensor) -> bool:
    """Far better than chance, on most subcarriers."""
    _, slots, users = pilots.shape
    fit = energy_along(normalise(pilots)[0], received) / power(received).sum((1, 2))[:, None]
    return bool(users * (1 - fit.median(0).values.max()) ** (slots - 1) < 100 * FADE)


def _coherence(received: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Each part's mean squared correlation beyond chance, and its standard error in white noise.

    Both are NaN or infinite where there is nothing to compare, and then no test passes.
    """
    y = received.mT if axis == 2 else received
    rows, columns = y.shape[1:]
    own = power(y).sum(-1)
    total = own.sum(-1, keepdim=True)
    along = (y.conj() * (y @ y.mH @ y if rows < columns else y @ (y.mH @ y))).real.sum(-1)
    scatter = (along.sum(-1, keepdim=True) - total**2 / columns) / (columns * (columns + 1))
    pairs, over = own * (total - own), int(axis == 0)
    excess = (along - own**2 - pairs / columns).sum(over)
    variance = (own**2 * scatter).sum(over) * (1 + over)  # a subcarrier holds each pair twice
    most = pairs.sum(over) * (1 - 1 / columns)
    return excess / most, variance.sqrt() / most
