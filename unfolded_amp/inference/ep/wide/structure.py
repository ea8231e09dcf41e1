"""How unevenly the users' powers are spread over the delays, as the frame itself shows."""

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.numerics.signals import power

HEAVIEST = 256  # the users whose estimates are looked at
SLIGHT = 1e-3  # of the heaviest's weight. A user's terms go with the square of that.


@torch.no_grad()
def measure_delay_structure(narrow: Cavity, delays: Delays, slots: int) -> Structure:
    """From EP's cavity: the variance over the delays of a bin's power, and of a link's.

    Both are for a mean of 1, and less what the same magnitudes would give with independent phases.
    """
    weights, heaviest = narrow.share.square().sum((1, 2)).topk(min(HEAVIEST, len(narrow.share)))
    users = heaviest[~(weights < SLIGHT * weights[0])]
    share, solved = narrow.share[users], narrow.posterior.of(users)
    whitened = solved.correlation / solved.sensitivity.sqrt()[..., None]
    whitened = whitened.to(share.dtype.to_complex()).movedim(0, -1) * share[..., None, None]
    excess, scale, variance = (share.new_zeros(2) for _ in range(3))
    for band in delays.bands:
        energies = power(whitened[..., band.positions])  # [K, S, N, columns, B]
        spectrum = power(delays.analyse(whitened[..., band.positions], band))
        chance = energies.sum(-1).square() - energies.square().sum(-1)
        terms = [_pooled(spectrum, chance, share, axes) for axes in ((3,), (2, 3))]
        own = torch.stack(terms, 1)
        excess, scale, variance = excess + own[0], scale + own[1], variance + own[2]
    # Users' observations overlap by 1/G.
    weight = narrow.share[heaviest].square()
    overlap = 1 + 2 * weight.sum(0).square().sum() / ((weight.square().sum() + 1e-20) * slots**2)
    error = (overlap * variance).sqrt() / (scale + 1e-30) + 1e-9 / (scale + 1e-30)
    return Structure(share.new_zeros(0), (excess / (scale + 1e-30))[None], error[None])


def _pooled(spectrum: Tensor, chance: Tensor, share: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The excess, what it would be for a variance of 1, and its own variance."""
    pooled, chance = spectrum.sum(axes), chance.sum(axes)
    excess = (pooled - pooled.mean(-1, keepdim=True)).square().mean(-1) - chance
    # A user's own power is the share q v of what is observed.
    own = (spectrum.mean(-1) * share[..., None]).sum(axes)
    return torch.stack([excess.sum(), own.square().sum(), excess.square().sum()])
