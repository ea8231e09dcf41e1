"""The tests of whether an estimate explains its frame."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.ep.cavity import Cavity, leave_out
from unfolded_amp.inference.ep.likeliest import MIN_NOISE
from unfolded_amp.inference.ep.loop import surprise
from unfolded_amp.inference.ep.state import Problem, variances_of
from unfolded_amp.numerics.signals import power

# The `surprise`, beyond ln K, of a user left unexplained. Were Σ exact, 7 would be a chance of
# 1e-3 a frame, but it is fitted, and channels are not Gaussian.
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
        for some in problem.groups(of):
            yield leave_out(look(some), variances_of(some, variance, users), problem.dtype)

    left = _Left(*map(torch.cat, zip(*map(_left, cavities(silent)), strict=True)))
    bar = UNEXPLAINED + math.log(len(silent))
    suspects = silent[left.surprise > bar]  # allowing for the scatter can only lower it
    return not (
        _one_is_left(cavities(suspects), left.score, bar)
        or _a_crowd_is_left(left, problem.pilots[..., silent])
    )


@torch.no_grad()
def explained_roughly(
    problem: Problem, channel: Tensor, variance: Tensor, noise: Tensor, log_odds: Tensor
) -> bool:
    """For a receiver that only approaches the Gaussian step, and found `channel` [P, K, M].

    Its variances are not the likeliest, as the tests assume, so they first move towards those.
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

    surprise: Tensor  # [K]
    score: Tensor  # [K, S, 1] in standard errors
    energy: Tensor  # [K]
    expected: Tensor  # [K] of any direction


def _left(cavity: Cavity) -> _Left:
    cells, solved = cavity.likelihood, cavity.posterior
    u = torch.view_as_real(solved.correlation)
    energy = torch.linalg.vector_norm(u.flatten(3), dim=-1).square().sum(0) / u.shape[-2]
    return _Left(
        surprise=surprise(cells),
        score=cells.pooled().standard_score(),
        energy=energy @ (solved.floor / solved.noise_ratio),
        expected=solved.sensitivity.sum(-1).sum(0) @ solved.floor,
    )


def _one_is_left(suspects: Iterable[Cavity], scores: Tensor, bar: float) -> bool:
    """One of these pilots gathers far more than chance allows."""
    # Channels that are alike across bins or subcarriers widen the scatter of all the scores.
    scatter = (scores - scores.median(0).values).abs().median() / 0.6745  # 1 for a standard normal
    for cavity in suspects:
        cells = cavity.likelihood
        energy = cells.precision.lerp(cells.energy, 1 / scatter.clamp_min(1))
        if surprise(cells._replace(energy=energy)).max() > bar:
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
