"""The users' large-scale gains in a file."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError


def gains_from(array: np.ndarray, name: str, order: str, pilots: Tensor, antennas: int) -> Tensor:
    """[N, K, sites], from K or K x sites values, with any frames on the signal's side."""
    frames, users = len(pilots), pilots.shape[-1]
    if np.iscomplex(array).any() or (array.real < 0).any():
        raise InputError(f"{name} must hold powers: real, and linear, not in dB")
    values, readings = array.real.astype(float), []
    if "N" in order and values.ndim > 1:
        first = order.index("N") < order.index("G")
        readings.append(values if first else np.moveaxis(values, -1, 0))
        either = values.shape == (users, frames) and (not first or users == frames)
        if either and frames > 1 and antennas % frames == 0:
            raise InputError(
                f"{name} is {list(array.shape)}, which may be by frame or by site: save it with "
                f"all three axes, as {'[N, K, sites]' if first else 'K x sites x N'}"
            )
    for each in (*readings, values[None], values.T[None]):
        fits = len(each) in (1, frames) and each.shape[1:2] == (users,) and each.ndim <= 3
        if fits and antennas % prod(each.shape[2:]) == 0:
            return torch.tensor(each.reshape(len(each), users, -1)).expand(frames, -1, -1)
    raise InputError(
        f"{name} is {list(array.shape)}, but should hold a value for each of the {users} users, "
        f"or for each user and each site, with sites that share the {antennas} antennas evenly"
    )


def gains_for(gains: Tensor, order: str) -> np.ndarray:
    """The inverse, for an order with the frames first, last or absent."""
    if "N" not in order:
        return gains[0].numpy()
    return gains.movedim(0, 0 if order.startswith("N") else -1).numpy()
