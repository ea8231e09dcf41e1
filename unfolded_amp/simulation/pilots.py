"""The users' pilot sequences."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.axes import arranged
from unfolded_amp.io.lone import lone_array
from unfolded_amp.io.order import pilots_layout
from unfolded_amp.simulation.channels import complex_normal
from unfolded_amp.simulation.system import System


def draw_pilots(system: System, slots: int, random: np.random.Generator) -> np.ndarray:
    """[P, G, K] of unit mean power."""
    if system.pilot_seed is not None:
        random = np.random.default_rng(system.pilot_seed)
    draw = KINDS[system.pilot_type]
    pilots = draw(random, slots, system.subcarriers, system.users).swapaxes(0, 1)
    return np.broadcast_to(pilots[:1], pilots.shape) if system.pilots == "identical" else pilots


def read_pilots(path: str, system: System) -> np.ndarray:
    """[P, G, K] from a file, at its own scale."""
    stored, python = lone_array(Path(path), "pilots", system.pilot_variable)
    stored = np.atleast_2d(stored)
    try:
        layout = pilots_layout(stored.shape, python, system.users, system.subcarriers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not stored.any():
        raise InputError(f"{path}: the pilots are all zero")
    pilots = arranged(stored, layout, "PGK")[: 1 if system.pilots == "identical" else None]
    return np.broadcast_to(pilots.astype(complex), (system.subcarriers, *pilots.shape[1:]))


def _qpsk(random: np.random.Generator, *shape: int) -> np.ndarray:
    return np.exp(1j * np.pi / 4 * (2 * np.floor(4 * random.random(shape)) + 1))


def _zadoff_chu(
    random: np.random.Generator, slots: int, subcarriers: int, users: int
) -> np.ndarray:
    """Cyclic shifts of as few roots as will do, dealt out at random and cut to G slots.

    Their length is the least odd prime, from G up, that has a sequence for every user.
    """
    length = next(
        n for n in itertools.count(max(slots, 3)) if n * (n - 1) >= users and _is_prime(n)
    )
    dealt = np.stack([random.permutation(users) for _ in range(subcarriers)])
    root, shift = np.divmod(dealt, length)
    place = (np.arange(slots)[:, None, None] + shift) % length
    return np.exp(-2j * np.pi * ((root + 1) * (place * (place + 1) // 2) % length) / length)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


KINDS: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": complex_normal,
    "qpsk": _qpsk,
    "zadoff_chu": _zadoff_chu,
}
