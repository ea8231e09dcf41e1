"""The goodness-of-fit test behind every receiver's status. docs/status.md has its equations.

Whatever the receiver, its verdict says that the slots' covariance is Σ_k γ_k s_k s_kᴴ + σI over the
users that it reports. That is linear in the powers and the noise, and holds for any fading. So it
is fitted to the frame by regression, and every part of the test reads that one fit.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.cavity import excess_power
from unfolded_amp.inference.products import parts
from unfolded_amp.numerics.precision import among_doubles, in_double
from unfolded_amp.numerics.signals import to_angular

# The bars.
SURE = 6.0  # standard errors
MISSED = 4.0  # nats, beyond ln K
ALIKE = 0.999  # the squared correlation of two pilots that are one
COHERENT = 0.9  # the same, of pilots more alike than any that a `probability` was calibrated on
NOISE_RATIO, NOISE_ERRORS = 3.0, 4.0  # a noise variance is off by that, beyond so many errors
KURTOSIS = 2.8  # of the noise, where a Gaussian's is 2
DISPERSION = 4.0  # or √M if that is more. Independent fading gives 1, and a single source M.
LEFT_OVER, BLOWN_UP = 0.25, 2.0  # the channels' residual and their power, over the signal's
TOLERATED = 2.0  # expected errors

# The prior allows for so many users in a frame that is all noise, each as strong as if this
# share of all users had made it.
HIDDEN, ACTIVITY = 8.0, 0.1
LEVELS = 16  # of the reported users' powers, which stand for them all in the prior
FIRST_NOISE, MIN_NOISE, RIDGE, TINY = 1e-6, 1e-9, 1e-6, 1e-30  # for a signal of unit power
SECTORS, MIN_SAMPLES, FLAT_SHARE = 8, 12, 0.15  # as in receivers/evidence.py
LONG = 64  # slots. Longer pilots are cut into blocks, which keeps the cost linear in G.


class Verdict(NamedTuple):
    """A frame of unit power in P blocks, each with a noise of its own, and the users reported."""

    received: Tensor  # [B, P, G, M]
    pilots: Tensor  # [B, P, G, K]
    users: Tensor  # [B, A] their indices, and then others, up to the most in any frame
    reported: Tensor  # [B, A] 1 for the former, 0 for the latter
    powers: Tensor  # [B, A] a first guess
    noise: Tensor  # [B] the same


class Fit(NamedTuple):
    """Least squares on the sample covariance, weighted by Σ⁻¹ = Lᴴ L for an earlier guess."""

    whiten: Tensor  # [B, P, G, G] L
    white: Tensor  # [B, P, G, A + G + M] L times the users' pilots, the identity and the signal
    by_slot: Tensor  # [B, P, G, A + G + M] |Σ⁻¹ ·|² of the same
    information: Tensor  # [B, P] tr Σ⁻²
    powers: Tensor  # [B, A]
    inflation: Tensor  # [B, A] of their variances, since the other unknowns are fitted too
    noises: Tensor  # [B, P]
    noise: Tensor  # [B] their mean
    noise_error: Tensor  # [B]


class Probes(NamedTuple):
    """Of what a fit leaves. Each is [B]."""

    missed: Tensor  # the greatest GLRT of a user that was not reported
    doubt: Tensor  # the expected number of errors
    dispersion: Tensor  # of the worst block's covariance about its fit
    colour: Tensor  # of the noise, by John's test, in standard errors
    kurtosis: Tensor  # less what chance allows
    offset: Tensor  # the score test of the users' frequency offsets, in standard errors


def goodness_of_fit(
    received: Tensor,
    pilots: Tensor,
    active: Tensor,
    channel: Tensor,
    noise: Tensor | None = None,
    probability: Tensor | None = None,
    array: AntennaArray | None = None,
) -> Tensor:
    """Each frame's `Reason` [B], for an estimate that claims or was given the `noise` variance [B].

    A receiver that knows more than the users' powers can be right where those leave doubt. Its
    calibrated `probability` then counts, or else its channels' angles on the `array`.
    """
    with torch.inference_mode():  # quicker than no_grad, over so many small steps
        (y, heard), (s, sent) = _of_unit_power(received), _of_unit_power(pilots)
        channel, active = _scaled(among_doubles(channel), sent / heard), among_doubles(active)
        entries = channel[0, :, 0].numel()
        powers = _energy(channel, 1).sum(1) / entries
        residual = _energy(y - s @ channel, 3) / y[0].numel()

        reported, users = active.float().topk(max(int(active.sum(1).max()), 1))
        first = (powers.gather(1, users).nan_to_num(1, 1) + MIN_NOISE) * reported
        claimed = None if noise is None else in_double(noise) / heard.square()
        start = torch.full_like(heard, FIRST_NOISE) if claimed is None else claimed
        first = first / (first.sum(1, keepdim=True) + TINY)
        verdict = Verdict(y, s, users, reported, first, start.clamp(FIRST_NOISE, 0.01))
        fit, found = _fitted(verdict)

        missed, doubt, likeness = found.missed, found.doubt, _likeness(verdict)
        if probability is not None:
            expected = (in_double(probability) - active.double()).abs().sum(1)
            doubt = doubt.clamp(expected / 2, expected.where(~(likeness > COHERENT), math.inf))
        elif array is not None and (close := doubt > TOLERATED / 2).any():
            some = Verdict(*(each[close] for each in verdict))
            finer = _fitted(_by_angle(some, channel[close], array))[1]
            missed[close] = missed[close].maximum(finer.missed)
            doubt[close] = doubt[close].minimum(finer.doubt)

        level, margin = fit.noise.relu(), NOISE_ERRORS * fit.noise_error + MIN_NOISE
        claimed = level if claimed is None else claimed
        # By the median user, since one that is far stronger would hide the others' errors.
        left_over = LEFT_OVER * _median(fit.powers.relu(), reported)[:, 0] * reported.sum(1)
        signal = fit.powers.relu().sum(1) + margin
        sound = (residual <= level + margin + left_over) & (powers.sum(1) <= BLOWN_UP * signal)
        failed = [  # in the order of `Reason`
            torch.zeros_like(sound),
            likeness > ALIKE,
            claimed > NOISE_RATIO * (level + margin),
            found.kurtosis > KURTOSIS,
            missed > MISSED + math.log(active.shape[1]),
            (found.offset > SURE)
            | (found.colour > SURE)
            | (found.dispersion > max(DISPERSION, y.shape[-1] ** 0.5)),
            level - margin > NOISE_RATIO * claimed,
            ~sound,
            ~(doubt <= TOLERATED),
        ]
    return torch.stack(failed, 1).byte().argmax(1)


def _fitted(verdict: Verdict) -> tuple[Fit, Probes]:
    """Any weights give an unbiased fit, and the first fit gives nearly the best weights."""
    received, pilots, users, reported, powers, noise = verdict = _in_blocks(verdict)
    own = pilots.take_along_dim(users[:, None, None], -1) * reported[:, None, None]
    identity = torch.eye(own.shape[2]).to(own).expand(*own.shape[:3], -1)
    regress = partial(_regress, torch.cat([own, identity, received], -1), in_double(own))
    fit = regress(powers.double(), noise)
    # A level below zero shows how far off that fit may be. Weights bear too much noise better.
    noise = fit.noises.abs().mean(1).maximum(fit.noise_error).clamp(MIN_NOISE, 1)
    powers = fit.powers.clamp(0, 1e3)
    fit = regress(powers, noise)
    return fit, _probe(verdict, own, fit, powers, noise)


def _regress(columns: Tensor, own: Tensor, powers: Tensor, noise: Tensor) -> Fit:
    """Σ's root needs double precision. Once whitened, the frame's large products do not."""
    _, blocks, slots, count = own.shape
    sizes = [count, slots, samples := columns.shape[-1] - count - slots]
    covariance = (own * powers[:, None, None]) @ own.mH
    covariance.diagonal(0, 2, 3).add_(noise.view(-1, 1, 1))
    root = torch.linalg.cholesky_ex(covariance).L
    identity = torch.eye(slots, dtype=root.dtype, device=root.device)
    whiten = torch.linalg.solve_triangular(root, identity, upper=False).to(columns.dtype)
    white = whiten @ columns
    by_user, by_slot = _power(white[..., : count + slots].mH @ white).split(sizes[:2], 2)

    # The normal equations, from which each block's noise is eliminated.
    gram, _, gathered = by_user.sum(1).double().split(sizes, -1)
    overlap, information, heard = by_slot.sum(2).double().split(sizes, -1)
    information, heard = information.sum(-1, keepdim=True), heard.mean(-1, keepdim=True)
    leak, alone = overlap / information, gram.diagonal(0, 1, 2) + TINY
    gram = gram - overlap.mT @ leak + torch.diag_embed(RIDGE * alone)
    inverse = torch.linalg.inv_ex(gram / alone[..., None]).inverse
    inflation, inverse = inverse.diagonal(0, 1, 2).abs().clamp_min(1), inverse / alone[:, None]
    fitted = inverse @ (gathered.mean(-1, keepdim=True) - leak.mT @ heard)
    noises, leak = (heard / information - leak @ fitted)[..., 0], leak.mean(1, keepdim=True)
    variance = information.reciprocal().mean(1, keepdim=True) / blocks + leak @ inverse @ leak.mT
    error = (variance.flatten().abs() / samples).sqrt()
    found = fitted[..., 0], inflation, noises, noises.mean(1), error
    return Fit(whiten, white, by_slot, information[..., 0], *found)


def _probe(verdict: Verdict, own: Tensor, fit: Fit, powers: Tensor, noise: Tensor) -> Probes:
    """For a fit that was weighted by those `powers` and that `noise`."""
    batch, blocks, slots, samples = verdict.received.shape
    signs = (
        -fit.powers[:, None].expand(-1, blocks, -1),
        -fit.noises[..., None].expand(-1, -1, slots),
        noise.new_full((batch, blocks, samples), 1 / samples),
    )
    # The whitened sample covariance, less its fit.
    misfit = (fit.white * torch.cat(signs, -1).float()[:, :, None]) @ fit.white.mH
    spare = (blocks * (slots**2 - 1) - verdict.reported.sum(1)).clamp_min(SURE)
    by_block = _energy(misfit, 2) * samples
    surplus = (by_block.sum(1) / spare - 1).relu()

    # Channels that resemble each other are fewer samples, but noise is always as many. So the
    # surplus counts by the users' share in what a pilot meets.
    precision = _dot(fit.whiten, fit.whiten)
    trace, square = precision.sum(-1).double(), fit.information
    of_users = (1 - noise * square.sum(1) / trace.sum(1)).relu()
    excess = surplus * of_users
    # A block with more noise than the weights expect disperses more.
    loud = 1 + (fit.noises - noise[:, None]).relu() * trace / slots
    dispersion = (by_block / loud.square()).amax(1) / (slots * (slots + SURE))
    independent = samples / (1 + excess * of_users)
    missed, doubt = _weigh_users(verdict, fit, powers, misfit, independent)

    # The misfit in the directions where noise prevails, against each block's own level.
    level = (fit.noises / noise[:, None]).clamp_min(1)
    colour = (_energy(fit.whiten.mH @ misfit @ fit.whiten, 2) / level.square()).sum(1) * samples
    expected = (trace.square() - square).sum(1) * (1 + excess)
    colour = (colour - expected) / (2**0.5 * torch.linalg.vector_norm(square, dim=1))

    count = verdict.reported.sum(1)
    offset = _offset_scores(own, fit, misfit) * samples / (1 + excess)
    offset = (offset - count) / (2 * count + SURE).sqrt()
    surprise = fit.by_slot[..., -samples:] / precision[..., None]
    return Probes(missed, doubt, dispersion, colour, _kurtosis(surprise), offset)


def _offset_scores(own: Tensor, fit: Fit, misfit: Tensor) -> Tensor:
    """The sum of their squares, for one sample. An offset adds to a pilot itself times j g."""
    slots, count = own.shape[2:]
    ramp = torch.arange(slots).to(own.real)[:, None] - (slots - 1) / 2
    white, turned = fit.white[..., :count], fit.whiten @ (own * (1j * ramp))
    variance = (_dot(turned, turned) * _dot(white, white)).sum(1) + TINY
    return 2 * (_dot(turned, misfit @ white).sum(1).square() / variance).sum(1)


def _kurtosis(surprise: Tensor) -> Tensor:
    """Of each sample's squared error, given the rest of its column, over the expected one.

    Antennas may differ in power, and subcarriers in noise by 3 dB either way.
    """
    by_subcarrier = surprise.mean((2, 3), keepdim=True) + TINY
    surprise = surprise / (by_subcarrier / by_subcarrier.mean(1, keepdim=True)).clamp(0.5, 2)
    surprise = surprise / surprise.mean((1, 2), keepdim=True).clamp_min(0.1)
    return surprise.square().mean((1, 2, 3)) - SURE / math.sqrt(surprise[0].numel())


def _weigh_users(
    verdict: Verdict, fit: Fit, weights: Tensor, misfit: Tensor, samples: Tensor
) -> tuple[Tensor, Tensor]:
    """`missed` and `doubt`, from each user's likelihood of its power, with the rest refitted."""
    _, pilots, users, reported, *_ = verdict
    everyone = pilots.shape[-1]
    # A silent user's variance is inflated about as much as a reported one's.
    usual = _median(fit.inflation, reported)
    own = torch.stack([reported, weights, fit.powers, fit.inflation - usual]) * reported
    spread = own.new_zeros(4, len(users), everyone).scatter_(2, users.expand_as(own), own)
    active, weights, powers, inflation = spread

    whites = (fit.whiten @ pilots[..., some] for some in parts(everyone, pilots[..., 0].numel()))
    sums = torch.cat([torch.stack([_dot(x, x), _dot(x, misfit @ x)]) for x in whites], -1)
    sensitivity, silent = sums[0].double() + TINY, 1 - active
    precision = sensitivity / (1 - sensitivity * weights[:, None]).clamp_min(RIDGE)
    first, second = precision.sum(1), precision.square().sum(1)
    powers = powers + silent * usual * sums[1].sum(1) / second
    gain, snr = second / first, (1 + powers * second / first).relu()
    count = first / gain * samples[:, None] / (inflation + usual)
    missed = (count * excess_power(snr) * silent).amax(1)

    # An active user is like a reported one, or like one of a crowd that passes for the noise.
    noise, total = fit.noise.clamp(0, 1)[:, None], reported.sum(1, keepdim=True)
    ranked = fit.powers.relu().sort(descending=True).values
    places = torch.arange(0.5, LEVELS, device=total.device) * (total / LEVELS)
    levels = torch.cat([ranked.gather(1, places.long()), noise / (ACTIVITY * everyone)], 1)
    prior = torch.cat([total.expand(-1, LEVELS) / LEVELS, HIDDEN * noise], 1) / everyone
    gain = 1 + gain[:, None] * levels[..., None]
    ratios = count[:, None] * (snr[:, None] * (1 - 1 / gain) - gain.log())
    odds = (ratios.clamp(-50, 50).exp() * prior[..., None]).sum(1)
    return missed, ((active + silent * odds) / (1 + odds)).sum(1)


def _likeness(verdict: Verdict) -> Tensor:
    """The greatest squared correlation of a reported user's pilot with another, on a few axes."""
    _, pilots, users, reported, *_ = verdict
    pilots = pilots.flatten(1, 2)
    seen = _random_axes(pilots.shape[1]).to(pilots.device) @ pilots
    seen = seen * (_dot(seen, seen) + TINY).rsqrt()[:, None]
    alike = _power(seen.take_along_dim(users[:, None], -1).mH @ seen)
    return (alike.scatter(2, users[..., None], 0).amax(2) * reported).amax(1)


@lru_cache(8)
def _random_axes(length: int) -> Tensor:
    random = torch.Generator().manual_seed(0)
    return torch.randn(8, length, dtype=torch.complex64, generator=random, device="cpu")


def _by_angle(verdict: Verdict, channel: Tensor, array: AntennaArray) -> Verdict:
    """Each sector of angular bins becomes a block, in which a user has its estimate's share."""
    received, pilots, users, reported, *_ = verdict
    batch, subcarriers, _, antennas = received.shape
    most = min(SECTORS, subcarriers * antennas // MIN_SAMPLES)
    count = next((each for each in range(most, 1, -1) if antennas % each == 0), 1)
    own = to_angular(channel.take_along_dim(users[:, None, :, None], 2), array)
    shares = _energy(own.unflatten(-1, (count, -1)), 1).sum(1).mT + TINY
    shares = (1 - FLAT_SHARE) * (shares / shares.mean(1, keepdim=True) - 1) * reported[:, None]
    profile = shares.new_ones(batch, count, pilots.shape[-1])
    profile.scatter_add_(2, users[:, None].expand_as(shares), shares)
    return verdict._replace(
        received=to_angular(received, array).unflatten(-1, (count, -1)).movedim(3, 2).flatten(1, 2),
        pilots=(pilots[:, :, None] * profile.sqrt()[:, None, :, None]).flatten(1, 2),
    )


def _in_blocks(verdict: Verdict) -> Verdict:
    slots = verdict.received.shape[2]
    if (count := slots // max(LONG, 2 * verdict.users.shape[1])) < 2:
        return verdict
    received, pilots = (
        each[:, :, : slots - slots % count].unflatten(2, (count, -1)).flatten(1, 2)
        for each in verdict[:2]
    )
    return verdict._replace(received=received, pilots=pilots)


def _of_unit_power(values: Tensor) -> tuple[Tensor, Tensor]:
    """In single precision, and its former RMS [B] in double."""
    values = among_doubles(values)
    norm = torch.linalg.vector_norm(_real(values).flatten(1), dim=1, dtype=torch.float64)
    rms = norm.where(norm > 0, 1) / values[0].numel() ** 0.5
    return _scaled(values, 1 / rms), rms


def _scaled(values: Tensor, factors: Tensor) -> Tensor:
    return (values * factors.view(-1, 1, 1, 1).to(values.real.dtype)).to(torch.complex64)


def _median(values: Tensor, reported: Tensor) -> Tensor:
    """[B, 1], over the reported users; 1 if there are none."""
    return values.where(reported > 0, torch.nan).nanmedian(1, True).values.nan_to_num(1)


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())


def _power(values: Tensor) -> Tensor:
    return torch.add(*_real(values).square().unbind(-1))


def _energy(values: Tensor, axes: int) -> Tensor:
    """Over so many of the last axes."""
    return torch.linalg.vector_norm(_real(values).flatten(-axes - 1), dim=-1).square()


def _dot(left: Tensor, right: Tensor) -> Tensor:
    """Re aᴴ b for each pair of columns."""
    return torch.add(*(_real(left) * _real(right)).sum(-3).unbind(-1))
