"""Finds frequency offsets that are too large for a gradient: a pilot resolves 1/G turns a slot."""

import math

import torch
from torch import Tensor

from unfolded_amp.inference.radio.fault import EVIDENCE, log_likelihood, rough_fit, turned
from unfolded_amp.inference.radio.residual import Residual, independent_columns
from unfolded_amp.inference.screens import john_scores
from unfolded_amp.numerics.signals import power

OVERSAMPLING = 8
STANDS_OUT = 2.0  # standard errors
RIVALS = 3  # common offsets that get a full fit
REACH = 0.06  # turns a slot, of a user's own offset
MOST_ATOMS = 2**23  # entries of all the pilots at all the offsets that are tried


def search(residual: Residual) -> tuple[float, Tensor]:
    """A further common offset, or users' own [K], if pilots turned by them fit far better."""
    received, pilots = residual.problem.received, residual.problem.pilots
    none = torch.zeros_like(pilots.real[0, 0])
    if _is_white(residual) or not (rivals := _rivals(received, pilots)):
        return 0.0, none
    tried = [(turns, none) for turns in rivals]
    if (own := _each_user(received, pilots, REACH)).any():
        tried.append((0.0, own))
    # Antennas that hear alike repeat their evidence, and each offset chosen fits some noise.
    now = log_likelihood(received, pilots)
    repeats = received.shape[-1] / independent_columns(received.flatten(0, 1))
    gained = [
        (log_likelihood(received, turned(pilots, common + own)) - now) / repeats
        - (EVIDENCE + 2 * int(own.count_nonzero()))
        for common, own in tried
    ]
    return tried[gained.index(max(gained))] if max(gained) > 0 else (0.0, none)


def _is_white(residual: Residual) -> bool:
    """By John's test, once whitened. Then no other pilots would fit much better."""
    scores = john_scores(residual.whiten(residual.problem.received))
    return bool(scores.sum() < STANDS_OUT * len(scores) ** 0.5)


def _rivals(received: Tensor, pilots: Tensor) -> list[float]:
    """The common offsets at which more pilots stand out of a matched filter than at none."""
    slots = pilots.shape[1]
    sample, single = (received @ received.mH).to(torch.complex64), pilots.to(torch.complex64)
    conjugate = single.conj().resolve_conj()
    lags = [
        sample.diagonal(-lag, 1, 2).flatten()
        @ (conjugate[:, lag:] * single[:, :-lag]).flatten(0, 1)
        for lag in range(1, slots)
    ]
    by_lag = torch.stack([0 * lags[0], *lags], 1)
    gathered = torch.fft.fft(by_lag, OVERSAMPLING * slots).real
    scores = gathered / (power(by_lag).sum(1).mean() / 2 + 1e-30).sqrt()
    pooled = (scores - STANDS_OUT).relu().square().sum(0)
    turns = torch.fft.fftfreq(len(pooled)).to(pooled)
    peaks = (pooled > pooled.roll(1)) & (pooled >= pooled.roll(-1))
    peaks &= pooled > pooled[turns.abs() < 0.25 / slots].max()
    return list(turns[peaks][pooled[peaks].argsort(descending=True)[:RIVALS]].tolist())


def _each_user(received: Tensor, pilots: Tensor, reach: float) -> Tensor:
    """[K] by maximum likelihood, with each user at each offset of a grid as a further user."""
    step = 1 / (2 * pilots.shape[1])
    side = min(math.floor(reach / step), MOST_ATOMS // pilots.numel() // 2)
    grid = step * torch.arange(-side, side + 1).to(pilots.real)
    if not side:
        return grid.expand(pilots.shape[-1])
    atoms = torch.cat([turned(pilots, each) for each in grid], -1)
    powers = rough_fit(received, atoms).powers.view(len(grid), -1)
    near = powers * ((grid[:, None] - grid[powers.argmax(0)]).abs() < 1.5 * step)
    own = grid @ near / near.sum(0).clamp_min(1e-30)
    # A grid that is wider than the offsets are only lets in more false users.
    strong = near.sum(0).square()
    used = 3 * float(own.abs() @ strong / strong.sum().clamp_min(1e-30)) + step / 2
    return _each_user(received, pilots, used) if used < 0.7 * reach else own
