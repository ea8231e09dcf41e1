"""Sionna's arrays, whose axes are fixed, with its receivers' and transmitters' antennas joined."""

import numpy as np

from unfolded_amp.core.errors import InputError

GRID_ORDER = "NMGP"  # of [batch, rx, antenna, symbol, subcarrier], and so with tx and stream
LINK_AXES = 7  # [batch, rx, rx antenna, tx, tx antenna, and two of symbol, subcarrier, path, time]


def from_grid(array: np.ndarray, role: str) -> np.ndarray:
    """In `GRID_ORDER`. Pilots may lack the batch axis, as a pilot pattern does."""
    if role in ("received", "pilots") and array.ndim in (4, 5):
        return array.reshape(*array.shape[:-4], -1, *array.shape[-2:])
    if role == "channel" and array.ndim == LINK_AXES:
        return _in_the_middle(_joined(array), axis=3)
    return array.reshape(len(array), -1) if role == "active" and array.ndim == 3 else array


def bank_of(response: np.ndarray, antennas: int) -> np.ndarray:
    """[D, M, K, P] from a frequency response. A downlink's serves by reciprocity."""
    links = _in_the_middle(_joined(response), axis=3)
    if antennas not in links.shape[1:3]:
        raise InputError(
            f"Sionna's receivers have {links.shape[1]} antennas in all, and its transmitters "
            f"{links.shape[2]}, but system.antennas={antennas}"
        )
    return links if links.shape[1] == antennas else links.swapaxes(1, 2)


def response_of(a: np.ndarray, tau: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The frequency response of paths, with one symbol. The ray tracer's have no batch axis."""
    given = f"a is {list(a.shape)} and tau is {list(tau.shape)}"
    a, tau = (a[None], tau[None]) if a.ndim == LINK_AXES - 1 else (a, tau)
    tau = tau[:, :, None, :, None] if tau.ndim == 4 else tau
    lengths = zip(tau.shape, a.shape, strict=False)
    if (a.ndim, tau.ndim) != (LINK_AXES, 6) or any(own not in (1, n) for own, n in lengths):
        raise InputError(
            f"{given}, but paths are [batch, rx, rx antenna, tx, tx antenna, path, time] and "
            "[batch, rx, tx, path]"
        )
    turns = np.exp(-2j * np.pi * tau[..., None].real.astype(float) * frequencies)
    return np.asarray(
        _in_the_middle(a, axis=-1)[..., None, :] @ turns.astype(np.result_type(a, 1j))
    )


def _joined(links: np.ndarray) -> np.ndarray:
    return links.reshape(len(links), links.shape[1] * links.shape[2], -1, *links.shape[5:])


def _in_the_middle(values: np.ndarray, axis: int) -> np.ndarray:
    """Of time, where a moving user's channel counts as the true one."""
    return values.take(values.shape[axis] // 2, axis)
