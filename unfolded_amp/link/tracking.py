"""Each user's frequency offset, from the way that its symbols turn."""

import math

import torch
from torch import Tensor

from unfolded_amp.link.qam import Qam

REACH = 0.06  # turns a slot, about the offset that all users share
STEPS = 30  # of the grid, to one turn over the whole frame
SPREADS = 0.0, 0.002, 0.005, 0.01, 0.02, 0.04  # that the users' offsets may have
MEANS = 121  # about so many of the grid's points are tried as their mean
EVIDENCE = 10.0  # nats, before any further offset is believed
ANCHOR = 10.0  # the precision of the phase that the pilots give
PROBES = 4  # phases within a quarter turn


def turning(turns: Tensor, pilot_length: int, slots: int) -> Tensor:
    """[..., slots], from the middle of the pilots."""
    return (2j * torch.pi * turns[..., None] * (torch.arange(slots) - (pilot_length - 1) / 2)).exp()


def blind_harmonic(qam: Qam, heard: Tensor, precision: Tensor) -> Tensor:
    """The c for which an unknown symbol's log-likelihood of a phase θ is near Re(c exp(-4jθ))."""
    turned = (-0.5j * torch.pi * torch.arange(PROBES) / PROBES).exp().to(torch.complex64)
    fits = qam.likelihood(heard[..., None] * turned, precision[..., None])
    return 2 / PROBES * fits.to(torch.complex64) @ turned.conj() ** 4


def track(harmonics: Tensor, orders: Tensor, before: Tensor, common: float) -> Tensor:
    """The mean of exp(jθ) in each slot [C, T], where θ is a line with a normal prior on its slope.

    A data slot's log-likelihood is Re(harmonic exp(-j order θ)). `before` is the last result.
    """
    slots = before.shape[1]
    pilot_length, side = slots - harmonics.shape[1], math.ceil(REACH * STEPS * slots)
    grid = torch.arange(-side, side + 1) / (STEPS * slots)
    lines = turning(common + grid, pilot_length, slots).to(torch.complex64)
    start = (before * lines[side].conj())[:, :pilot_length].sum(1, keepdim=True).sgn()
    sums = before.new_empty(len(before), len(grid))
    for order in orders.unique().tolist():
        own, turned = orders == order, lines[:, pilot_length:].mH ** order
        sums[own] = harmonics[own] @ turned * start[own].conj() ** order + ANCHOR / order**2
    fits = sums.abs().double()
    chances = (fits - fits.amax(1, keepdim=True)).exp() + 1e-30

    every = max(2 * side // MEANS, 1)
    distances = (grid - grid[side % every :: every, None]).double()
    spreads = distances.new_tensor(SPREADS)[:, None, None] + 1e-9
    priors = (-((distances / spreads) ** 2) / 2).softmax(-1).flatten(0, 1)
    evidence, best = (chances @ priors.T).log().sum(0).max(0)
    if evidence - chances[:, side].log().sum() < EVIDENCE:
        return start * lines[side]
    chances = chances * priors[best]
    phases = (1j * sums.angle() / orders[:, None]).exp()
    return start * ((chances / chances.sum(1, keepdim=True) * phases).to(torch.complex64) @ lines)
