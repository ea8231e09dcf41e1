"""What one wideband layer is trained for."""

import torch
from torch import Tensor

from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.objective import Truth, activity_and_noise_loss
from unfolded_amp.inference.ep.wide.layer import GridStep
from unfolded_amp.inference.ep.wide.occupancy import LEAST_SINR
from unfolded_amp.numerics.signals import power

WORK = 0.5  # the price of every bin's being occupied: about a third of a dB
SAMPLED = 10  # the subcarriers of a band on which the surrogate's likelihood is taken


def grid_loss(
    step: GridStep,
    truth: Truth,
    delays: Delays,
    slots: int,
    weights: tuple[float, float],
    random: torch.Generator,
) -> Tensor:
    channel, detection = weights
    belief, active = step.belief, truth.active[step.candidates].nonzero()[:, 0]
    loss = activity_and_noise_loss(step, truth, detection)
    if not len(active):
        return loss
    true = truth.channel[:, step.candidates]
    found = delays.synthesise(belief.amplitudes(step.cavity, delays))
    errors = power(found - true).mean((0, 2)).to(loss) + 1e-14
    # The first is the NMSE, and the second keeps the weak users from being forgotten.
    missed = errors.sum().log() + errors[active].log().mean()
    wasted = _wasted(step, true[:, active], active, delays, random) / min(slots, len(active) + 2)
    misjudged = _misjudged(step, truth.channel, found.detach())
    return loss + channel * (3 * missed + (wasted + 0.02).log() + misjudged)


def work_loss(step: GridStep, delays: Delays) -> Tensor:
    """For a smooth count of the bins that the belief would have occupied."""
    wanted = step.belief.variance().unflatten(-1, (-1, delays.size)).sum(-1)
    sinr = wanted * step.cavity.even.sensitivity.detach() / delays.width()
    return WORK * (sinr / (sinr + LEAST_SINR)).mean()


def _misjudged(step: GridStep, true: Tensor, found: Tensor) -> Tensor:
    """Of the expected error, by bin and for the frame. Users that were dropped count too."""
    expected = step.belief.error
    errors = power(true.index_add(1, step.candidates, -found)).mean(0).sum(0)
    errors = errors.view(*expected.shape, -1).mean(-1).to(expected)
    floor = 0.1 * expected.detach().mean()
    ratio, overall = (errors + floor) / (expected + floor), errors.sum() / expected.sum()
    # The logarithms keep a rare frame that fails from making all the others look bad.
    return ((ratio - ratio.log() - 1).mean() + 0.3).log() + 0.5 * (overall + 1e-9).log().square()


def _wasted(
    step: GridStep,
    true: Tensor,
    active: Tensor,
    delays: Delays,
    random: torch.Generator,
) -> Tensor:
    """The slots that the surrogate wastes: its divergence from the channel, seen through the noise.

    It is least where the surrogate's covariance is the channel's expected h hᴴ.
    """
    row = int(torch.randint(len(delays.bands), (), generator=random))
    band = delays.bands[row]
    width = len(band.offsets)
    some = torch.randperm(width, generator=random)[:SAMPLED]
    guess = step.belief.power[active].unflatten(-1, (-1, delays.size)).double()
    sharpness = step.cavity.posterior.sensitivity[row, active].detach()
    unit = sharpness[..., None] / len(some)
    lags = band.offsets[some, None] - band.offsets[some]
    identity = torch.eye(len(some)).to(guess)
    covariance = torch.fft.fft(guess * unit)[..., lags % delays.size] + identity
    values = true[band.positions[some]].view(len(some), *guess.shape[:3], -1).movedim(0, -2)
    values = values * (unit[..., None] / values.shape[-1]).sqrt()
    target = values @ values.mH + identity
    with torch.no_grad():
        inverse = torch.linalg.inv(covariance)
        relative = inverse @ target
        value = relative.diagonal(0, -2, -1).sum(-1).real - relative.slogdet().logabsdet - len(some)
        slope = inverse - relative @ inverse
    # The gradient in closed form costs a third of autograd's.
    linear = ((covariance - covariance.detach()) * slope.conj()).real.sum((-2, -1))
    return ((value + linear).sum(0).mean() / width).to(step.belief.error)
