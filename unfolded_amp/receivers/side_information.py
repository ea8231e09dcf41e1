"""What a base station may know before it hears a frame, checked and brought to one shape."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.receivers.inputs import as_tensor
from unfolded_amp.receivers.live import Part

NAMES = ("gains", "noise_variance")


def as_told(
    given: Mapping[str, Any], received: Tensor, pilots: Tensor, batch: torch.Size
) -> dict[str, Tensor]:
    """`gains` as [B, K, sites] and `noise_variance` as [B, P], for inputs with one batch axis."""
    count, subcarriers, _, users = pilots.shape
    told = {name: _powers(name, values, received) for name, values in given.items()}
    if (gains := told.get("gains")) is not None:
        sites = (
            gains.shape[-1] if gains.ndim > 1 and received.shape[-1] % gains.shape[-1] == 0 else 1
        )
        readings = [gains[..., None], gains] if gains.ndim else []
        readings = [each for each in readings if each.shape[-2:] in ((users, 1), (users, sites))]
        wanted = f"[..., K] or [..., K, sites], with K = {users} and sites that share M evenly"
        told["gains"] = _first_fit("gains", gains, readings, batch, 2, wanted)
        if not told["gains"].flatten(1).any(1).all():
            raise InputError("gains are all zero: give each user's power when it is active")
    if (noise := told.get("noise_variance")) is not None:
        readings = [noise[..., None], *[noise] * (noise.shape[-1:] in ((1,), (subcarriers,)))]
        if noise.shape == batch == (subcarriers,) and len(noise.unique()) > 1:
            raise InputError(
                "there are as many frames as subcarriers, so noise_variance could be by either: "
                "give it as [N, 1] or [1, P]"
            )
        wanted = f"a number, [...] or [..., P], with P = {subcarriers}"
        noise = _first_fit("noise_variance", noise, readings, batch, 1, wanted)
        told["noise_variance"] = noise.expand(count, subcarriers)
    return told


def _powers(name: str, values: Any, received: Tensor) -> Tensor:
    tensor = as_tensor(name, values)
    if tensor.dtype == torch.bool or (tensor.is_complex() and tensor.imag.any()):
        raise InputError(f"{name} must hold real powers, not {tensor.dtype} values")
    if (tensor.real < 0).any():
        raise InputError(f"{name} holds a negative value: give powers linearly, not in dB")
    return tensor.real.to(torch.float32 if received.is_mps else torch.float64).to(received.device)


def _first_fit(
    name: str, given: Tensor, readings: list[Tensor], batch: torch.Size, axes: int, wanted: str
) -> Tensor:
    for reading in readings:
        with suppress(RuntimeError):  # its leading axes are not the batch's
            own = reading.shape[-axes:]
            return reading.expand(*batch, *own).reshape(-1, *own)
    raise InputError(f"{name} is {list(given.shape)}, but should be {wanted}; ... is {list(batch)}")


def of_part(told: Mapping[str, Tensor], part: Part) -> dict[str, Tensor]:
    places = {"gains": part.users, "noise_variance": part.subcarriers}
    return {name: values[part.trials][:, places[name]] for name, values in told.items()}


def of_trials(told: Mapping[str, Tensor | None], trials: slice) -> dict[str, Tensor]:
    return {name: values[trials] for name, values in told.items() if values is not None}
