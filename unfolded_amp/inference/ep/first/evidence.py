"""What the signal says of each (user, bin), with that entry's own prior left out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.ep.first.gaussian import GaussianModel, Posterior
from unfolded_amp.numerics.signals import power

BIN_FEATURES, FRAME_FEATURES = 10, 9
MIN_UNEXPLAINED = 1e-5  # of 1 - q v, which single precision cannot resolve further


class State(NamedTuple):
    variance: Tensor  # v [B, K, M]
    noise_variance: Tensor  # σ [B, 1, 1]
    log_odds: Tensor  # [B, K] of being active
    posterior: Posterior  # under that v and σ

    def channel(self) -> Tensor:
        return self.variance[:, None] * self.posterior.correlation

    def unexplained(self) -> Tensor:
        """The share of an entry's prior variance that remains, 1 - q v."""
        return (1 - self.posterior.sensitivity * self.variance[:, None]).clamp_min(MIN_UNEXPLAINED)


class Evidence(NamedTuple):
    """The features have no units, and grow slowly with every size, so one network serves all."""

    bins: Tensor  # [B, K, M, BIN_FEATURES]
    frame: Tensor  # [B, FRAME_FEATURES]
    reference: Tensor  # [B, K, M] the power that the entry seems to have
    resolution: Tensor  # [B, K, M] the variance D of its observation, pooled over subcarriers


def gather_evidence(model: GaussianModel, state: State, layer: int) -> Evidence:
    """Each entry is observed as C = u/q, in noise of variance D = 1/q - v."""
    _, subcarriers, slots, users = model.pilots.shape
    variance, q = state.variance, state.posterior.sensitivity
    energy, unexplained = power(state.posterior.correlation), state.unexplained()
    precision = q / unexplained  # 1/D
    snr = energy / (q * unexplained)  # |C|²/D
    resolution = 1 / precision.mean(1)

    # The slope and the curvature of the log-likelihood in the entry's power, at v and at zero.
    slope, curvature = (energy - q).sum(1), q.square().sum(1)
    standard_at_zero = (precision * (snr - 1)).sum(1) * precision.square().sum(1).rsqrt()
    fitted = (variance + slope / curvature).relu()  # one step of Fisher scoring
    reference = torch.minimum(fitted + resolution / subcarriers**0.5, 4 * model.bin_power) + 1e-12
    gain = precision * reference[:, None]
    llr = (snr * gain / (1 + gain) - gain.log1p()).sum(1)  # of that power against none

    user_power = variance.mean(-1, keepdim=True)
    typical = user_power.square().sum(1, keepdim=True) / user_power.sum(1, keepdim=True)
    bins = [
        _log(reference / typical),
        _log(resolution / typical),
        _log(variance / resolution + 0.01),
        _log(resolution * slots / state.noise_variance),
        _log(user_power / typical + 1e-3).expand_as(variance),
        2 * _log(snr.mean(1) + 0.1),
        standard_at_zero.asinh() / 2,
        (slope * curvature.rsqrt()).asinh(),
        llr.asinh() / 2,
        1 - unexplained.mean(1),
    ]
    active = state.log_odds.sigmoid().sum(1) + 0.5
    sizes = (subcarriers / 3, variance.shape[-1] / 32, slots / 16)
    frame = [
        *(torch.full_like(active, math.log(size) / 2) for size in sizes),
        torch.full_like(active, 2 / (layer + 1)),
        2 * _log(10 * active / users),
        2 * _log(active / slots),
        _log(100 * state.noise_variance[:, 0, 0]),
        2 * _log(typical[:, 0, 0] * active),
        (10 * state.posterior.noise_ratio[:, 0, 0].clamp_min(1e-6).log()).asinh(),
    ]
    return Evidence(torch.stack(bins, -1), torch.stack(frame, -1), reference, resolution)


def _log(values: Tensor) -> Tensor:
    return values.clamp(1e-6, 1e6).log() / 4
