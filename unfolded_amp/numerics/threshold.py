"""Where to cut scores that come from silent users and from senders, fitted to the scores alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

SHAPE = 1.2  # of the silent users' Weibull law: between a half-normal and an exponential one
FIRST_CUTS = (2.5, 6.0, 20.0, 100.0)  # each starts one run of EM
STEPS = 40


class Mixture(NamedTuple):
    """Silent users' scores have a Weibull law, and senders' a log-normal one."""

    scale: float
    centre: float  # the mean of the senders' log scores
    width: float  # and their standard deviation
    share: float  # of the senders

    def log_densities(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the log scores, each with its share: the silent users', and the senders'."""
        reduced, distance = SHAPE * (logs - np.log(self.scale)), (logs - self.centre) / self.width
        silent = np.log((1 - self.share) * SHAPE) + reduced - np.exp(reduced)
        return silent, np.log(self.share / self.width / (2 * np.pi) ** 0.5) - distance**2 / 2


def fitted_threshold(scores: np.ndarray, samples: float) -> float:
    """Above it, a power in standard errors is more likely a sender's than a silent user's.

    Most silent users get exactly zero. With few `samples` of each user, the rest reach further.
    """
    if not len(logs := np.log(scores[scores > 0])):
        return FIRST_CUTS[0]
    fits = [_fit(logs, 1.0 * (logs > np.log(cut)), 0.9 + 30 / samples) for cut in FIRST_CUTS]
    best = max(fits, key=lambda fit: np.logaddexp(*fit.log_densities(logs)).sum())
    grid = np.log(best.scale) + np.linspace(0, 4, 201)
    return float(np.exp(grid[np.greater(*best.log_densities(grid))].max(initial=grid[0])))


def _fit(logs: np.ndarray, sends: np.ndarray, widest: float) -> Mixture:
    """Each estimate counts in a few imagined scores, which decide where a frame has none."""
    for _ in range(STEPS):
        silent, senders = (1 - sends).sum(), sends.sum() + 0.3
        scale = min(
            (((1 - sends) @ np.exp(SHAPE * logs) + 3) / (silent + 3)) ** (1 / SHAPE), widest
        )
        centre = (sends @ logs + 0.3 * np.log(10 * scale)) / senders
        width = np.sqrt((sends @ (logs - centre) ** 2 + 0.5) / (senders + 2))
        fit = Mixture(scale, max(centre, np.log(2.5 * scale)), width, senders / (len(logs) + 1.3))
        sends = expit(-np.subtract(*fit.log_densities(logs)))
    return fit
