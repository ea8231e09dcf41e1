"""The records that GMMV-AMP passes from one iteration to the next."""

from typing import NamedTuple

from torch import Tensor

from unfolded_amp.core.array import LINE, AntennaArray


class Problem(NamedTuple):
    """Y = S X + N, in the domain in which X is sparse."""

    received: Tensor  # Y [B, P, G, M]
    pilots: Tensor  # S [B, P, G, K]
    pilot_power: Tensor  # |S|²
    array: AntennaArray = LINE
    left_out: int = 0  # users of the frame that are not among these K
    present: Tensor | None = None  # [B, K] the places that hold a user, if others are padding


def of_present(values: Tensor, present: Tensor | None, axis: int = 2) -> Tensor:
    """With zeros in the padding."""
    if present is None:
        return values
    shape = [len(present), *[1] * (values.ndim - 1)]
    shape[axis] = -1
    return values.where(present.view(shape), 0)


class Prior(NamedTuple):
    """The spike-and-slab prior (17) and the noise: everything that EM learns."""

    sparsity: Tensor  # γ, broadcasts to [B, P, K, M]
    mean: Tensor  # μ [B, P, 1, M]
    variance: Tensor  # τ [B, P, 1, M]
    noise_variance: Tensor  # σ [B, P, 1, M]


class State(NamedTuple):
    mean: Tensor  # x̂ [B, P, K, M]
    variance: Tensor  # v [B, P, K, M]
    factor_mean: Tensor  # Z [B, P, G, M]
    factor_variance: Tensor  # V [B, P, G, M]
    prior: Prior
    memory: tuple[Tensor, ...] = ()  # the denoiser's


class Solution(NamedTuple):
    """Where a run of the iteration ended."""

    channel: Tensor  # x̂ [B, P, K, M]
    belief: Tensor  # the refined γ, broadcasts to [B, P, K, M]
    noise_variance: Tensor  # σ [B, P, 1, M]
    iterations: Tensor  # [B]
    status: Tensor  # [B]
    slab_variance: Tensor  # τ, broadcasts to [B, P, K, M]
