"""The tests of whether an estimate explains its frame."""

import math

import torch
from torch import Tensor

from unfolded_amp.ep.cavity import Cavity, leave_out
from unfolded_amp.ep.gaussian import Posterior
from unfolded_amp.ep.likeliest import MIN_NOISE
from unfolded_amp.ep.loop import surprise
from unfolded_amp.ep.state import Problem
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
def explained(problem: Problem, variance: Tensor, noise: Tensor, log_odds: Tensor) -> bool:
    """For the users' variances [K, S, N], the sites' noise [S], and the log-odds [K]."""
    silent = log_odds < 0
    solved = problem.solve(variance, noise).of(silent)
    return not (
        (silent.any() and _one_is_left(leave_out(solved, variance[silent], problem.dtype)))
        or _a_crowd_is_left(solved, problem.pilots[..., silent])
        or _many_are_in_doubt(log_odds)
    )


@torch.no_grad()
def explained_roughly(
    problem: Problem, channel: Tensor, variance: Tensor, noise: Tensor, log_odds: Tensor
) -> bool:
    """For a receiver that only approaches the Gaussian step, and found `channel` [P, K, M].

    Its variances are not the likeliest, as the tests assume, so they first move towards those.
    """
    users = (channel != 0).any(-1).any(0).index_fill(0, log_odds.argmax()[None], True)
    solved, own = problem.solve(variance, noise, users), variance[users]
    u, q = solved.correlation, solved.sensitivity.mean(0)
    exact = (u * own[..., None]).flatten(2)
    error, gap = (own * (1 - q * own)).mean(), power(channel[:, users] - exact).mean()
    close = gap <= ASTRAY * error + NEGLIGIBLE * power(exact).mean()
    if not close or error > UNRESOLVED * own.mean():
        return False
    refitted = torch.zeros_like(variance)
    refitted[users] = own * (power(u).mean((0, 4)) / q).sqrt()
    noise = (noise * solved.noise_ratio).clamp_min(MIN_NOISE)
    return explained(problem, refitted, noise, log_odds)


def _one_is_left(cavity: Cavity) -> bool:
    """One of these pilots gathers far more of the whitened signal than chance allows."""
    cells = cavity.likelihood
    scores = cells.pooled().standard_score()
    # Channels that are alike across bins or subcarriers widen the scatter of all the scores.
    scatter = (scores - scores.median(0).values).abs().median() / 0.6745  # 1 for a standard normal
    energy = cells.precision.lerp(cells.energy, 1 / scatter.clamp_min(1))
    left = surprise(cavity._replace(likelihood=cells._replace(energy=energy)))
    return bool(left.max() > UNEXPLAINED + math.log(len(left)))


def _a_crowd_is_left(solved: Posterior, pilots: Tensor) -> bool:
    """These pilots gather more of it than other directions do, though none stands out."""
    _, slots, users = pilots.shape
    if users <= slots:
        return False
    gathered = power(solved.correlation).mean(-1) / solved.noise_ratio[:, None]
    excess = (gathered - solved.sensitivity).sum((0, 3)) @ solved.floor
    # Pilots that resemble each other more than random ones do are not independent witnesses.
    gram = pilots @ pilots.mH / (power(pilots).mean((1, 2), keepdim=True) * users + 1e-30)
    likeness = users * power(gram - torch.eye(slots).to(gram)).mean()
    error = excess.std() * (likeness.clamp_min(1) / users).sqrt()
    # At G = 1, the excess is nothing but rounding.
    rounding = 1e-9 * (solved.sensitivity.sum((0, 3)) @ solved.floor).mean()
    return bool(excess.mean() > CROWD * error + rounding)


def _many_are_in_doubt(log_odds: Tensor) -> bool:
    """With too few slots, many sets of users fit equally well."""
    wrong = (-log_odds.abs()).sigmoid()
    tolerated = max(TOLERATED, TOLERATED_SHARE * int((log_odds > 0).sum()))
    return bool(wrong[wrong > DOUBTFUL].sum() > tolerated)
