"""Tells a file's axis order from its shapes, and asks where they leave it open."""

from collections.abc import Iterable, Mapping
from itertools import permutations

import numpy as np

from unfolded_amp.captures.axes import FAMILIES, OURS, fit, sizes
from unfolded_amp.captures.doubts import evidence, misfit
from unfolded_amp.core.errors import InputError

Arrays = Mapping[str, np.ndarray]

TRUTH = {
    "channel": "a value for each user, antenna and subcarrier",
    "active": "a flag of 0 or 1 for each user, not a list of indices",
    "noise_variance": "one value, or one for each subcarrier",
}


def require_axes(axes: object) -> None:
    named = set(str(axes))
    sound = len(named) == len(str(axes)) and {"G", "M"} <= named <= {*OURS, "C"}
    if not sound and axes not in ("auto", *FAMILIES):
        raise InputError(f"axes={axes}: use auto, matlab, python, or letters such as GMP or NGM")


def usual_orders(received: np.ndarray, axes: str) -> list[str]:
    """Those that `axes` allows for this signal."""
    if axes.isupper():
        return [axes]
    families = FAMILIES.values() if axes == "auto" else [FAMILIES[axes]]
    return _of_its_rank(received, dict.fromkeys(order for each in families for order in each))


def _of_its_rank(received: np.ndarray, orders: Iterable[str]) -> list[str]:
    """Any axis of length 2 of a real signal may hold its two parts."""
    shape, found = received.shape + (1,) * (2 - received.ndim), []
    pairs = [at for at, length in enumerate(shape) if length == 2 and received.dtype.kind != "c"]
    for order in orders:
        for each in (order, *(f"{order[:at]}C{order[at:]}" for at in pairs)):
            surplus = shape[len(each) :]  # past all four axes, some of length 1 do no harm
            if len(each) == len(shape) or (len(order) == len(OURS) and set(surplus) == {1}):
                found.append(each)
    return found


def _any_orders(arrays: Arrays) -> list[str]:
    """Every permutation, with a third axis taken for subcarriers."""
    orders = ["".join(each) for order in FAMILIES["matlab"] for each in permutations(order)]
    received = arrays["received"]  # of which MATLAB may have dropped last axes of length 1
    dropped = range(max(each.ndim for each in arrays.values()) - received.ndim + 1)
    return [order for n in dropped for order in _of_its_rank(received[..., *[None] * n], orders)]


def _fitting(arrays: Arrays, orders: Iterable[str]) -> list[str]:
    """One for each reading: the places of axes of length 1 make no difference."""
    readings: dict[tuple[str, ...], str] = {}
    for order in orders:
        if layouts := fit(arrays, order):
            placed = zip(
                "".join(layouts.values()),
                (n for each in arrays.values() for n in each.shape),
                strict=True,
            )
            readings.setdefault(tuple(letter for letter, length in placed if length > 1), order)
    return list(readings.values())


def _as_frames(orders: Iterable[str]) -> list[str]:
    return [order.replace("P", "N") for order in orders if "P" in order and "N" not in order]


def allowed(arrays: Arrays, axes: str) -> list[str]:
    """If no usual order fits, the truth may show a stack of frames with one subcarrier."""
    orders = usual_orders(arrays["received"], axes)
    usual, stacks = _fitting(arrays, orders), [] if axes in orders else _as_frames(orders)
    if usual and "C" not in "".join(usual):  # a signal is seldom real
        return usual + _fitting(arrays, [order for order in stacks if "C" in order])
    return usual or _fitting(arrays, stacks)


def _others(arrays: Arrays) -> list[str]:
    orders = _any_orders(arrays)
    return _fitting(arrays, orders) or _fitting(arrays, _as_frames(orders))


def could_fit(arrays: Arrays, axes: str) -> bool:
    return bool(allowed(arrays, axes) or (not axes.isupper() and _others(arrays)))


def find_order(arrays: Arrays, axes: str) -> str:
    """The one order, among those that `axes` allows, that all the arrays agree with."""
    shapes = ", ".join(f"{role} is {list(array.shape)}" for role, array in arrays.items())
    if not (fitting := allowed(arrays, axes)):
        if others := _others(arrays):
            raise InputError(
                f"{shapes}, which is not G x M x P, G x K x P and K x M x P, nor P first in each. "
                f"Give the order: {options(arrays, others)} fits"
            )
        raise InputError(
            f"the shapes disagree: {shapes}. The signal has up to four axes, of G slots, "
            "M antennas, P subcarriers and N frames, and the pilots have K users in place of M"
        )
    if len(fitting) > 1:
        parts = " C is an axis of the real and the imaginary part." * ("C" in "".join(fitting))
        raise InputError(
            f"{shapes}, which fits both {' and '.join(fitting)}.{parts} "
            f"Settle it with {options(arrays, fitting)}"
        )
    if "channel" in arrays and not axes.isupper() and (own := misfit(arrays, fitting[0])) > 0.02:
        orders = _any_orders(arrays)
        others = _fitting(arrays, orders + _as_frames(orders))
        if better := [order for order in others if misfit(arrays, order) < min(own / 3, 0.5)]:
            raise InputError(
                f"{shapes}, which fits {fitting[0]}, but the true channel explains the signal "
                f"only in another order: give {options(arrays, better)}"
            )
    return fitting[0]


def options(arrays: Arrays, orders: list[str]) -> str:
    """Each with the lengths that it implies; first, the one that the data speak for."""
    if len(orders) == 1:
        return f"axes={orders[0]}"

    def described(order: str) -> str:
        lengths = sizes(arrays["received"], "received", (fit(arrays, order) or {})["received"])
        return f"axes={order} ({', '.join(f'{n}={lengths[n]}' for n in order if n != 'C')})"

    def merit(order: str) -> tuple[float, bool, float]:
        unexplained = round(misfit(arrays, order), 1) if "channel" in arrays else 0
        return unexplained, "C" not in order, -evidence(arrays, order)

    return " or ".join(map(described, sorted(orders, key=merit)[:6]))
