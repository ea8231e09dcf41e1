"""A user's frames from a file, and estimates and simulated frames back to one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.captures.axes import FAMILIES, find_order, from_ours, to_ours
from unfolded_amp.captures.formats import MAX_BYTES, Format, read_variables, write_variables
from unfolded_amp.captures.variables import find, join_parts, listing
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame

FORMAT_VERSION = 1


class Capture(NamedTuple):
    """The frames of a file, in our axis order and with a batch axis.

    Model: a `Frame`'s.
    Assumes: nothing of the truth, whose fields are None where the file lacks them.
    Settings: none; `order` and `names` say how the file was read.
    Shapes: as below, for N frames.
    """

    received: Tensor  # [N, P, G, M]
    pilots: Tensor  # [N, P, G, K]
    channel: Tensor | None  # [N, P, K, M]
    active: Tensor | None  # [N, K]
    noise_variance: Tensor | None  # [N, P]
    order: str  # of the received signal's axes in the file
    names: dict[str, str]  # the variable that each field came from


def read_capture(
    path: str | Path,
    variables: Mapping[str, str | None] | None = None,
    axes: str = "auto",
    max_bytes: float = MAX_BYTES,
    dtype: torch.dtype = torch.complex64,
) -> Capture:
    """Read a MATLAB or .npz file.

    `variables` names those that do not have a usual name, as in {"received": "rx_data"};
    "none" ignores a part of the truth. `axes` settles an order that the shapes leave open.
    """
    path = Path(path).expanduser()
    stored = join_parts(read_variables(path, max_bytes))
    try:
        names = _find_names(stored, variables or {})
        order = find_order({role: stored[name] for role, name in names.items()}, axes)
        tensors = {
            role: _as_tensor(to_ours(stored[name], role, order), role, name, dtype)
            for role, name in names.items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    received, channel = tensors["received"], tensors.get("channel")
    active, noise = tensors.get("active"), tensors.get("noise_variance")
    if channel is not None and active is None:
        active = (channel != 0).any(-1).any(-2)
    if channel is not None and active is not None:
        channel = channel * active[:, None, :, None]  # some files hold the silent users' too
    pilots = tensors["pilots"].expand(*received.shape[:-1], -1)
    noise = None if noise is None else noise.expand(received.shape[:2])
    return Capture(received, pilots, channel, active, noise, order, names)


def _find_names(
    stored: Mapping[str, np.ndarray], given: Mapping[str, str | None]
) -> dict[str, str]:
    for role in given:
        if role not in Frame._fields:
            raise unknown("variable", role, Frame._fields)
    names = {}
    for role in Frame._fields:
        choice = given.get(role)
        if choice != "none" and (name := find(stored, role, choice, f"variables.{role}")):
            names[role] = name
        elif role in ("received", "pilots"):
            raise InputError(
                f"found no '{role}' among {listing(stored)}: name it with variables.{role}=NAME"
            )
    return names


def _as_tensor(array: Any, role: str, name: str, dtype: torch.dtype) -> Tensor:
    if array.size == 0:
        raise InputError(f"{name} is empty")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    values = torch.from_numpy(array.astype(np.complex128, order="C"))
    if role == "active":
        if not np.isin(array, (0, 1)).all():
            raise InputError(f"{name} must hold 0 or 1 for each user; or set variables.active=none")
        return values != 0
    if role == "noise_variance":
        return values.real.to(dtype.to_real())
    peak = float(values.abs().max())
    if dtype == torch.complex64 and peak > 0 and not 1e-16 < peak < 1e16:
        raise InputError(f"{name} peaks at {peak:.0e}: rescale it, or set precision=double")
    return values.to(dtype)


def write_estimate(path: Path, estimate: Estimate, order: str, settings: str) -> None:
    """Save a batch of estimates for MATLAB, in the axis order of their input."""
    variables = {
        "active": from_ours(estimate.active.numpy(), "active", order),
        "channel": from_ours(estimate.channel.numpy(), "channel", order),
        "score": from_ours(estimate.score.numpy(), "active", order),
        "slots": estimate.slots.numpy(),
        "status": estimate.status.numpy(),
        "settings": settings,
        "format_version": FORMAT_VERSION,
    }
    write_variables(path, variables, "v7")


def write_frames(path: Path, frames: Frame, file_format: Format) -> None:
    """Save a batch of frames: in MATLAB's axis order, or in ours for .npz."""
    single = len(frames.received) == 1
    order = FAMILIES["python" if file_format == "npz" else "matlab"][1 if single else 2]
    names = ("Y", "S", "H", "act_flag", "noise_variance")
    variables = {
        name: from_ours(tensor.numpy(), role, order)
        for name, role, tensor in zip(names, Frame._fields, frames, strict=True)
    }
    write_variables(path, variables | {"format_version": FORMAT_VERSION}, file_format)
