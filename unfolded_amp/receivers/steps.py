"""Any receiver's estimate after each of its iterations, layers or rounds."""

import copy
import inspect
from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import NamedTuple

from torch import Tensor

from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.sources import is_users
from unfolded_amp.numerics.replay import Replay
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.rebuilding import rebuilt_with

EVERY_STEP_UP_TO = 20
STRIDES = [digit * 10**power for power in range(9) for digit in (1, 2, 5)]


class Ending(NamedTuple):
    estimate: Estimate
    steps: int  # that it may take; 0 if it does not iterate
    seconds: float  # that a plain run would have taken


def shown_steps() -> Iterator[int]:
    """1 to 20, and then round numbers that are at most a quarter apart."""
    step = 1
    while True:
        yield step
        step += 1 if step < EVERY_STEP_UP_TO else max(x for x in STRIDES if 4 * x <= step)


def step_by_step(
    receiver: Receiver,
    run: Callable[[Receiver], Estimate],
    see: Callable[[int, Estimate], None],
    clock: Callable[[], float],
    device: str,
) -> Ending:
    """`see` gets the estimate at each of the `shown_steps`, until it no longer changes."""
    settings = dict(receiver.settings)
    name = next((x for x in ("rounds", "iterations") if type(settings.get(x)) is int), None)
    depth = settings[name] if name else 0
    owner = next(kind for kind in type(receiver).__mro__ if "estimate" in vars(kind))

    def replayed(each: Receiver) -> tuple[Ending, bool]:
        replay = Replay(clock)
        for step in shown_steps():
            start = clock() - replay.seconds
            with replay.up_to(step):
                estimate = run(each)
            if not replay.cut:
                break
            see(step, estimate)
        return Ending(estimate, max(depth, replay.longest), clock() - start), replay.took_part

    if name and is_users(owner):  # the setting counts its own loop, and not any of ours inside
        start, estimate = clock(), run(receiver)
        ending, is_done = Ending(estimate, depth, clock() - start), False
    else:
        ending, is_done = replayed(receiver)
    if not is_done and name:
        for step in takewhile(lambda step: step < depth, shown_steps()):
            see(step, run(rebuilt_with(receiver, {name: step}).to(device).eval()))
    elif not is_done and type(receiver).unroll is not Receiver.unroll:
        return ending._replace(steps=replayed(_by_its_stages(receiver))[0].steps)
    return ending


def _by_its_stages(receiver: Receiver) -> Receiver:
    """As if it defined `unroll` alone."""
    other, taken = copy.copy(receiver), inspect.signature(receiver.unroll).parameters

    def estimate(received: Tensor, pilots: Tensor, **told: Tensor) -> Estimate:
        usable = {name: each for name, each in told.items() if name in taken}
        return Receiver.estimate(receiver, received, pilots, **usable)

    vars(other)["estimate"] = estimate
    return other
