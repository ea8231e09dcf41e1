"""Recognises a frame that is mostly noise, and the users that stand out of it.

The covariance between slots is Σ_k γ_k s_k s_kᴴ + σI, which is linear in the users' powers and
the noise. Least squares gives both without bias, whatever the load, once P G² is well above K.
The signal [B, P, G, M] and the pilots [B, P, G, K] have unit power.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import correlations, power

MIN_NOISE_SHARE = 0.4  # of the received power: an SNR below 2 dB
NOISE_SCORE, USER_SCORE = 5.0, 2.5  # in standard errors
MAX_USERS = 4096  # the fit holds K² numbers
FIRST_LOOK = 80  # users


def powers_above_noise(received: Tensor, pilots: Tensor) -> Tensor:
    """Each user's power [B, K], or zero if it does not stand out of the noise.

    All of a frame's are infinite unless it is clearly mostly noise.
    """
    powers = torch.full_like(pilots.real[:, 0, 0], torch.inf)
    if pilots.shape[-1] > MAX_USERS:
        return powers
    gathered = (correlations(pilots, received) / received.shape[-1]).sum(1)
    # Users left out pass for noise, so a cheap fit of the strongest clears most frames.
    # Picking them by the data hides some of the noise, hence the lower bar.
    norms = power(pilots).sum((1, 2)).clamp_min(1e-12)
    strongest = (gathered / norms).topk(min(FIRST_LOOK, pilots.shape[-1])).indices
    few = pilots.take_along_dim(strongest[:, None, None], -1), gathered.gather(1, strongest)
    gram, target = _normal_equations(received, *few)
    suspects = torch.linalg.solve_ex(gram, target).result[:, -1] > 0.6 * MIN_NOISE_SHARE
    # The fit has one noise level. AMP copes better with a few jammed antennas or subcarriers.
    columns = power(received).mean(-2).flatten(1)
    suspects &= columns.mean(1) < 1.5 * columns.median(1).values

    for trial in suspects.nonzero():
        values, errors = fit_powers(received[trial], pilots[trial], gathered[trial])
        if values[-1] > max(MIN_NOISE_SHARE, NOISE_SCORE * float(errors[-1])):
            powers[trial] = like(values.where(values > USER_SCORE * errors, 0)[:-1], powers)
    return powers


def fit_powers(received: Tensor, pilots: Tensor, gathered: Tensor) -> tuple[Tensor, Tensor]:
    """For a batch of one: the users' powers and, last, the noise; and their standard errors."""
    if (pilots == pilots[:, :1]).all():  # then subcarriers are only more antennas
        gathered = gathered / pilots.shape[1]
        received, pilots = received.transpose(1, 2).flatten(2)[:, None], pilots[:, :1]
    gram, target = (
        part[0].cpu().double() for part in _normal_equations(received, pilots, gathered)
    )
    inverse = torch.linalg.inv_ex(gram).inverse
    values = inverse @ target
    sample = received @ received.mH / received.shape[-1]
    if (spare := sample.numel() - len(values)) < len(values) / 4 + 16:
        return values, torch.full_like(values, torch.inf)
    misfit = (power(sample).sum().item() - values @ target).abs()
    # Subcarriers with like pilots may repeat their errors: about 1 if none do, and P if all.
    directions = normalize(pilots[0].permute(2, 0, 1), dim=-1)
    alike = power(directions @ directions.mH).square().sum((1, 2)).mean().item()
    repeats = max(alike / pilots.shape[1], 1)
    return values, (repeats * misfit / spare * inverse.diagonal().abs()).sqrt()


def _normal_equations(received: Tensor, pilots: Tensor, gathered: Tensor) -> tuple[Tensor, Tensor]:
    batch, subcarriers, slots, users = pilots.shape
    gram = gathered.new_zeros(batch, users + 1, users + 1)
    for each in pilots.unbind(1):
        gram[:, :-1, :-1] += power(each.mH @ each)
    gram[:, -1, :-1] = gram[:, :-1, -1] = power(pilots).sum((1, 2))
    gram[:, -1, -1] = subcarriers * slots
    # Where the pilots cannot tell two unknowns apart, this ridge gives both a vast error.
    gram.diagonal(0, 1, 2).mul_(1 + 1e-5).add_(1e-9)
    return gram, torch.cat([gathered, power(received).mean(-1).sum((1, 2))[:, None]], 1)
