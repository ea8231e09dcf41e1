"""From a frame in the caller's units to EP's problem, and from its solution to an estimate."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import LINE, ArraySettings
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Reason, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.inference.driver import with_reason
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

    channel: Tensor  # a number, or one for each antenna
    noise_variance: Tensor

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
        each = (cavity.variance * cavity.unexplained).sum((1, 2, 3))
        each = each / cavity.variance.sum().clamp_min(1e-30)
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
    array, dtype = settings.array or LINE, received.real.dtype
    received, pilots = in_double(received), in_double(pilots)
    if noise_variance is not None:
        received, pilots, noise_variance = even_noise(received, pilots, in_double(noise_variance))
    (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
    units = Units((signal_unit / pilot_unit).squeeze(), signal_unit.square().squeeze())
    if noise_variance is not None:
        noise_variance = noise_variance[0] / units.noise_variance
    if gains is not None:
        if (sites := gains.shape[-1]) not in (1, array.sites):
            raise InputError(
                f"gains are for {sites} sites, but the receiver's array has {array.sites}: "
                f"set array={{'sites': {sites}}}, or scheme.array.sites={sites} in a shell"
            )
        gains = (in_double(gains[0]) / units.channel.square()).clamp(1e-14, 1e10)
        gains = gains.expand(-1, array.sites)[..., None]
    angular = to_angular(received[0], array)
    return Problem(angular, pilots[0], array, gains, noise_variance, dtype), units


def true_values(frame: Frame, problem: Problem, units: Units) -> Truth:
    return Truth(
        channel=to_angular(in_double(frame.channel[0]) / units.channel, problem.array),
        active=frame.active[0].to(problem.received.device),
        noise_variance=in_double(frame.noise_variance).mean() / units.noise_variance,
    )


def to_everyone(
    found: Tensor, problem: Problem, units: Units, step: Step[Proposal], received: Tensor
) -> Tensor:
    """From the candidates' channels by angular bin to all users' [1, P, K, M] for the caller."""
    own = like(to_antennas(found, problem.array) * units.channel, received)
    whole = own.new_zeros(len(found), len(step.state.log_odds), found.shape[-1])
    return whole.index_copy_(1, step.candidates.to(own.device), own)[None]


def conclude(
    found: Solution, units: Units, settings: EpSettings, received: Tensor, pilots: Tensor
) -> Estimate:
    radio, problem, step = found.last
    state, units = step.state, units.corrected(radio)
    if not (found.channel.isfinite().all() and state.log_odds.isfinite().all()):
        return silence(received, pilots, Status.DIVERGED)
    status = Status.CONVERGED if found.steady else Status.MAX_ITERATIONS

    log_odds = like(state.log_odds[None] * (settings.log_odds_scale or 1), received.real)
    noise = state.noise_variance.mean() * units.noise_variance
    one = torch.ones(1, dtype=torch.int64, device=received.device)
    estimate = Estimate(
        active=log_odds.sigmoid() > settings.belief_threshold,
        score=log_odds,
        channel=to_everyone(
            radio.without_interference(found.channel), problem, units, step, received
        ),
        slots=one * received.shape[-2],
        status=one * status,
        iterations=one * found.layers,
        detections={},
        noise_variance=like(noise[None], log_odds),
        probability=log_odds.sigmoid(),
        predicted_nmse_db=like(10 * found.expected_nmse()[None].log10(), log_odds),
        faults={
            name: like(each[None], log_odds)
            for name, each in radio.report(state.noise_variance).items()
        },
    )
    reason = _reason(found, estimate)
    if int(reason) in REFUTING:
        estimate = estimate._replace(predicted_nmse_db=like(torch.zeros(1), log_odds))
    return with_reason(estimate, like(reason, one))


def _reason(found: Solution, estimate: Estimate) -> Tensor:
    """Of the corrected frame, with its noise made even over the bins and the antennas again."""
    radio, problem, step = found.last
    noise, extra = step.state.noise_variance.mean(), problem.bin_noise
    weights = 1 if extra is None else (1 + extra / noise).rsqrt()
    gains = power(radio.signal().gains + 0j)
    received, own = (
        to_antennas(each * weights, problem.array)[None] * (gains.mean() / gains).sqrt()
        for each in (problem.received, found.channel)
    )
    channel = own.new_zeros(1, own.shape[1], problem.pilots.shape[-1], own.shape[-1])
    verdict = estimate.active, channel.index_copy_(2, step.candidates, own)
    reason = goodness_of_fit(received, problem.pilots[None], *verdict, noise, estimate.probability)
    usual, lost = found.errors()
    drowned = bool(estimate.active.any() and lost > DROWNING * usual)
    return reason.where(reason > 0, drowned * Reason.DROWNED)


def silence(received: Tensor, pilots: Tensor, status: Status) -> Estimate:
    """Nobody, for one frame that holds no evidence."""
    _, subcarriers, slots, users = pilots.shape
    log_odds, zero = received.real.new_full((1, users), -30), received.real.new_zeros(1)
    one = torch.ones(1, dtype=torch.int64, device=received.device)
    channel = received.new_zeros(1, subcarriers, users, received.shape[-1])
    counts = one * slots, one * status, 0 * one
    own = zero, log_odds.sigmoid(), zero
    return Estimate(log_odds > 0, log_odds, channel, *counts, {}, *own, reason=0 * one)
