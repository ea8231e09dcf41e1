"""What all receivers share: their settings, and the checks on their input."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Stage
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.numerics.threads import parallel_map

Array = Tensor | np.ndarray


class Receiver(nn.Module, ABC):
    """Finds the active users and their channels. Keywords override its `Settings`.

    A subclass implements `estimate`, and names its own settings class if it has any.
    """

    Settings: ClassVar[type[Settings]] = Settings
    # Settings that a simulation fills in from the system, unless the user has set them.
    told: ClassVar[tuple[str, ...]] = ()
    settings: Any

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = self.Settings(**settings)

    def forward(self, received: Array, pilots: Array) -> Estimate:
        """From a signal [..., P, G, M] and pilots [..., P, G, K], torch or NumPy.

        The pilots may leave out leading axes, or have length 1 there, to share them.
        Double precision in either input makes the whole computation double.
        """
        received, pilots, batch = as_batch(received, pilots)
        if received.is_cpu:
            _, subcarriers, slots, users = pilots.shape
            require_memory(self.memory(subcarriers, slots, users, received.shape[-1]), "one frame")
        return unbatch(self.estimate(received, pilots), batch)

    @abstractmethod
    def estimate(self, received: Received, pilots: Pilots) -> Estimate:
        """The same for checked complex tensors with exactly one batch axis."""

    def current_settings(self) -> dict[str, Any]:
        """Plain keywords that rebuild this receiver as it is now, with all it has learned."""
        return dict(self.settings.model_dump(mode="json"))

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        """What it believes after each layer or round. Training needs this; nothing else does."""
        raise InputError(f"{type(self).__name__} has no layers to train")

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        """Roughly the bytes that one frame and the work on it take, in single precision."""
        return 96 * subcarriers * (users * antennas + slots * users + slots * antennas)


def as_tensor(name: str, values: Array) -> Tensor:
    """A tensor of finite numbers, or an error that names the input."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, not {array.dtype}")
        # A copy, since torch takes neither a foreign byte order nor negative strides.
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if not values.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values")
    return values


def as_batch(received: Array, pilots: Array) -> tuple[Tensor, Tensor, torch.Size]:
    """Both inputs in one complex type with one batch axis, and the batch shape they had."""
    received, pilots = as_tensor("received", received), as_tensor("pilots", pilots)
    shapes = f"received is {list(received.shape)} and pilots is {list(pilots.shape)}"
    if received.ndim < 3 or pilots.ndim < 2 or not received.numel() or not pilots.numel():
        raise InputError(f"expected [..., P, G, M] and [..., P, G, K], none empty, but {shapes}")
    leading = zip(pilots.shape[-3::-1], received.shape[-3::-1], strict=False)
    if (
        pilots.shape[-2] != received.shape[-2]
        or pilots.ndim > received.ndim
        or any(ours not in (1, theirs) for ours, theirs in leading)
    ):
        raise InputError(f"[..., P, G, M] and [..., P, G, K] must agree in P and G, but {shapes}")
    dtype = torch.promote_types(torch.promote_types(received.dtype, pilots.dtype), torch.complex64)
    pilots = pilots.to(received.device, dtype).expand(*received.shape[:-1], -1)
    return (
        received.to(dtype).reshape(-1, *received.shape[-3:]),
        pilots.reshape(-1, *pilots.shape[-3:]),
        received.shape[:-3],
    )


def unbatch(estimate: Estimate, batch: torch.Size) -> Estimate:
    """Give an estimate the batch shape that `as_batch` took away."""
    return estimate.map(lambda tensor: tensor.reshape((*batch, *tensor.shape[1:])))


def each_trial(
    estimate: Callable[[Tensor, Tensor], Estimate], received: Tensor, pilots: Tensor
) -> Estimate:
    """Run a receiver whose course differs by trial on batches of one, a trial per thread."""
    trials = list(zip(received.split(1), pilots.split(1), strict=True))
    return Estimate.concatenate(parallel_map(lambda trial: estimate(*trial), trials))
