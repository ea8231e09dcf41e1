"""Estimates and simulated frames, as files for MATLAB and NumPy."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from torch import Tensor

from unfolded_amp.core.estimate import Estimate
from unfolded_amp.core.frame import Frame
from unfolded_amp.io.axes import FAMILIES, from_ours
from unfolded_amp.io.containers import open_file
from unfolded_amp.io.formats import V7_MAX_BYTES, Format, write_variables
from unfolded_amp.io.nodes import OpenFiles

FORMAT_VERSION = 1
PACKETS = {"delivered": "active", "bits": "gains"}  # and the roles whose axes they have
CHECKSUM = "estimate_sha256"  # among the settings; it shows whether the user has edited the file


def write_estimate(
    path: Path, estimate: Estimate, order: str, settings: Any, packets: Sequence[Tensor] = ()
) -> None:
    """Save a batch of estimates as .mat or .npz, in the axis order of their input.

    `packets` are those that were delivered [N, K], and their bits [N, K, bits].
    """
    variables = {
        "active": from_ours(estimate.active.numpy(), "active", order),
        "channel": from_ours(estimate.channel.numpy(), "channel", order),
        "score": from_ours(estimate.score.numpy(), "active", order),
        "slots": estimate.slots.numpy(),
        "status": estimate.status.numpy(),
        **{
            f"set_aside_{part}": from_ours(mask.numpy(), "active", order)
            for part, mask in (estimate.set_aside or {}).items()
        },
        "format_version": FORMAT_VERSION,
    }
    further = {f"fault_{name}": values for name, values in (estimate.faults or {}).items()}
    for name, values in (further | {"delay": estimate.delay, "reason": estimate.reason}).items():
        if values is not None:
            by_frame = values.ndim == 1
            variables[name] = (
                values.numpy() if by_frame else from_ours(values.numpy(), "active", order)
            )
    for (name, role), values in zip(PACKETS.items(), packets, strict=False):
        variables[name] = from_ours(values.numpy(), role, order)
    channels = [estimate.channel]
    if estimate.extra_channel is not None:
        channels.append(estimate.extra_channel)
        variables["extra_channel"] = from_ours(channels[1].numpy(), "channel", order)
    variables["settings"] = json.dumps(settings | {CHECKSUM: _checksum(variables)})
    for_matlab: Format = "v7" if max(each.nbytes for each in channels) < V7_MAX_BYTES else "v7.3"
    write_variables(path, variables, "npz" if path.suffix == ".npz" else for_matlab)


def estimate_settings(path: Path) -> dict[str, Any]:
    """What `write_estimate` recorded; nothing, if the file is not as it wrote it."""
    try:
        settings = dict(json.loads(_settings_text(path)))
        with OpenFiles(float("inf")) as files:
            contents = open_file(path, files)
            found = {name: each.read() for name, each in contents.variables.items()}
            checksum = _checksum(found | dict.fromkeys({*contents.unread} - {"settings"}, 0))
        return settings if settings.pop(CHECKSUM, checksum) == checksum else {}
    except Exception:  # the libraries raise nearly anything on another's file
        return {}


def _settings_text(path: Path) -> str:
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return str(arrays["settings"].item())
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return str(file["settings"][()].tobytes().decode("utf-16-le"))
    return str(scipy.io.loadmat(path, variable_names=["settings"])["settings"][0])


def _checksum(variables: Mapping[str, Any]) -> str:
    """Of the names and values, whatever shapes and types a format gives them."""
    digest = hashlib.sha256()
    for name in sorted(variables):
        digest.update(name.encode())
        digest.update(np.ravel(variables[name]).astype(np.complex64).data)
    return digest.hexdigest()


def write_frames(
    path: Path,
    frames: Frame,
    file_format: Format,
    gains: Tensor | None = None,
    bits: Tensor | None = None,
    data: Tensor | None = None,
) -> None:
    """Save frames, with any gains and packets: in MATLAB's axis order, or in ours for .npz."""
    single = len(frames.received) == 1
    order = FAMILIES["python" if file_format == "npz" else "matlab"][1 if single else 2]
    names = ("Y", "S", "H", "act_flag", "noise_variance")
    variables = {
        name: from_ours(tensor.numpy(), role, order)
        for name, role, tensor in zip(names, Frame._fields, frames, strict=True)
    }
    further = {"gains": (gains, "gains"), "bits": (bits, "gains"), "Y_data": (data, "received")}
    for name, (tensor, role) in further.items():
        variables |= {} if tensor is None else {name: from_ours(tensor.numpy(), role, order)}
    write_variables(path, variables | {"format_version": FORMAT_VERSION}, file_format)
