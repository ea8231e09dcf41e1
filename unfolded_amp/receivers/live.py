"""The wrapper that runs a receiver on the live part of each frame, and says what it set aside."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputWarning
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.receivers.dead_parts import Masks, has_holes, live_parts

UNHEARD_SCORE = -30.0  # at most; as log-odds, all but certainly silent
SET_ASIDE = "set aside as dead"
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


def on_live_parts(
    solve: Callable[[Tensor, Tensor, Part], Estimate],
    received: Tensor,
    pilots: Tensor,
    any_size: bool,
    any_antennas: bool,
) -> Estimate:
    """What `solve` finds there, in the shapes of the whole. A dead part's channel is zero.

    Without `any_antennas`, as for a panel or several sites, each antenna keeps its place.
    """
    if not any_size:
        sizes = (*received.shape[1:], pilots.shape[-1])
        whole = Part(slice(None), *(torch.arange(size, device=received.device) for size in sizes))
        return solve(received, pilots, whole)
    live = live_parts(received, pilots)
    if has_holes(received, live):
        warnings.warn(HOLES, InputWarning, stacklevel=6)
    if not any_antennas:
        if not (received != 0).any((1, 2))[~live.antennas].all():
            warnings.warn(DEAF, InputWarning, stacklevel=6)
        live = live._replace(antennas=torch.ones_like(live.antennas))

    def part(trials: slice) -> Part:
        return Part(trials, *(mask[trials][0].nonzero()[:, 0] for mask in live))

    def solve_trial(trial: int) -> Estimate:
        own = part(slice(trial, trial + 1))
        y, s = (
            each[own.trials][:, own.subcarriers][:, :, own.slots] for each in (received, pilots)
        )
        return _in_place(solve(y[..., own.antennas], s[..., own.users], own), own, live)

    dead = {name: ~mask for name, mask in live._asdict().items()}
    if lost := {name: mask for name, mask in dead.items() if mask.any()}:
        counts = [f"{int(m.any(0).sum())} of {m.shape[1]} {name}" for name, m in lost.items()]
        message = f"{SET_ASIDE}: {', '.join(counts)}. estimate.set_aside says which"
        warnings.warn(message, InputWarning, stacklevel=6)
        estimate = Estimate.concatenate(parallel_map(solve_trial, range(len(received))))
    else:
        estimate = solve(received, pilots, part(slice(None)))
    return estimate._replace(set_aside=dead)


def _in_place(estimate: Estimate, part: Part, whole: Masks) -> Estimate:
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

    extra = estimate.extra_channel
    return estimate._replace(
        active=by_user(estimate.active),
        score=by_user(estimate.score, min(UNHEARD_SCORE, float(estimate.score.detach().min()))),
        channel=by_link(widened(estimate.channel, 1, part.subcarriers, whole.subcarriers)),
        detections={name: by_user(found) for name, found in estimate.detections.items()},
        probability=None if estimate.probability is None else by_user(estimate.probability),
        set_aside=None,
        extra_channel=None if extra is None else by_link(extra),
    )
