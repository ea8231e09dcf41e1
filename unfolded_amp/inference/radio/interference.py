"""Noise from a few directions: unknown symbols through an unknown channel, on all subcarriers."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_amp.inference.gaussian import MIN_NOISE
from unfolded_amp.inference.radio.fault import EVIDENCE, Signal, log_likelihood
from unfolded_amp.inference.radio.residual import Residual
from unfolded_amp.numerics.signals import correlations, power, to_angular, to_antennas

MOST_DIRECTIONS = 4
ISOLATED = 1.7  # the gap after their eigenvalues, over the next gap
USUAL_GAP = 1.5  # that users who crowd in one direction leave
COINCIDENCE = 1.5  # nats against enough users lying in one direction to pass for an interferer
LIKE_USERS = 3.0  # nats for symbols that the users' pilots describe better than noise does
DAMPING = 0.3
LEAST_PRECISION = 0.35  # times the noise's: a longer step could overshoot where no user is


class Interference(NamedTuple):
    """Probabilistic PCA of the disturbance. Each bin gets what the other bins predict for it."""

    values: Tensor  # [P, G, M]
    bin_noise: Tensor | None  # [M] the error of that prediction
    directions: int
    whole: Tensor  # [P, G, M] all that was heard from those directions

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        array, factor = residual.problem.array, residual.signal.factor()
        if residual.has_bins():
            if not before:  # the bins' variances would have taken it up
                return None
            values, bin_noise = _from_other_bins(residual, before)
            return before._replace(values=to_antennas(values, array) / factor, bin_noise=bin_noise)
        received = residual.problem.received
        if before:
            received = received + to_angular(before.values * factor, array)
        basis = _directions(residual, received, removed=bool(before))
        whole = to_antennas(received @ basis @ basis.mH, array) / factor
        return cls(whole, None, basis.shape[1], whole) if basis.shape[1] else None

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(received=signal.received - self.values, bin_noise=self.bin_noise)

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        return {"interference": power(self.whole).mean((0, 1)) / signal_power.mean()}


def _directions(residual: Residual, received: Tensor, removed: bool) -> Tensor:
    """[M, directions]: those that stand far above the rest, and hold no few users' pilots."""
    (slots, antennas), whitened = received.shape[1:], residual.whiten(received).flatten(0, 1)
    most = min(MOST_DIRECTIONS, min(whitened.shape) // 3)
    small = whitened if len(whitened) < antennas else whitened.mH
    values = torch.linalg.eigvalsh(small @ small.mH).flip(0)[: most + 2]
    values = values.clamp_min(1e-3 * len(whitened))
    gaps = values[:-1] / values[1:]
    isolated = (gaps[:-1] > ISOLATED * gaps[1:]).nonzero()
    if slots < 2 or not len(isolated):
        return received.new_zeros(antennas, 0)
    basis = torch.linalg.svd(whitened, full_matrices=False).Vh[: int(isolated[-1]) + 1].mH
    gaps = values[: basis.shape[1]] / values[basis.shape[1]]
    each = zip((received @ basis).split(1, -1), gaps.tolist(), strict=True)
    return basis[:, [not _from_users(residual, symbols, gap, removed) for symbols, gap in each]]


def _from_users(residual: Residual, symbols: Tensor, gap: float, removed: bool) -> bool:
    """Whether one direction's symbols [P, G, 1] could be those of users who lie in it."""
    pilots, slots = residual.problem.pilots, symbols.shape[1]
    # If they are n users', one pilot has about this share of their energy.
    along = correlations(pilots, symbols) / power(pilots).sum(1).clamp_min(1e-30)
    share = float(along.sum(0).max() / power(symbols).sum())
    users = (1 - 1 / slots) / max(share - 1 / slots, 1e-3)
    if (users - 1) * math.log(gap / USUAL_GAP) < COINCIDENCE:
        return True
    # All users alike, as with correlated antennas. Σ is a fair witness once fitted without them.
    if removed and _log_ratio(residual, symbols) > LIKE_USERS:
        return True
    # Some users. Scrambled symbols show how well K pilots fit anything.
    phases = torch.rand(symbols.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    scrambled = symbols * (2j * torch.pi * phases).exp().to(symbols)
    return log_likelihood(symbols, pilots) > log_likelihood(scrambled, pilots) + 2.5 * EVIDENCE


def _log_ratio(residual: Residual, symbols: Tensor) -> float:
    """Of Σ against white noise, each at its best scale."""
    whitened = residual.whiten(symbols)
    volume = 2 * residual.root.diagonal(0, 1, 2).real.log().sum()
    return float(symbols.numel() * (power(symbols).sum() / power(whitened).sum()).log() - volume)


def _from_other_bins(residual: Residual, before: Interference) -> tuple[Tensor, Tensor]:
    """For each bin, its leave-one-out prediction [P, G, M] and that one's error [M]."""
    old = to_angular(before.values * residual.signal.factor(), residual.problem.array)
    whitened, precision = residual.by_bin
    precision = precision.mean((0, 1))
    noise, left = residual.bin_noise(), before.bin_noise
    left = torch.zeros_like(noise) if left is None else left
    # The disturbance as the Gaussian step sees it, with its own prediction left out.
    observed = old + whitened / precision.maximum(LEAST_PRECISION / noise)
    scale = ((1 / precision).maximum(noise) - left).clamp_min(MIN_NOISE).sqrt()
    rows = (observed / scale).flatten(0, 1)
    values, vectors = torch.linalg.eigh(rows.mH @ rows / len(rows))
    basis = vectors[:, -before.directions :]
    hat = basis * (1 - 1 / values[-before.directions :].clamp_min(1)) @ basis.mH
    leverage = hat.diagonal().real.clamp_max(1 - 1e-9)
    predicted = ((rows @ hat - leverage * rows) / (1 - leverage) * scale).view_as(old)
    error = leverage / (1 - leverage) * scale.square()
    predicted = predicted.lerp(old, DAMPING)
    # What fills one bin alone cannot be predicted, and users would soon take it up as their own.
    whole = to_angular(before.whole * residual.signal.factor(), residual.problem.array)
    loudest = power(residual.problem.received + old - whole).mean((0, 1)).max()
    unpredicted = power(whole - predicted).mean((0, 1)) - loudest
    return predicted, error.lerp(left, DAMPING).maximum(unpredicted)
