"""From a frame in the caller's units to EP's problem, and from its solution to an estimate."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import LINE, ArraySettings
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Reason, Status
from unfolded_amp.core.faults import no_faults
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.batch import Batch
from unfolded_amp.inference.driver import RUNNING, with_reason
from unfolded_amp.inference.ep.impaired import Corrected
from unfolded_amp.inference.ep.objective import Truth
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.state import Proposal, Step
from unfolded_amp.inference.fit import goodness_of_fit
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.model import Radio
from unfolded_amp.numerics.precision import in_double, like
from unfolded_amp.numerics.signals import even_noise, normalise, power, to_angular, to_antennas

DROWNING = 10.0  # times the error that is expected of the rest
# These refute the model on which the predicted error rests, so that nothing can be promised.
REFUTING = (
    Reason.SHARED_PILOT,
    Reason.UNEVEN_NOISE,
    Reason.MISFIT,
    Reason.NOISE_TOO_LOW,
    Reason.WRONG_CHANNEL,
)


class Units(NamedTuple):
    """The caller's, in those of a `Problem`."""

    channel: Tensor  # a number, or one for each antenna; for a `Batch`, one for each frame
    noise_variance: Tensor

    def each(self) -> "list[Units]":
        """By frame."""
        return list(map(Units, self.channel.view(-1), self.noise_variance.view(-1)))

    def corrected(self, radio: Radio) -> "Units":
        """In those of its corrected problem."""
        if radio.is_ideal():
            return self
        heard, sent = radio.scales
        return Units(self.channel * sent / radio.signal().gains, self.noise_variance / heard**2)


class Solution(NamedTuple):
    last: Corrected
    channel: Tensor  # [P, K, M] the candidates' posterior mean, by angular bin
    nmse: Tensor  # that the layers expect, which know of no faults
    layers: int
    steady: bool  # the last one changed no decision

    def errors(self) -> tuple[Tensor, Tensor]:
        """The NMSE on the usual subcarrier, and what is lost beyond it where a fault is loud."""
        radio, cavity = self.last.radio, self.last.step.cavity
        if not radio.faults:
            return self.nmse, torch.zeros_like(self.nmse)
        each = cavity.left() / cavity.variance.sum().clamp_min(1e-30)
        # Paths fill in a drowned subcarrier. What they cannot predict is missing from its energy.
        energy = power(self.channel).sum((1, 2))
        missing = (1 - energy / energy.median().clamp_min(1e-30)).relu() * radio.loud_subcarriers()
        lost = (each.mean() - each.median()).relu().maximum(missing.mean().to(each))
        return self.nmse.minimum(each.median()), lost + radio.drowned_share()

    def expected_nmse(self) -> Tensor:
        return (self.nmse + self.last.radio.drowned_share()).maximum(torch.add(*self.errors()))


def prepare(
    settings: ArraySettings,
    received: Tensor,
    pilots: Tensor,
    gains: Tensor | None = None,
    noise_variance: Tensor | None = None,
) -> tuple[Problem, Units]:
    """Several frames give a `Batch`."""
    array, dtype = settings.array or LINE, received.real.dtype
    received, pilots = in_double(received), in_double(pilots)
    if noise_variance is not None:
        received, pilots, noise_variance = even_noise(received, pilots, in_double(noise_variance))
    (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
    units = Units((signal_unit / pilot_unit).squeeze(), signal_unit.square().squeeze())
    if noise_variance is not None:
        noise_variance = noise_variance / units.noise_variance
    if gains is not None:
        if (sites := gains.shape[-1]) not in (1, array.sites):
            raise InputError(
                f"gains are for {sites} sites, but the receiver's array has {array.sites}: "
                f"set array={{'sites': {sites}}}, or scheme.array.sites={sites} in a shell"
            )
        gains = (in_double(gains) / units.channel.square().view(-1, 1, 1)).clamp(1e-14, 1e10)
        gains = gains.flatten(0, 1).expand(-1, array.sites)[..., None]
    batch = Batch(to_angular(received, array), pilots, array, gains, noise_variance, dtype)
    return batch if len(pilots) > 1 else batch.some([0]), units


def true_values(frame: Frame, problem: Problem, units: Units) -> Truth:
    unit = units.channel.view(problem.frames(), 1, 1, -1)
    channel = to_angular(in_double(frame.channel) / unit, problem.array)
    return Truth(
        channel=channel.transpose(0, 1).flatten(1, 2),
        active=frame.active.flatten().to(problem.received.device),
        noise_variance=in_double(frame.noise_variance).mean(1) / units.noise_variance,
    )


def to_everyone(
    found: Tensor, problem: Problem, units: Units, step: Step[Proposal, Any], received: Tensor
) -> Tensor:
    """From the candidates' channels by angular bin to all users' [1, P, K, M] for the caller."""
    own = like(to_antennas(found, problem.array) * units.channel, received)
    whole = own.new_zeros(len(found), len(step.state.log_odds), found.shape[-1])
    return whole.index_copy_(1, step.candidates.to(own.device), own)[None]


def conclude(
    found: list[Solution],
    units: list[Units],
    settings: EpSettings,
    received: Tensor,
    pilots: Tensor,
) -> Estimate:
    """Of a batch, from each of its frames."""
    states = [each.last.step.state for each in found]
    log_odds = torch.stack([each.log_odds for each in states])
    if not (
        torch.cat([x.channel for x in found], 1).isfinite().all() and log_odds.isfinite().all()
    ):
        if len(found) == 1:
            return silence(received, pilots, Status.DIVERGED)
        alone = zip(found, units, received.split(1), pilots.split(1), strict=True)
        return Estimate.concatenate([conclude([a], [b], settings, y, s) for a, b, y, s in alone])

    log_odds = like(log_odds * (settings.log_odds_scale or 1), received.real)
    noise = torch.stack([each.noise_variance for each in states]).mean(1)
    units = [own.corrected(each.last.radio) for each, own in zip(found, units, strict=True)]
    channels, faults = [], no_faults(received, pilots)
    for b, ((radio, problem, step), channel, *_) in enumerate(found):
        channel = radio.without_interference(channel)
        channels.append(to_everyone(channel, problem, units[b], step, received))
        for name, values in radio.report(step.state.noise_variance).items():
            faults[name][b] = like(values, log_odds)
    active, probability = log_odds.sigmoid() > settings.belief_threshold, log_odds.sigmoid()
    reason = _reasons(found, active, noise, probability).to(active.device)
    predicted = like(10 * torch.stack([x.expected_nmse() for x in found]).log10(), log_odds)
    estimate = Estimate(
        active=active,
        score=log_odds,
        channel=torch.cat(channels) if channels[1:] else channels[0],
        slots=torch.full_like(reason, received.shape[-2]),
        status=reason.new_tensor([Status.CONVERGED if x.steady else RUNNING for x in found]),
        iterations=reason.new_tensor([each.layers for each in found]),
        detections={},
        noise_variance=like(noise * torch.stack([x.noise_variance for x in units]), log_odds),
        probability=probability,
        predicted_nmse_db=predicted.masked_fill(torch.isin(reason, reason.new_tensor(REFUTING)), 0),
        faults=faults,
    )
    return with_reason(estimate, reason)


@torch.no_grad()
def _reasons(found: list[Solution], active: Tensor, noise: Tensor, probability: Tensor) -> Tensor:
    signals, channels = zip(*map(_evened, found), strict=True)
    received, pilots = torch.stack(signals), torch.stack([x.last.problem.pilots for x in found])
    shape = *pilots.shape[:2], pilots.shape[-1], received.shape[-1]
    channel = received.new_zeros(shape, dtype=torch.complex64)  # as the test takes it
    for whole, own, each in zip(channel, channels, found, strict=True):
        whole.index_copy_(1, each.last.step.candidates, own.to(whole))
    reason = goodness_of_fit(received, pilots, active, channel, noise, probability)
    usual, lost = map(torch.stack, zip(*(each.errors() for each in found), strict=True))
    drowned = active.any(1).to(reason.device) & (lost > DROWNING * usual)
    return reason.where(reason > 0, drowned * Reason.DROWNED)


def _evened(found: Solution) -> tuple[Tensor, ...]:
    """The corrected signal and channel, with even noise over the bins and antennas."""
    radio, problem, step = found.last
    both = torch.cat([problem.received, found.channel], 1)
    if problem.bin_noise is not None:
        both = both * (1 + problem.bin_noise / step.state.noise_variance.mean()).rsqrt()
    both = to_antennas(both, problem.array)
    if radio.faults:
        gains = power(radio.signal().gains + 0j)
        both = both * (gains.mean() / gains).sqrt()
    return both.tensor_split([problem.pilots.shape[1]], 1)


def silence(received: Tensor, pilots: Tensor, status: Status) -> Estimate:
    """Nobody, for one frame that holds no evidence."""
    _, subcarriers, slots, users = pilots.shape
    log_odds, zero = received.real.new_full((1, users), -30), received.real.new_zeros(1)
    one = torch.ones(1, dtype=torch.int64, device=received.device)
    channel = received.new_zeros(1, subcarriers, users, received.shape[-1])
    counts = one * slots, one * status, 0 * one
    own = zero, log_odds.sigmoid(), zero
    return Estimate(
        log_odds > 0,
        log_odds,
        channel,
        *counts,
        {},
        *own,
        faults=no_faults(received, pilots),
        reason=0 * one,
    )
