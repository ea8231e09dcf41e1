"""How any receiver's estimate meets the goodness-of-fit test, on its way out."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import WORDS, Estimate, Reason
from unfolded_amp.core.settings import Settings
from unfolded_amp.inference.driver import trusted, with_reason
from unfolded_amp.inference.fit import goodness_of_fit
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import even_noise
from unfolded_amp.receivers.side_information import of_trials

IN_CACHE = 2**18  # entries of the channels that are tested at once
REFUTED = Reason.NOISE_TOO_HIGH, Reason.NOISE_TOO_LOW


class FitSettings(Settings):
    test_fit: bool = True  # off, the status tells only how the iteration ended


def judge(
    estimate: Estimate,
    received: Tensor,
    pilots: Tensor,
    noise: Tensor | None = None,
    array: AntennaArray | None = None,
) -> Estimate:
    """With its `reason` and the status that follows, given any known `noise` variance [B, P]."""
    batch, subcarriers, _, users = pilots.shape
    shapes = (batch, users), (batch, subcarriers, users, received.shape[-1])
    # Scoring names a wrong shape, where one matters.
    if estimate.reason is not None or (estimate.active.shape, estimate.channel.shape) != shapes:
        return estimate
    reason = torch.zeros(batch, dtype=torch.int64, device=estimate.status.device)
    if (tested := trusted(estimate.status).expand(batch)).any():
        if noise is not None:
            received, pilots, noise = even_noise(received, pilots, noise)
        verdict = estimate.active.bool(), estimate.channel, noise, estimate.probability
        size = max(IN_CACHE // estimate.channel[0].numel(), 1) if received.is_cpu else batch
        for some in (slice(first, first + size) for first in range(0, batch, size)):
            own: Any = (x if x is None else x[some] for x in (received, pilots, *verdict))
            reason[some] = like(partial(goodness_of_fit, array=array)(*own), reason) * tested[some]
    return with_reason(estimate, reason)


def without_refuted_noise(
    solve: Callable[..., Estimate],
    estimate: Estimate,
    received: Tensor,
    pilots: Tensor,
    told: Mapping[str, Tensor],
) -> Estimate:
    """Solves again, with the noise unknown, the frames that refute the variance that was given.

    Missed users look like noise too. So the new estimate is kept only if it passes the test, and
    refutes that variance as well.
    """
    reasons = [] if estimate.reason is None else estimate.reason.tolist()
    if not any(refuted := [each in REFUTED for each in reasons]):
        return estimate

    def best(trial: int) -> Estimate:
        frame, own = (
            (received[trial, None], pilots[trial, None]),
            of_trials(told, slice(trial, trial + 1)),
        )
        if refuted[trial]:
            noise = own.pop("noise_variance")
            again = solve(*frame, **own)
            against = judge(again, *frame, noise).reason
            again = judge(again, *frame)
            if trusted(again.status) and against is not None and int(against) in REFUTED:
                message = f"{WORDS[Reason(int(against))]}, so it was not used"
                warnings.warn(message, InputWarning, stacklevel=2)
                return again
        return estimate.map(lambda tensor: tensor[trial, None])

    return Estimate.concatenate(list(map(best, range(len(received)))))
