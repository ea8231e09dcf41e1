"""A second opinion on who is active, for cells that are small enough to sample exactly.

With few users to compare, the network can take noise for a crowd of faint users, who then vouch
for each other. The sampler cannot, but it knows nothing of angles.
"""

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.inference.ep.state import Proposal, Step
from unfolded_amp.inference.ep.structure import measure_structure
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.sampling import sample_activity
from unfolded_amp.numerics.signals import to_angular, to_antennas

MOST_USERS, MOST_SAMPLES, MOST_WORK = 400, 4096, 2e6  # K, P G M, and K P G²
DOUBT = 0.5  # the errors that the network may expect without one
STRUCTURE = 2.0  # standard errors


def is_due(problem: Problem, log_odds: Tensor) -> bool:
    _, slots, users = problem.pilots.shape
    small = users <= MOST_USERS and problem.received.numel() <= MOST_SAMPLES
    cheap = problem.pilots.numel() * slots <= MOST_WORK and problem.array.sites == 1
    return small and cheap and _doubt(log_odds.detach().sigmoid()) > DOUBT


@torch.no_grad()
def second_opinion(
    problem: Problem, first: Step[Proposal, Cavity], log_odds: Tensor
) -> Tensor | None:
    """Log-odds [K] in place of the network's, or None if those stand."""
    powers, noise = first.state.variance[:, 0, 0], float(first.state.noise_variance)
    gains = torch.ones_like(powers) if problem.gains is None else problem.gains[:, 0, 0]
    gains = gains / gains.max()
    known = problem.noise_variance is not None
    chance = sample_activity(
        problem.received, problem.pilots * gains.sqrt(), powers / gains, noise, known
    )
    if _angles_tell(problem, first.cavity):
        own = log_odds.sigmoid().to(chance)
        if (doubt := _doubt(chance)) > _doubt(own):
            return None
        chance = chance.lerp(own, doubt / (doubt + _doubt(own)))
    return chance.logit(1e-12).to(log_odds)


def _doubt(chance: Tensor) -> float:
    return float(chance.minimum(1 - chance).sum())


def _angles_tell(problem: Problem, flat: Cavity) -> bool:
    """Whether powers are more uneven over the bins than if the antennas' phases are scrambled.

    Fading that repeats on all subcarriers makes them uneven on any array.
    """
    array, (subcarriers, slots, antennas) = problem.array, problem.received.shape
    phases = torch.rand(antennas, generator=torch.Generator().manual_seed(0), device="cpu")
    u = flat.posterior.correlation
    u = to_angular(to_antennas(u, array) * (2j * torch.pi * phases).exp().to(u), array)
    scrambled = flat._replace(posterior=flat.posterior._replace(correlation=u))
    real, luck = (
        measure_structure(flat, slots),
        measure_structure(scrambled, slots).typical[0, 0].relu(),
    )
    error = real.standard_error * (1 + luck * subcarriers)  # such subcarriers count as one
    return bool((real.typical - torch.stack([luck, 0 * luck]) > STRUCTURE * error).any())
