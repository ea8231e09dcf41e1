"""What a receiver concludes."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.faults import describe


class Status(IntEnum):
    """How a trial ended. `Estimate.status` holds these values."""

    CONVERGED = 0
    MAX_ITERATIONS = 1  # the usual end of a short network, and no failure in itself
    DIVERGED = 2  # the estimate is finite, but not to be trusted
    MAX_SLOTS = 3  # an adaptive scheme ran out of slots before its rule was met
    ONLY_NOISE = 4  # the frame could not be told from white noise, so nobody is reported
    MOSTLY_NOISE = 5  # only the users that stand out of the noise were considered
    UNEXPLAINED = 6  # the estimate fails the goodness-of-fit test, for `Estimate.reason`


class Reason(IntEnum):
    """Why an estimate fails the goodness-of-fit test: the first of these that holds."""

    NONE = 0
    SHARED_PILOT = 1
    NOISE_TOO_HIGH = 2
    UNEVEN_NOISE = 3
    MISSED_USER = 4
    MISFIT = 5
    NOISE_TOO_LOW = 6
    WRONG_CHANNEL = 7
    UNDECIDED = 8
    DROWNED = 9


WORDS = {
    Reason.SHARED_PILOT: "a reported user has the same pilot as another, so the frame cannot tell "
    "them apart",
    Reason.NOISE_TOO_HIGH: "the frame holds far less noise than the noise_variance says",
    Reason.UNEVEN_NOISE: "some slots, subcarriers or samples hold far more noise than the rest",
    Reason.MISSED_USER: "an unreported user's pilot stands out of the frame: it was missed, or a "
    "fault of the radio imitates it",
    Reason.MISFIT: "the reported users and white noise do not explain the frame, as under a "
    "frequency offset, a DC offset or an interferer, or with users missing",
    Reason.NOISE_TOO_LOW: "the frame holds far more noise than the noise_variance says",
    Reason.WRONG_CHANNEL: "the channels do not add up to the frame, or hold far more power than it",
    Reason.UNDECIDED: "the frame does not bear out these users against others: some are false, "
    "the pilots are too short, or the noise is too strong",
    Reason.DROWNED: "the users may be right, but a fault has drowned their channels on some "
    "subcarriers or in some directions",
}


class Stage(NamedTuple):
    """A receiver's view of a batch after one of its layers."""

    channel: Tensor  # [B, P, K, M] in the antenna domain
    log_odds: Tensor  # [B, K] of being active


class Estimate(NamedTuple):
    """The active users and their channels. Read the fields by name: more may be added.

    Model: the receiver's. `channel` estimates X in Y = S X + N, for all K users.
    Assumes: that `status` is read before the rest is trusted.
    Settings: none.
    Shapes: as below, for P subcarriers, K users and M antennas, after the input's batch axes.
    """

    active: Tensor  # [..., K] bool
    score: Tensor  # [..., K] higher means more likely active
    channel: Tensor  # [..., P, K, M] in the antenna domain and the caller's units
    slots: Tensor  # [...] slots used
    status: Tensor  # [...] a `Status`
    iterations: Tensor  # [...] iterations run, over all modules and rounds
    detections: dict[str, Tensor]  # `active` by each detector, if the scheme has several
    noise_variance: Tensor | None = None  # [...] the receiver's own estimate, if it makes one
    probability: Tensor | None = None  # [..., K] of being active, if it is calibrated
    predicted_nmse_db: Tensor | None = None  # [...] the error that the receiver expects of itself
    # Masks of the null or faulty "subcarriers", "slots", "antennas" and "users", as [..., P].
    set_aside: dict[str, Tensor] | None = None
    extra_channel: Tensor | None = None  # [..., E, K, M] on further subcarriers, if asked for
    faults: dict[str, Tensor] | None = None  # of the radio, by the names in `core/faults.py`
    delay: Tensor | None = None  # [..., K] whole slots, if the frame has guard slots
    reason: Tensor | None = None  # [...] a `Reason`

    def describe_reason(self, *frame: int) -> str:
        """Why it failed the goodness-of-fit test, or "". For a batch, give the frame's index."""
        self._require_one(frame)
        return "" if self.reason is None else WORDS.get(Reason(int(self.reason[frame])), "")

    def describe_faults(self, *frame: int) -> list[str]:
        """A phrase for each fault that was found. For a batch, give the frame's index."""
        self._require_one(frame)
        faults = {name: values[frame] for name, values in (self.faults or {}).items()}
        return list(describe(faults)) if faults else []

    def _require_one(self, frame: tuple[int, ...]) -> None:
        if len(frame) != self.status.ndim:
            raise InputError(f"name one frame of the batch {list(self.status.shape)} by its index")

    def map(self, change: Callable[[Tensor], Tensor]) -> "Estimate":
        """Apply a function to every tensor, such as `lambda tensor: tensor.cpu()`."""
        return _merge([self], lambda tensors: change(tensors[0]))

    @staticmethod
    def concatenate(estimates: "Sequence[Estimate]") -> "Estimate":
        """Join batches along the first axis."""
        return _merge(estimates, torch.cat)


def _merge(estimates: Sequence[Estimate], join: Callable[[list[Tensor]], Tensor]) -> Estimate:
    def merge(values: Sequence[Any]) -> Any:
        if isinstance(values[0], dict):
            return {name: join([value[name] for value in values]) for name in values[0]}
        return None if values[0] is None else join(list(values))

    return Estimate(*map(merge, zip(*estimates, strict=True)))
