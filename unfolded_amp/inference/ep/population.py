"""The distribution of the active users' powers, fitted to the frame itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Likelihood
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.owners import Owners

# The shares of the active users that its atoms stand for, from the weakest up.
ATOMS = (0.01, 0.03, 0.06, 0.1, 0.1, 0.1, 0.2, 0.2, 0.15, 0.05)
WEAKEST, WEAK, MEDIAN, STRONG = 0, 3, 6, 8


class Population(NamedTuple):
    atoms: Tensor  # [K, S, atoms] the powers that each link may have
    log_ratio: Tensor  # [K, S, 1] of sending with one of those, against silence
    level: Tensor  # [K, S, 1] their posterior's geometric mean


def fit_population(
    level: Tensor, chance: Tensor, scale: Tensor, link: Likelihood, owners: Owners
) -> Population:
    """From each link's `level` over its `scale`, such as a known gain, and each user's `chance`."""
    relative, order = owners.padded(level / scale, torch.inf).flatten(1).sort()
    mass = owners.padded(chance[:, None].expand(level.shape[:2]) + 1e-12, 0).flatten(1)
    mass = mass.gather(1, order).cumsum(1)
    shares = level.new_tensor(ATOMS)
    places = torch.searchsorted(mass, mass[:, -1:] * (shares.cumsum(0) - shares / 2))
    atoms = scale * owners.spread(relative.gather(1, places.clamp_max(mass.shape[1] - 1)))[:, None]
    (joint,) = _joint(atoms, link, shares)
    mean = (joint.softmax(-1) * atoms.log()).sum(-1, keepdim=True).exp()
    return Population(atoms, joint.logsumexp(-1, keepdim=True), mean)


@elementwise
def _joint(atoms: Tensor, link: Likelihood, shares: Tensor) -> tuple[Tensor]:
    return (link.log_ratio(atoms) + shares.log(),)
