"""Refuses work that this machine cannot do, before it begins."""

from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import psutil
import torch

from unfolded_amp.core.errors import InputError

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_memory(size: int, what: str) -> None:
    total = min([psutil.virtual_memory().total, *_group_limits()])
    if size > total:
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and this machine or job has {total / 1e9:.1f} GB"
        )


@cache
def _group_limits() -> list[int]:
    """What Linux's control groups allow this process, as under Docker or SLURM."""
    limits = []
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if "memory" in controllers.split(","):  # version 1
                root, name = CGROUPS / controllers, "memory.limit_in_bytes"
            elif not controllers:
                root, name = CGROUPS, "memory.max"
            else:
                continue
            # A container sees its own group as the root, under the name that the host gave it.
            own = Path(group.lstrip("/"))
            for file in (root / each / name for each in (own, *own.parents)):
                if file.exists() and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return limits


def require_extra(module: str, extra: str, what: str) -> None:
    if find_spec(module) is None:
        raise InputError(
            f"{what} needs the '{extra}' extra: run pip install '.[{extra}]' in a clone"
        )


def parse_device(name: str, precision: str = "single") -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(
            f"device={name}: torch knows no such device, as it does cpu or cuda"
        ) from None
    if device.type == "mps" and precision == "double":
        raise InputError("device=mps has no double precision: use precision=single, or device=cpu")
    return device


def require_device(name: str, precision: str = "single") -> torch.device:
    device = parse_device(name, precision)
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(
            f"device={name}: this machine, or this build of torch, has no such GPU or device; "
            "use device=cpu"
        ) from None
    return device
