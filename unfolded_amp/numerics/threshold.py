"""Where to cut scores of silent and of active users, fitted to the scores alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

FIRST_CUTS = (2.5, 6.0, 20.0, 100.0)  # each starts one run of EM
STEPS = 40
PRICE = 4.0  # the log-likelihood that it must gain to suppose any active user


class Mixture(NamedTuple):
    """Silent users' scores have a Weibull law, and active ones' a log-normal one."""

    shape: float
    scale: float
    centre: float  # the mean of the active ones' log scores
    width: float  # and their standard deviation
    share: float  # of the active users

    def log_densities(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the log scores, each with its share: the silent users', and the active ones'."""
        reduced, distance = (
            self.shape * (logs - np.log(self.scale)),
            (logs - self.centre) / self.width,
        )
        silent = np.log((1 - self.share) * self.shape) + reduced - np.exp(reduced)
        return silent, np.log(self.share / self.width / (2 * np.pi) ** 0.5) - distance**2 / 2

    def merit(self, logs: np.ndarray) -> float:
        likelihood = np.logaddexp(*self.log_densities(logs)).sum()
        return float(likelihood - min(self.share * len(logs), PRICE))


def fitted_threshold(scores: np.ndarray, samples: float) -> float:
    """Above it, a power in standard errors is more likely an active user's than a silent user's.

    Most silent users get exactly zero, and take no part.
    """
    if not len(logs := np.log(scores[scores > 0])):
        return FIRST_CUTS[0]
    fits = [_fit(logs, 1.0 * (logs > np.log(cut)), samples) for cut in FIRST_CUTS]
    best = max(fits, key=lambda fit: fit.merit(logs))
    grid = np.log(best.scale) + np.linspace(0, 4, 201)
    return float(np.exp(grid[np.greater(*best.log_densities(grid))].max(initial=grid[0])))


def _fit(logs: np.ndarray, sends: np.ndarray, samples: float) -> Mixture:
    """Each estimate counts in a few imagined scores, which decide where a frame has none."""
    # With many samples of a user, the law is near a half-normal one. With few, it reaches further.
    shape, widest = max(1.27 - 1.5 / samples, 0.7), 0.9 + 10 / samples
    for _ in range(STEPS):
        silent, active = (1 - sends).sum(), sends.sum() + 0.3
        moment = ((1 - sends) @ np.exp(shape * logs) + 3) / (silent + 3)
        scale = min(moment ** (1 / shape), widest)
        centre = (sends @ logs + 0.3 * np.log(10 * scale)) / active
        width = np.sqrt((sends @ (logs - centre) ** 2 + 0.5) / (active + 2))
        centre = max(centre, np.log(2.5 * scale))
        fit = Mixture(shape, scale, centre, width, active / (len(logs) + 1.3))
        sends = expit(-np.subtract(*fit.log_densities(logs)))
    return fit
