"""Line 8 of Algorithm 1: entries that are zero together share their beliefs."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.amp.parts import Refinement

Domain = Literal["spatial", "angular"]


class SharedBeliefs(Refinement):
    def __init__(self, domain: Domain) -> None:
        super().__init__()
        self.domain = domain

    def forward(self, belief: Tensor) -> Tensor:
        return refine(belief, self.domain)


def refine(belief: Tensor, domain: Domain) -> Tensor:
    """The next γ from the beliefs π, [..., P, K, M]."""
    if domain == "spatial" or belief.shape[-3] == belief.shape[-1] == 1:
        # (38). A lone entry has no neighbour for (42), and keeps its own belief.
        return belief.mean((-3, -1), keepdim=True)
    return neighbour_sum(belief) / neighbour_sum(torch.ones_like(belief[..., :1, :]))  # (42)


def neighbour_sum(values: Tensor) -> Tensor:
    """Over the adjacent subcarriers and bins that exist; nothing wraps around."""
    bins, subcarriers = pad(values, (1, 1)), pad(values, (0, 0, 0, 0, 1, 1))
    return bins[..., :-2] + bins[..., 2:] + subcarriers[..., :-2, :, :] + subcarriers[..., 2:, :, :]
