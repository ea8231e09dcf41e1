"""Two users that chose one pilot, and so the same channel uses.

Through the sum of their channels, neither word may decode. But their data span two directions,
in which the two can be told apart by the constant modulus of QPSK.
"""

import math

import torch
from torch import Tensor

from unfolded_amp.numerics.signals import power

MARGIN = 1.1  # over the largest eigenvalue of noise alone
TILTS, TURNS = 7, 12  # the grid of combiners


def noise_edge(samples: int, antennas: int) -> float:
    """Beyond which an eigenvalue of white noise is no chance, by Marchenko and Pastur's law."""
    return MARGIN * (1 + math.sqrt(antennas / samples)) ** 2


def one_of_two(heard: Tensor, channel: Tensor) -> tuple[Tensor, Tensor]:
    """Which candidates' uses [C, n, M], in noise of unit power, hold two users; and one's symbols.

    The `channel` [C, M], which has some of both, gives the phase.
    """
    _, samples, antennas = heard.shape
    values, vectors = torch.linalg.eigh(heard.mH @ heard / samples)
    white = heard @ vectors[..., -2:] * values[:, None, -2:].clamp_min(1).rsqrt()
    tilt, turn = torch.cartesian_prod(
        torch.linspace(0, math.pi / 2, TILTS), torch.arange(TURNS) * 2 * math.pi / TURNS
    ).T
    tried = white @ torch.stack([tilt.cos() + 0j, torch.polar(tilt.sin(), turn)])
    best = power(tried).square().mean(1).argmin(1)
    symbols = tried[torch.arange(len(best)), :, best]
    phase = (symbols.conj()[:, None] @ heard @ channel.conj()[..., None])[:, 0].sgn()
    return values[:, -2] > noise_edge(samples, antennas), symbols * phase
