"""Tells which axis of a bank is which, from the system's size, and asks where that is open.

An order has a letter for each axis, and "1" for one of length 1 that stands for nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.axes import swapped

WORDS = {"K": "users", "M": "antennas", "P": "subcarriers", "D": "drops", "C": "parts"}
USUAL = ("KM", "MK", "KMP", "KPM", "PKM")
LETTERS = "K users, M antennas, P subcarriers, D drops, and C for the real and imaginary part"


def bank_order(bank: np.ndarray, axes: str, antennas: int, subcarriers: int) -> str:
    shape = bank.shape
    if axes != "auto":
        found = [
            order for order in _stated(bank, axes) if _fits(order, shape, antennas, subcarriers)
        ]
    else:
        found = _likely(shape, antennas, subcarriers)
        for at in range(bank.ndim):
            if bank.dtype.kind != "c" and shape[at] == 2:
                rest = _likely(shape[:at] + shape[at + 1 :], antennas, subcarriers)
                found = [f"{order[:at]}C{order[at:]}" for order in rest] + found
    if len(found) == 1:
        return found[0]
    system = f"system.antennas={antennas} and system.subcarriers={subcarriers}"
    if found:
        both = {
            each: None for order in found for each in (order, swapped(order, "KD" * ("D" in order)))
        }
        raise InputError(
            f"a bank of shape {list(shape)} fits {system} in several orders. Name its axes "
            f"({LETTERS}): {' or '.join(f'channel.axes={order}' for order in both)}"
        )
    raise InputError(
        f"a bank of shape {list(shape)} does not fit for {system}"
        + f" with channel.axes={axes}, whose letters are {LETTERS}" * (axes != "auto")
        + ". It needs just that many antennas, and at least that many subcarriers or none"
    )


def in_words(order: str, shape: Sequence[int]) -> str:
    named = [
        f"{n} {WORDS[letter]}" for letter, n in zip(order, shape, strict=True) if letter != "1"
    ]
    return f"{order} ({', '.join(named)})"


def _stated(bank: np.ndarray, axes: str) -> Iterator[str]:
    """The user's letters, for all the axes or for those longer than 1."""
    own = axes.replace("1", "")
    if len(set(own)) == len(own) and set(own) <= set(WORDS) - {"C" * (bank.dtype.kind == "c")}:
        if len(axes) >= bank.ndim:  # MATLAB drops last axes of length 1
            yield axes[: bank.ndim]
        elif len(own) == sum(length > 1 for length in bank.shape):
            letters = iter(own)
            yield "".join(next(letters) if length > 1 else "1" for length in bank.shape)


def _fits(order: str, shape: Sequence[int], antennas: int, subcarriers: int) -> bool:
    pairs = list(zip(order, shape, strict=True))
    lengths = dict(pairs)
    return (
        lengths.get("M", 1) == antennas
        and (lengths.get("P", 1) == 1 or lengths["P"] >= subcarriers)
        and lengths.get("C", 2) == 2
        and all(length == 1 for letter, length in pairs if letter == "1")
    )


def _likely(shape: Sequence[int], antennas: int, subcarriers: int) -> list[str]:
    """The orders that fit, or the one among them that leaves no real doubt."""
    found = [
        order for order in _orders(shape, antennas) if _fits(order, shape, antennas, subcarriers)
    ]
    if len({order.find("M") for order in found}) > 1:
        return found
    exact = [order for order in found if "P" in order and shape[order.index("P")] == subcarriers]
    usual = [order for order in found if order.replace("1", "") in USUAL]
    for best in ({*exact} & {*usual}, {*exact, *usual}):
        if len(best) == 1:
            return list(best)
    return found


def _orders(shape: Sequence[int], antennas: int) -> Iterator[str]:
    """One for each place of M and of P. Of the rest, the longer is K: drops are pooled anyway."""
    long = [axis for axis, length in enumerate(shape) if length > 1]
    for m in long if antennas > 1 else [None]:
        for p in [*(axis for axis in long if axis != m), None]:
            rest = sorted(set(long) - {m, p}, key=lambda axis: (-shape[axis], axis))
            if 1 <= len(rest) <= 2:
                letters = {m: "M", p: "P"} | dict(zip(rest, "KD", strict=False))
                yield "".join(letters.get(axis, "1") for axis in range(len(shape)))
