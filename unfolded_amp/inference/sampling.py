"""The exact posterior of the users' activity under independent fading, by Gibbs sampling.

The share of active users, the mean and the spread of their powers in dB, and the noise are all
unknown, and are sampled too. So faint users must explain more of a frame than noise would.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

SWEEPS, BURN_IN = 80, 15
SPACING = 1.5  # dB between the powers that a user may have
SPREADS = np.array([0.75, 1.5, 3.0, 6.0, 12.0])  # dB, the standard deviations that they may have
SPREAD_PRIOR = np.log([0.4, 0.15, 0.15, 0.15, 0.15])
FAINTEST = 0.1  # of a power's standard error in the noise alone
RARITY = 4.0  # the share of active users is Beta(1, this) beforehand


@torch.no_grad()
def sample_activity(
    received: Tensor, pilots: Tensor, powers: Tensor, noise: float, known: bool
) -> Tensor:
    """The chances [K] for one frame of unit power. It starts from those powers and that noise."""
    from unfolded_amp.kernels.gibbs import sweep  # Numba is slow to import

    (subcarriers, slots, antennas), users = received.shape, pilots.shape[-1]
    random, s = np.random.default_rng(0), pilots.cpu().numpy()
    by_user = np.ascontiguousarray(s.transpose(2, 0, 1))
    samples = torch.linalg.qr(received.cpu().mT).R.contiguous().numpy()

    error = max(noise, 1e-3) / slots / (subcarriers * antennas) ** 0.5
    start = 10 * np.log10(powers.cpu().double().numpy() + 1e-30)
    grid = np.arange(
        10 * np.log10(FAINTEST * error), max(start.max(), 10 * np.log10(error)) + 9, SPACING
    )
    levels = np.append(0, 10 ** (grid / 10))
    places = np.searchsorted(grid, start) * (start > 10 * np.log10(4 * error))
    # Each population's log-probabilities of the levels. Its mean is one that could be detected.
    means = grid[grid > 10 * np.log10(2 * error)]
    shapes = -(((grid - means[:, None, None]) / SPREADS[:, None]) ** 2) / 2
    shapes -= np.logaddexp.reduce(shapes, -1, keepdims=True)
    prior, shapes = (
        np.broadcast_to(SPREAD_PRIOR, shapes.shape[:2]).ravel(),
        shapes.reshape(-1, len(grid)),
    )

    def draw(log_weights: np.ndarray) -> int:
        return int((log_weights + random.gumbel(size=len(log_weights))).argmax())

    silent = []
    for _ in range(SWEEPS):
        active = places > 0
        own = s[..., active]
        values, vectors = np.linalg.eigh((own * levels[places[active]]) @ own.conj().mT)
        values = values.clip(0)
        if not known:
            energy = (np.abs(samples @ vectors.conj()) ** 2).sum(1).ravel()
            tried = noise * np.exp(0.05 * (np.arange(21) - random.integers(21)))
            totals = values.ravel() + tried[:, None]
            noise = max(tried[draw(-(energy / totals + antennas * np.log(totals)).sum(1))], 1e-6)
        inverse = (vectors / (values[:, None] + noise)) @ vectors.conj().mT
        shape = shapes[draw(prior + shapes[:, places[active] - 1].sum(1))]
        share = random.beta(1 + active.sum(), RARITY + users - active.sum())
        log_prior = np.append(np.log1p(-share), np.log(share) + shape)
        given = by_user, samples, inverse, places, levels, log_prior
        silent.append(sweep(*given, antennas, random.random(users)))
    return torch.from_numpy(1 - np.mean(silent[BURN_IN:], 0)).to(powers.device)


@cache
def load_sampler() -> None:
    ones = torch.ones(1, 2, 2, dtype=torch.complex128, device="cpu")
    sample_activity(ones, ones, ones.real[0, 0], 1.0, known=True)
