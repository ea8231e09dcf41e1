"""The error to expect in each bin, from how crowded its solution is.

Where the paths take up nearly all of a bin's dimensions, other sets of paths fit as well. No one
user's bin shows that, nor does the posterior under the surrogate.
"""

import torch
from torch import Tensor, nn

from unfolded_amp.inference.ep.evidence import TINY
from unfolded_amp.inference.ep.wide.evidence import Evidence
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.networks.features import factor, ratio
from unfolded_amp.numerics.precision import like

BIN_FEATURES, HIDDEN = 11, 24


class Judge(nn.Module):
    """Corrects the users' own errors, and adds a share of the bin's power for misplaced paths."""

    def __init__(self) -> None:
        super().__init__()
        self.embed, self.of_bin = nn.Linear(2 * BIN_FEATURES, HIDDEN), nn.Linear(HIDDEN, 2)
        for parameter in self.of_bin.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor, error: Tensor, power: Tensor) -> Tensor:
        both = torch.cat([features, features.mean(1, keepdim=True).expand_as(features)], -1)
        hidden = nn.functional.silu(self.embed(like(both, self.embed.weight)))
        correction, misplaced = like(self.of_bin(hidden), error).unbind(-1)
        return error * factor(correction) + power * (3 * misplaced - 10).sigmoid()


@torch.no_grad()
def bin_features(
    evidence: Evidence,
    proposed: tuple[Tensor, Tensor],
    chance: Tensor,
    error: Tensor,
    fit: Tensor,
    noise: Tensor,
    dimensions: float,
) -> Tensor:
    """[B S, N, BIN_FEATURES]. The layer has `proposed` variances for both kinds of atom."""
    even, own = (
        _terms(atoms.variance, atoms.precision, wanted)
        for atoms, wanted in zip((evidence.even, evidence.atoms), proposed, strict=True)
    )
    size, sums = own[0].shape[-1], torch.stack([each.sum(-1) for each in own], -1)
    by_bin, by_user = (
        evidence.occupied.merged(size * torch.cat(even, -1), sums),
        evidence.bins.taken,
    )
    others = evidence.bins.power, by_user, (1 - chance)[:, None, None] * by_user, by_user.square()
    totals = evidence.owners.sum(torch.cat([by_bin, torch.stack(others, -1)], -1)).flatten(0, 1)
    left, squares, moved, power, taken, doubtful, largest = totals.unbind(-1)
    power = power + TINY
    load = taken / dimensions
    columns = [
        4 * load - 2,
        ratio((1 - load).clamp_min(1e-4), 0.2),
        ratio(error, power),
        ratio(left.clamp_min(0) + TINY, error),
        ratio(fit + TINY, 1),
        ratio(squares + TINY, taken),
        ratio(moved / dimensions + 1e-4, 0.05),
        ratio(power, power.mean(-1, keepdim=True)),
        ratio(noise[:, None], power),
        4 * doubtful / taken,
        ratio(largest + TINY**2, taken),
    ]
    return torch.stack(columns, -1)


@elementwise
def _terms(v: Tensor, q: Tensor, proposed: Tensor) -> tuple[Tensor, ...]:
    share = v * q
    return v * (1 - share), share.square(), (proposed - v).abs() * q
