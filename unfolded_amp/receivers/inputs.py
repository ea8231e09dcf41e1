"""From whatever a caller passes to checked tensors with one batch axis, and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate, Stage

Array = Tensor | np.ndarray


def as_tensor(name: str, values: Any) -> Tensor:
    """A tensor of finite numbers, or an error that names the input."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
        except ValueError:
            raise InputError(f"{name} must be one array, not parts of unequal shapes") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, not {array.dtype}")
        # A copy, since torch takes neither a foreign byte order nor negative strides.
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if not values.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values")
    return values


def is_plain(received: Array) -> bool:
    """Whether it is one frame [G, M] without a subcarrier axis. Its channel is then [K, M]."""
    return np.ndim(received) == 2


def as_batch(received: Array, pilots: Array) -> tuple[Tensor, Tensor, torch.Size]:
    """Both inputs in one complex type with one batch axis, and the batch shape they had."""
    received, pilots = as_tensor("received", received), as_tensor("pilots", pilots)
    shapes = f"received is {list(received.shape)} and pilots is {list(pilots.shape)}"
    if received.ndim < 2 or pilots.ndim < 2 or not received.numel() or not pilots.numel():
        raise InputError(
            f"expected [..., P, G, M] and [..., P, G, K], or [G, M] and [G, K], none empty, "
            f"but {shapes}"
        )
    leading = zip(pilots.shape[-3::-1], received.shape[-3::-1], strict=False)
    if (
        pilots.shape[-2] != received.shape[-2]
        or pilots.ndim > received.ndim
        or any(ours not in (1, theirs) for ours, theirs in leading)
    ):
        guard = received.shape[-2] - pilots.shape[-2]
        late = f". If users may start late, end the pilots with {guard} row(s) of zeros"
        raise InputError(
            f"[..., P, G, M] and [..., P, G, K] must agree in P and G, but {shapes}"
            + late * (guard > 0)
        )
    received = received[None] if is_plain(received) else received
    dtype = torch.promote_types(torch.promote_types(received.dtype, pilots.dtype), torch.complex64)
    dtype = torch.complex64 if received.is_mps else dtype  # it has no other
    pilots = pilots.to(dtype).to(received.device).expand(*received.shape[:-1], -1)
    return (
        received.to(dtype).reshape(-1, *received.shape[-3:]),
        pilots.reshape(-1, *pilots.shape[-3:]),
        received.shape[:-3],
    )


def require_estimate(estimate: object, what: str, frames: int | None = None) -> None:
    if not isinstance(estimate, Estimate):
        raise InputError(f"{what} must be a ua.Estimate, not {type(estimate).__name__}")
    for name, value in estimate._asdict().items():
        left_out = value is None and name in Estimate._field_defaults
        by_name = name in ("detections", "set_aside", "faults")
        kind, words = (dict, "a dict") if by_name else (Tensor, "a tensor")
        if not left_out and not isinstance(value, kind):
            raise InputError(f"estimate.{name} must be {words}, not {type(value).__name__}")
        if frames and isinstance(value, Tensor) and value.shape[:1].numel() != frames:
            raise InputError(
                f"estimate.{name} is {list(value.shape)}, but its first axis must be the batch "
                f"of {frames}"
            )


def require_stage(stage: Any, what: str, received: Tensor, pilots: Tensor) -> Stage:
    batch, subcarriers, _, antennas = received.shape
    shapes = [[batch, subcarriers, pilots.shape[-1], antennas], [batch, pilots.shape[-1]]]
    parts = stage if isinstance(stage, tuple | list) else [stage]
    found = [
        list(each.shape) if isinstance(each, Tensor) else type(each).__name__ for each in parts
    ]
    if found != shapes or not parts[0].is_complex() or not parts[1].is_floating_point():
        raise InputError(
            f"{what} must yield pairs of a complex channel {shapes[0]} and real log-odds "
            f"{shapes[1]}, not {found}"
        )
    return Stage(*parts)


def unbatch(estimate: Estimate, batch: torch.Size, plain: bool = False) -> Estimate:
    """Give an estimate the shape of the input that `as_batch` was given."""
    estimate = estimate.map(lambda tensor: tensor.reshape((*batch, *tensor.shape[1:])))
    return estimate._replace(channel=estimate.channel[0]) if plain else estimate
