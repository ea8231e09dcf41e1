"""A fixed book of pilots from a file."""

from pathlib import Path

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.lone import lone_array
from unfolded_amp.simulation.system import System


def read_book(path: str, system: System) -> np.ndarray:
    """[P, G, K] as the file has them: G x K, K x G, or with P first or, from MATLAB, last."""
    book, python = lone_array(Path(path), "pilots", system.pilot_variable)
    shape, users, subcarriers = list(book.shape), system.users, system.subcarriers
    if book.ndim <= 2:
        book = np.atleast_2d(book)
        readings = [book[None], book.T[None]]
    else:
        readings = [book, np.moveaxis(book, -1, 0)][:: 1 if python else -1]
    for each in readings:
        if each.ndim == 3 and each.shape[2] == users and len(each) in (1, subcarriers):
            if not each.any():
                raise InputError(f"{path}: the pilots are all zero")
            each = each[:1] if system.pilots == "identical" else each
            return np.broadcast_to(each.astype(complex), (subcarriers, *each.shape[1:]))
    raise InputError(
        f"{path}: the pilots are {shape}, but should be G x K, P x G x K or G x K x P, with "
        f"system.users={users} and system.subcarriers={subcarriers}"
    )
