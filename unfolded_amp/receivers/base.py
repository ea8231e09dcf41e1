"""What every receiver does. What only some do, such as adaptive stopping, is in `optional.py`."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.iterators import last
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.precision import without_autocast
from unfolded_amp.numerics.replay import each_frame, last_step
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.numerics.unrolled import Unrolled
from unfolded_amp.receivers.inputs import (
    Array,
    as_batch,
    is_plain,
    require_estimate,
    require_stage,
    unbatch,
)
from unfolded_amp.receivers.judging import judge, without_refuted_noise
from unfolded_amp.receivers.live import Part, announced, find_live
from unfolded_amp.receivers.losses import Loss, stage_loss
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.receivers.side_information import NAMES, as_told, of_part, of_trials
from unfolded_amp.receivers.slot_delays import solve_trial

# The bytes, by `memory`, of the frames that all threads work on at once. Kernels gain from few.
AT_ONCE = {"fused": 2**28, "cpu": 5 * 2**28, "gpu": 2**32}


class Receiver(Scheme):
    """Finds the active users and their channels.

    Model: on each of P subcarriers, Y = S X + N, where a silent user's row of X is zero.
    Assumes: whatever the subclass says. A subclass implements `estimate` or `unroll`; every other
        method has a default. It keeps nothing on `self` between frames, since threads share it.
    Settings: the fields of the class's `Settings`, given as keywords and read from `settings`.
    Shapes: `receiver(received, pilots)` takes [..., P, G, M] and [..., P, G, K], and returns an
        `Estimate` with `active` [..., K] and `channel` [..., P, K, M].
    """

    # Where training is given no learning_rate, and no weight on the detection loss.
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 0.01, "detection": 0.0}
    estimates_by_angle: ClassVar[bool] = False  # its channels tell where in angle each user lies
    overrules_noise: ClassVar[bool] = False  # it does without a noise_variance that a frame refutes

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        if not (self._defines("estimate") or self._defines("unroll")):
            raise InputError(f"{type(self).__name__} must define estimate or unroll")

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Receiver, method)

    def forward(
        self,
        received: Array,
        pilots: Array,
        *,
        gains: Array | None = None,
        noise_variance: Array | float | None = None,
    ) -> Estimate:
        """From a signal [..., P, G, M] and pilots [..., P, G, K], torch or NumPy.

        The pilots may leave out leading axes, or have length 1 there, to share them.
        A plain frame [G, M] with pilots [G, K] gives a channel [K, M].
        Null or faulty subcarriers, slots, antennas and pilots are set aside, with a warning.
        Pilots that end in D rows of zeros allow each user a `delay` of up to D slots.
        Double precision in either input makes the whole computation double.
        `gains` [..., K] or [..., K, sites] are the users' mean powers when active, and
        `noise_variance` is a number, [...] or [..., P]. One that it cannot use is refused.
        """
        plain = is_plain(received)
        received, pilots, batch = as_batch(received, pilots)
        told = as_told(checked(self, gains, noise_variance), received, pilots, batch)
        if received.is_cpu:
            _, subcarriers, slots, users = pilots.shape
            require_memory(self.memory(subcarriers, slots, users, received.shape[-1]), "one frame")
        sites = told["gains"].shape[-1] if "gains" in told else 1
        solve: Callable[..., Estimate] = self.estimate_part
        estimate = self._on_live_parts(partial(solve, **told), received, pilots, sites)
        return unbatch(estimate, batch, plain)

    def _on_live_parts(
        self,
        solve: Callable[[Tensor, Tensor, Part], Estimate],
        received: Tensor,
        pilots: Tensor,
        sites: int = 1,
    ) -> Estimate:
        """How every frame reaches a receiver: in full precision, and without its unused parts."""
        self._require_subcarriers(received.shape[1])
        with without_autocast():
            lines = max(sites, *self.antenna_array().shape(received.shape[-1])[:3])
            if not self.takes_any_size():
                return solve(received, pilots, Part.whole(received, pilots))
            live = find_live(received, pilots, any_antennas=lines == 1)
            if all(mask.all() for mask in live):
                estimate = solve(received, pilots, Part.whole(received, pilots))
                return estimate._replace(set_aside=live.set_aside())
            each = partial(solve_trial, solve, self.memory, received, pilots, live)
            return announced(Estimate.concatenate(each_frame(each, len(received))))

    def _require_subcarriers(self, count: int) -> None:
        """For a receiver whose settings describe the whole frame's."""

    def side_information(self) -> dict[str, bool]:
        """What it can use, and whether it must have it: by default, its method's keywords."""
        taken = inspect.signature(
            self.estimate if self._defines("estimate") else self.unroll
        ).parameters
        return {name: taken[name].default is taken[name].empty for name in NAMES if name in taken}

    def antenna_array(self) -> AntennaArray:
        return LINE

    def on_array(self, array: AntennaArray) -> "Receiver":
        """A view with the same parameters that knows this array, if it has a use for one."""
        return self

    def takes_any_size(self) -> bool:
        """If not, it gets whole frames. Weights may fix a size, so by default those say no."""
        return not self.state_dict()

    def estimate_part(
        self, received: Tensor, pilots: Tensor, part: Part, **told: Tensor
    ) -> Estimate:
        """For a receiver that needs to know where the live subcarriers, say, lie in the whole."""
        told = self.told_of_part(told, part)
        estimate = self.estimate(received, pilots, **told)
        require_estimate(estimate, f"what {type(self).__name__}.estimate returns", len(received))
        estimate = self.judged(estimate, received, pilots, told)
        if self.overrules_noise and "noise_variance" in told:
            return without_refuted_noise(self.estimate, estimate, received, pilots, told)
        return estimate

    def judged(
        self, estimate: Estimate, received: Tensor, pilots: Tensor, told: Mapping[str, Tensor]
    ) -> Estimate:
        """After the goodness-of-fit test, unless it comes with a `reason` of its own."""
        if not dict(self.settings).get("test_fit", True):
            return estimate
        array = self.antenna_array() if self.estimates_by_angle else None
        return judge(estimate, received, pilots, told.get("noise_variance"), array)

    def told_of_part(self, told: Mapping[str, Tensor], part: Part) -> dict[str, Tensor]:
        """The keywords that `estimate` gets for that part."""
        return of_part(told, part)

    def estimate(self, received: Received, pilots: Pilots, *_: Any, **told: Any) -> Estimate:
        """The same for checked complex tensors with exactly one batch axis.

        A subclass may add the keywords `gains` [B, K, sites] and `noise_variance` [B, P].
        By default it is the last stage of `unroll`. A frame whose stage is not finite has diverged.
        """
        each = partial(stages, self, received, pilots, told)
        layers, (channel, log_odds) = last_step(lambda: enumerate(each(), 1))
        sound = channel.isfinite().flatten(1).all(1) & ~log_odds.isnan().any(1)
        log_odds = log_odds.where(sound[:, None], -30)
        return Estimate(
            active=log_odds > 0,
            score=log_odds,
            channel=channel.where(sound[:, None, None, None], 0),
            slots=torch.full_like(sound, received.shape[-2], dtype=torch.int64),
            status=torch.where(sound, Status.MAX_ITERATIONS, Status.DIVERGED),
            iterations=torch.full_like(sound, layers, dtype=torch.int64),
            detections={},
        )

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        """Roughly the bytes that one frame and the work on it take, in single precision."""
        return 96 * subcarriers * (users * antennas + slots * users + slots * antennas)

    def frames_at_once(self, received: Tensor, pilots: Tensor, fused: bool = False) -> int:
        """For a receiver whose layers take a batch as one."""
        budget = AT_ONCE["fused" if fused else "cpu" if received.is_cpu else "gpu"]
        _, subcarriers, slots, users = pilots.shape
        size = self.memory(subcarriers, slots, users, received.shape[-1])
        return max(budget // (size * torch.get_num_threads()), 1)

    def run_on(self, frame: Any, **told: Tensor) -> Estimate:
        """The estimate of a frame or a capture. Only an oracle looks at its truth."""
        estimate: Estimate = self(frame.received, frame.pilots, **told)
        return estimate

    def load_kernels(self) -> None:
        """Compile or load them now, so that no trial's measured time includes that."""
        for module in self.modules():
            if isinstance(module, Unrolled):
                module.load_kernels()

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        """What it believes after each layer or round."""
        raise InputError(f"{type(self).__name__} has no layers to train")

    def training_loss(self, frame: Frame, weights: Loss, step: int, **told: Tensor) -> Tensor:
        """A differentiable loss for one batch: by default, that of the last layer."""
        return stage_loss(last(stages(self, frame.received, frame.pilots, told)), frame, weights)


def checked(receiver: Receiver, gains: Any, noise_variance: Any) -> dict[str, Any]:
    """The side information that is given, if it is all that is needed and no more than is used."""
    usable, who, given = receiver.side_information(), receiver.display_name(), dict[str, Any]()
    for name, values in zip(NAMES, (gains, noise_variance), strict=True):
        if values is not None and name not in usable:
            raise InputError(f"{who} cannot use {name}: leave it out, or try ep")
        if values is None and usable.get(name):
            raise InputError(f"{who} must be told the {name}: pass {name}=")
        given |= {} if values is None else {name: values}
    return given


def stages(
    receiver: Receiver, received: Tensor, pilots: Tensor, told: Mapping[str, Tensor]
) -> Iterator[Stage]:
    """Those of its `unroll`, checked."""
    name, stage = f"{type(receiver).__name__}.unroll", None
    for stage in receiver.unroll(received, pilots, **told):
        yield require_stage(stage, name, received, pilots)
    if stage is None:
        raise InputError(f"{name} must yield at least one stage")


def each_trial(
    estimate: Callable[..., Estimate], received: Tensor, pilots: Tensor, **told: Tensor | None
) -> Estimate:
    """Run a receiver whose course differs by trial on batches of one, a trial per thread."""
    return in_batches(estimate, 1, received, pilots, **told)


def in_batches(
    estimate: Callable[..., Estimate],
    size: int,
    received: Tensor,
    pilots: Tensor,
    **told: Tensor | None,
) -> Estimate:
    """Up to that many frames at once, since a small frame's time is that of its calls."""
    parts = even_parts(len(received), size)

    def run(index: int) -> Estimate:
        return estimate(
            received[parts[index]], pilots[parts[index]], **of_trials(told, parts[index])
        )

    return Estimate.concatenate(each_frame(run, len(parts)))


def even_parts(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(first, first + size) for first in range(0, count, size)]
