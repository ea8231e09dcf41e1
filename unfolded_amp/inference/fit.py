"""Goodness-of-fit tests: whether a frame, or what an estimate leaves of it, is only noise.

- `only_noise`, `explained_by`: is the signal white, or its part outside some users' pilots?
- `powers_above_noise`: is it mostly noise, and which users stand out of that?
- `residual_is_noise`: has the residual about the power of the noise?
- `explained`, `explained_roughly`: does the posterior leave an active user out?
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from scipy.special import gammainccinv
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_amp.inference.cavity import Cavity, Likelihood, leave_out
from unfolded_amp.inference.gaussian import MIN_NOISE, Problem, variances_of
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import correlations, energy_along, normalise, power

# Of whiteness.
MAX_STANDARD_SCORE = 3.5
FALSE_ALARM = 1e-3
MIN_REACH = 10  # the standard score of a busy frame, below which the test is too weak to use
FAINT = 3e-3  # a ratio of powers
MIN_SPARE_SLOTS = 12

# Of a frame that is mostly noise.
MIN_NOISE_SHARE = 0.4  # of the received power: an SNR below 2 dB
NOISE_SCORE, USER_SCORE = 5.0, 2.5  # in standard errors
MAX_USERS = 4096  # the fit holds K² numbers
FIRST_LOOK = 80  # users

# The `activity_statistic`, beyond ln K, of a user left unexplained. Were Σ exact, 7 would be a
# chance of 1e-3 a frame, but it is fitted, and channels are not Gaussian.
UNEXPLAINED = 12.0
CROWD = 3.0  # standard errors
DOUBTFUL = 0.02  # the least chance of being wrong that counts towards the expected errors
# The errors that it may expect: this many, or this share of the users that it found.
TOLERATED, TOLERATED_SHARE = 5.0, 0.1
# A channel may miss the exact mean by this many times that mean's error, and this share of itself.
ASTRAY, NEGLIGIBLE = 10.0, 0.01
# The share of the channel's power that even that mean may miss. Beyond it the bins are too crowded
# for AMP, whose beliefs then stay sure while it loses many users.
UNRESOLVED = 1 / 3


def john_scores(received: Tensor) -> Tensor:
    """By subcarrier, John's test that the slots' covariance is a multiple of the identity."""
    slots, antennas = received.shape[-2:]
    energy = power(received).sum((-2, -1)).clamp_min(1e-12)
    spread = slots * power(received @ received.mH).sum((-2, -1)) / energy.square()
    return antennas * (spread - slots * (slots + antennas) / (slots * antennas + 1)) / 2**0.5


def no_pilot_stands_out(received: Tensor, pilots: Tensor, false_alarm: float) -> Tensor:
    """Whether none gathers more energy than noise would give the luckiest of K, at unit power."""
    subcarriers, _, antennas = received.shape[-3:]
    limit = float(gammainccinv(subcarriers * antennas, false_alarm / pilots.shape[-1]))
    return energy_along(pilots, received).sum(-2).amax(-1) < limit


def activity_statistic(groups: Likelihood) -> Tensor:
    """The GLRT's [K], over sites and bins. For a silent user, P(it exceeds t) is about exp(-t)."""
    by_link = groups.pooled().statistic()[..., 0]
    by_group = groups.statistic().amax(-1) - math.log(groups.energy.shape[-1])
    return torch.maximum(by_link, by_group).amax(-1) - math.log(by_link.shape[-1])


@torch.no_grad()
def only_noise(received: Tensor, pilots: Tensor) -> Tensor:
    """For each frame, whether it looks white, at a size where a busy one would not."""
    _, subcarriers, slots, antennas = received.shape
    users = pilots.shape[-1]
    # Ka users raise John's statistic by about G/Ka.
    reach = antennas * (subcarriers / 2) ** 0.5 * (slots - 1) / max(slots, users / 10)
    if reach < MIN_REACH or _square(pilots):
        return torch.zeros(len(received), dtype=torch.bool, device=received.device)
    return _looks_white(received, pilots)


@torch.no_grad()
def not_needed(channel: Tensor, received: Tensor, pilots: Tensor) -> Tensor:
    """All but the strong users of one frame's estimate, if those explain it; else nobody. [K]"""
    powers = torch.view_as_real(channel[0]).square().sum((0, 2, 3))
    strong = powers > FAINT * powers.max()
    return ~strong & explained_by(strong, received, pilots)


def explained_by(users: Tensor, received: Tensor, pilots: Tensor) -> bool:
    """Whether one frame is only noise outside the span of these users' pilots."""
    count, slots = int(users.sum()), pilots.shape[-2]
    if not 0 < count < min(slots, len(users)):
        return False
    outside = torch.linalg.qr(normalise(pilots[..., users])[0], "complete").Q[..., count:].mH
    rest, others = outside @ normalise(received)[0], outside @ pilots[..., ~users]
    # A faint rest in many dimensions hides no user of note, even where the tests are weak.
    faint = slots - count >= max(count, MIN_SPARE_SLOTS) and power(rest).mean() < FAINT
    return bool((_looks_white if faint and not _square(others) else only_noise)(rest, others))


def _square(pilots: Tensor) -> bool:
    """With G near K, orthogonal pilots could make even a full cell look white."""
    return 2 / 3 < pilots.shape[-2] / pilots.shape[-1] < 3 / 2


def _looks_white(received: Tensor, pilots: Tensor) -> Tensor:
    subcarriers, received = received.shape[1], normalise(received)[0]

    white = subcarriers**0.5 * john_scores(received).mean(-1) < MAX_STANDARD_SCORE
    if not white.any():
        return white
    return white & no_pilot_stands_out(received, normalise(pilots)[0], FALSE_ALARM)


def powers_above_noise(received: Tensor, pilots: Tensor) -> Tensor:
    """Each user's power [B, K], or zero if it does not stand out of the noise.

    All of a frame's are infinite unless it is clearly mostly noise. The covariance between slots,
    Σ_k γ_k s_k s_kᴴ + σI, is linear in the powers and the noise. So least squares gives both
    without bias, whatever the load, once P G² is well above K. Both inputs have unit power.
    """
    powers = torch.full_like(pilots.real[:, 0, 0], torch.inf)
    if pilots.shape[-1] > MAX_USERS:
        return powers
    gathered = (correlations(pilots, received) / received.shape[-1]).sum(1)
    # Users left out pass for noise, so a cheap fit of the strongest clears most frames.
    # Picking them by the data hides some of the noise, hence the lower bar.
    norms = power(pilots).sum((1, 2)).clamp_min(1e-12)
    strongest = (gathered / norms).topk(min(FIRST_LOOK, pilots.shape[-1])).indices
    few = pilots.take_along_dim(strongest[:, None, None], -1), gathered.gather(1, strongest)
    gram, target = _normal_equations(received, *few)
    suspects = torch.linalg.solve_ex(gram, target).result[:, -1] > 0.6 * MIN_NOISE_SHARE
    # The fit has one noise level. AMP copes better with a few jammed antennas or subcarriers.
    columns = power(received).mean(-2).flatten(1)
    suspects &= columns.mean(1) < 1.5 * columns.median(1).values

    for trial in suspects.nonzero():
        values, errors = fit_powers(received[trial], pilots[trial], gathered[trial])
        if values[-1] > max(MIN_NOISE_SHARE, NOISE_SCORE * float(errors[-1])):
            powers[trial] = like(values.where(values > USER_SCORE * errors, 0)[:-1], powers)
    return powers


def fit_powers(received: Tensor, pilots: Tensor, gathered: Tensor) -> tuple[Tensor, Tensor]:
    """For a batch of one: the users' powers and, last, the noise; and their standard errors."""
    if (pilots == pilots[:, :1]).all():  # then subcarriers are only more antennas
        gathered = gathered / pilots.shape[1]
        received, pilots = received.transpose(1, 2).flatten(2)[:, None], pilots[:, :1]
    gram, target = (
        part[0].cpu().double() for part in _normal_equations(received, pilots, gathered)
    )
    inverse = torch.linalg.inv_ex(gram).inverse
    values = inverse @ target
    sample = received @ received.mH / received.shape[-1]
    if (spare := sample.numel() - len(values)) < len(values) / 4 + 16:
        return values, torch.full_like(values, torch.inf)
    misfit = (power(sample).sum().item() - values @ target).abs()
    # Subcarriers with like pilots may repeat their errors: about 1 if none do, and P if all.
    directions = normalize(pilots[0].permute(2, 0, 1), dim=-1)
    alike = power(directions @ directions.mH).square().sum((1, 2)).mean().item()
    repeats = max(alike / pilots.shape[1], 1)
    return values, (repeats * misfit / spare * inverse.diagonal().abs()).sqrt()


def _normal_equations(received: Tensor, pilots: Tensor, gathered: Tensor) -> tuple[Tensor, Tensor]:
    batch, subcarriers, slots, users = pilots.shape
    gram = gathered.new_zeros(batch, users + 1, users + 1)
    for each in pilots.unbind(1):
        gram[:, :-1, :-1] += power(each.mH @ each)
    gram[:, -1, :-1] = gram[:, :-1, -1] = power(pilots).sum((1, 2))
    gram[:, -1, -1] = subcarriers * slots
    # Where the pilots cannot tell two unknowns apart, this ridge gives both a vast error.
    gram.diagonal(0, 1, 2).mul_(1 + 1e-5).add_(1e-9)
    return gram, torch.cat([gathered, power(received).mean(-1).sum((1, 2))[:, None]], 1)


def residual_is_noise(
    received: Tensor, pilots: Tensor, channel: Tensor, limit: Tensor | float
) -> bool:
    """Algorithm 3's test: the power that `channel` leaves of one frame is at most `limit`."""
    return bool(power(received - pilots @ channel).mean() <= limit)


@torch.no_grad()
def explained(
    problem: Problem, variance: Tensor, noise: Tensor, log_odds: Tensor, users: Tensor
) -> bool:
    """For those users' variances [users, S, N], the sites' noise [S], and all the log-odds [K]."""
    doubt, silent = _many_are_in_doubt(log_odds), (log_odds < 0).nonzero()[:, 0]
    if doubt or not len(silent):
        return not doubt
    look = problem.solver(variance, noise, users)

    def cavities(of: Tensor) -> Iterator[Cavity]:
        for some in problem.chunks(of):
            yield leave_out(look(some), variances_of(some, variance, users), problem.dtype)

    left = _Left(*map(torch.cat, zip(*map(_left, cavities(silent)), strict=True)))
    bar = UNEXPLAINED + math.log(len(silent))
    suspects = silent[left.statistic > bar]  # allowing for the scatter can only lower it
    return not (
        _one_is_left(cavities(suspects), left.score, bar)
        or _a_crowd_is_left(left, problem.pilots[..., silent])
    )


@torch.no_grad()
def explained_roughly(
    problem: Problem, channel: Tensor, variance: Tensor, noise: Tensor, log_odds: Tensor
) -> bool:
    """For a receiver that only approaches the Gaussian step, and found `channel` [P, K, M].

    Its variances first move towards the maximum-likelihood ones, which the tests assume.
    """
    users = (channel != 0).any(-1).any(0).index_fill(0, log_odds.argmax()[None], True)
    users = users.nonzero()[:, 0]
    solved, own = problem.solve(variance[users], noise, users), variance[users]
    u, q = solved.correlation, solved.sensitivity.mean(0)
    exact = (u * own[..., None]).flatten(2)
    error, gap = (own * (1 - q * own)).mean(), power(channel[:, users] - exact).mean()
    close = gap <= ASTRAY * error + NEGLIGIBLE * power(exact).mean()
    if not close or error > UNRESOLVED * own.mean():
        return False
    refitted = (own * (power(u).mean((0, 4)) / q).sqrt()).to(problem.dtype)
    noise = (noise * solved.noise_ratio).clamp_min(MIN_NOISE)
    return explained(problem, refitted, noise, log_odds, users)


class _Left(NamedTuple):
    """What the pilots of the silent users gather of the whitened signal."""

    statistic: Tensor  # [K]
    score: Tensor  # [K, S, 1] in standard errors
    energy: Tensor  # [K]
    expected: Tensor  # [K] of any direction


def _left(cavity: Cavity) -> _Left:
    groups, solved = cavity.likelihood, cavity.posterior
    u = torch.view_as_real(solved.correlation)
    energy = torch.linalg.vector_norm(u.flatten(3), dim=-1).square().sum(0) / u.shape[-2]
    return _Left(
        statistic=activity_statistic(groups),
        score=groups.pooled().standard_score(),
        energy=energy @ (solved.floor / solved.noise_ratio),
        expected=solved.sensitivity.sum(-1).sum(0) @ solved.floor,
    )


def _one_is_left(suspects: Iterable[Cavity], scores: Tensor, bar: float) -> bool:
    """One of these pilots gathers far more than chance allows."""
    # Channels that are alike across bins or subcarriers widen the scatter of all the scores.
    scatter = (scores - scores.median(0).values).abs().median() / 0.6745  # 1 for a standard normal
    for cavity in suspects:
        groups = cavity.likelihood
        energy = groups.precision.lerp(groups.energy, 1 / scatter.clamp_min(1))
        if activity_statistic(groups._replace(energy=energy)).max() > bar:
            return True
    return False


def _a_crowd_is_left(left: _Left, pilots: Tensor) -> bool:
    """These pilots gather more than other directions do, though none stands out."""
    _, slots, users = pilots.shape
    if users <= slots:
        return False
    excess = left.energy - left.expected
    # Pilots that resemble each other more than random ones do are not independent witnesses.
    gram = pilots @ pilots.mH / (power(pilots).mean((1, 2), keepdim=True) * users + 1e-30)
    likeness = users * power(gram - torch.eye(slots).to(gram)).mean()
    error = excess.std() * (likeness.clamp_min(1) / users).sqrt()
    # At G = 1, the excess is nothing but rounding.
    rounding = 1e-9 * left.expected.mean()
    return bool(excess.mean() > CROWD * error + rounding)


def _many_are_in_doubt(log_odds: Tensor) -> bool:
    """With too few slots, many sets of users fit equally well."""
    wrong = (-log_odds.abs()).sigmoid()
    tolerated = max(TOLERATED, TOLERATED_SHARE * int((log_odds > 0).sum()))
    return bool(wrong[wrong > DOUBTFUL].sum() > tolerated)
