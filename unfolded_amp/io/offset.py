"""Samples whose zero is not 0, as those of an unsigned converter, or scaled into [0, 1]."""

import numpy as np

from unfolded_amp.core.errors import InputError

MIN_ROWS, MIN_ENTRIES = 8, 50  # fewer can all be positive by chance
SIGNIFICANT = 60  # the offset's power, over that which chance leaves in a mean of the rows


def require_no_offset(values: np.ndarray, name: str, key: str) -> None:
    """Of complex [rows, antennas], with independent rows.

    An offset is the same in both parts and at every antenna. The mean that a line of sight
    leaves is not: it has a phase of its own, which turns along the array.
    """
    values = values / (peak := np.abs(values).max() or 1)
    real = not values.imag.any()
    parts = values.real if real else np.hstack([values.real, values.imag])
    if not (parts := parts[np.ix_(parts.any(1), parts.any(0))]).size:  # without zero padding
        return
    level, variance, rows = parts.mean(), parts.var(), len(parts)
    uneven = parts.mean(0).var() - parts.var(0).mean() / rows
    unsigned = parts.min() >= 0 and rows >= MIN_ROWS and values.size >= MIN_ENTRIES
    significant = not real and rows >= MIN_ROWS / 2 and rows * level**2 > SIGNIFICANT * variance
    alike = uneven < level**2 / (10 if unsigned else 50)
    if variance > 0 and alike and (unsigned or significant):
        raise InputError(
            f"{name} has an offset, as unsigned or rescaled samples do. Give the value that stands "
            f"for zero, which by its mean is about {key}={level * peak:.4g}, or {key}=0 if that "
            "mean is physical"
        )


def without_offset(values: np.ndarray, offset: float | None) -> np.ndarray:
    """It is taken from both parts, whether they are one complex number or lie along an axis."""
    if not offset:
        return values
    return values - (offset * (1 + 1j) if values.dtype.kind == "c" else float(offset))
