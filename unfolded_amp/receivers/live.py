"""Cuts the live part out of each frame, and gives its estimate the shape of the whole."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.faults import AXES
from unfolded_amp.receivers.dead_parts import Masks, live_parts

UNHEARD_SCORE = -30.0  # at most; as log-odds, all but certainly silent
SET_ASIDE = "set aside"
DEAF = (
    "some antennas are zero, and those zeros are taken as heard, since the array needs every "
    "place filled: leave out their row or site, and describe the rest with array="
)
HOLES = (
    "a slot or an antenna is zero on only some subcarriers, and those zeros are taken as heard: "
    "if they are gaps, set that whole subcarrier, slot or antenna to zero"
)


class Part(NamedTuple):
    """Some trials of a batch, and the positions in them of what is live."""

    trials: slice
    subcarriers: Tensor
    slots: Tensor
    antennas: Tensor
    users: Tensor

    @classmethod
    def whole(cls, received: Tensor, pilots: Tensor) -> "Part":
        sizes = (*received.shape[1:], pilots.shape[-1])
        return cls(slice(None), *(torch.arange(size, device=received.device) for size in sizes))

    @classmethod
    def of_trial(cls, live: Masks, trial: int) -> "Part":
        return cls(slice(trial, trial + 1), *(mask[trial].nonzero()[:, 0] for mask in live))

    def cut(self, received: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
        y, s = (
            each[self.trials][:, self.subcarriers][:, :, self.slots] for each in (received, pilots)
        )
        return y[..., self.antennas], s[..., self.users]


def find_live(received: Tensor, pilots: Tensor, any_antennas: bool) -> Masks:
    """It warns of the rest. Without `any_antennas`, as in a panel, each antenna keeps its place."""
    live = live_parts(received, pilots)
    if _has_holes(received, live):
        warnings.warn(HOLES, InputWarning, stacklevel=6)
    if not any_antennas:
        if not (received != 0).any((1, 2))[~live.antennas].all():
            warnings.warn(DEAF, InputWarning, stacklevel=6)
        live = live._replace(antennas=torch.ones_like(live.antennas))
    return live


def announced(estimate: Estimate) -> Estimate:
    if lost := {name: mask for name, mask in (estimate.set_aside or {}).items() if mask.any()}:
        counts = [f"{int(m.any(0).sum())} of {m.shape[1]} {name}" for name, m in lost.items()]
        message = f"{SET_ASIDE}: {', '.join(counts)}. estimate.set_aside says which"
        warnings.warn(message, InputWarning, stacklevel=6)
    return estimate


def _has_holes(received: Tensor, live: Masks) -> bool:
    """Whether a live slot or antenna is zero on just some subcarriers, which no cut can mend."""
    if received.real.count_nonzero() == received.numel():
        return False
    zero = received == 0
    on = live.subcarriers[..., None] & ~zero.flatten(2).all(2, True)
    slots, antennas = zero.all(3) & live.slots[:, None], zero.all(2) & live.antennas[:, None]
    return bool((slots & on).any() or (antennas & on).any())


def put_back(estimate: Estimate, part: Part, whole: Masks) -> Estimate:
    """In the shapes of the whole frame. The channel of what was set aside is zero."""

    def widened(
        values: Tensor, axis: int, places: Tensor, mask: Tensor, fill: float = 0.0
    ) -> Tensor:
        shape = (*values.shape[:axis], mask.shape[1], *values.shape[axis + 1 :])
        return values.new_full(shape, fill).index_copy(axis, places, values)

    def by_user(values: Tensor, fill: float = 0.0) -> Tensor:
        return widened(values, 1, part.users, whole.users, fill)

    def by_link(channel: Tensor) -> Tensor:
        return widened(
            widened(channel, 2, part.users, whole.users), 3, part.antennas, whole.antennas
        )

    def by_axis(values: Tensor, axis: str | None) -> Tensor:
        return widened(values, 1, getattr(part, axis), getattr(whole, axis)) if axis else values

    extra, faults = estimate.extra_channel, estimate.faults
    return estimate._replace(
        active=by_user(estimate.active),
        score=by_user(estimate.score, min(UNHEARD_SCORE, float(estimate.score.detach().min()))),
        channel=by_link(widened(estimate.channel, 1, part.subcarriers, whole.subcarriers)),
        detections={name: by_user(found) for name, found in estimate.detections.items()},
        probability=None if estimate.probability is None else by_user(estimate.probability),
        set_aside=whole.set_aside(),
        extra_channel=None if extra is None else by_link(extra),
        delay=None if estimate.delay is None else by_user(estimate.delay),
        faults=faults and {name: by_axis(each, AXES[name]) for name, each in faults.items()},
    )
