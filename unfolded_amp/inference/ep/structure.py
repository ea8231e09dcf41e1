"""How unevenly the users' powers are spread over the angular bins, as the frame itself shows."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.numerics.signals import power

NEGLIGIBLE = 0.25  # a variance of a user's power over the bins, for a mean of 1


class Structure(NamedTuple):
    """The last axis holds that variance, and the covariance of adjacent bins.

    Both are zero for independent fading.
    """

    by_link: Tensor  # [K, S, 2] of each observation, interference included
    typical: Tensor  # [B, 2] of a user's own power
    standard_error: Tensor  # [B, 2] of that

    def ruled_out(self) -> Tensor:
        """[B]"""
        return (self.typical + 2 * self.standard_error < NEGLIGIBLE).all(1)


def measure_structure(flat: Cavity, slots: int, frames: int = 1) -> Structure:
    """From a cavity of all users, with one group for each site."""
    energy = power(flat.posterior.correlation[:, :, :, 0]).to(flat.share.dtype) + 1e-20
    subcarriers, _, _, bins = energy.shape
    profile = (energy / energy.mean(-1, keepdim=True)).mean(0) - 1
    # Less what independent exponential energies would give.
    variance = profile.square().mean(-1) - (bins - 1) / (bins + 1) / subcarriers
    covariance = (profile * profile.roll(1, -1)).mean(-1) + 1 / (bins + 1) / subcarriers
    by_link = torch.stack([variance / (1 + 1 / subcarriers), covariance], -1)
    spread = by_link.new_tensor([2 / (subcarriers + 1), 1 / subcarriers]) / (subcarriers * bins)

    # A user's own power is the share q v of what is observed. Users' observations overlap by 1/G.
    weight = flat.share.square().unflatten(0, (frames, -1))
    information = weight.square().sum((1, 2)) + 1e-9
    overlap = 1 + 2 * weight.sum(1).square().sum(1) / (information * slots**2)
    typical = (weight * by_link.unflatten(0, (frames, -1))).sum((1, 2)) / information
    return Structure(by_link, typical, (spread * overlap / information).sqrt())
