"""Tells a file's axis order from its shapes, and moves arrays between it and ours.

An order is the letters of the received signal's axes: N frames, P subcarriers, G slots and
M antennas. The pilots have K users in place of M, and the channel has K in place of G.
"""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from unfolded_amp.core.errors import InputError

OURS = "NPGM"
FAMILIES = {"matlab": ("GM", "GMP", "GMPN"), "python": ("GM", "PGM", "NPGM")}
TRUTH = {
    "channel": "a value for each user, antenna and subcarrier",
    "active": "a flag of 0 or 1 for each user, not a list of indices",
    "noise_variance": "one value, or one for each subcarrier",
}
SAME_PLACE = "The signal and the pilots need the same G slots on the same axis"


def letters(role: str, order: str) -> str:
    """The axes of the array that plays `role`."""
    return {
        "received": order,
        "pilots": order.replace("M", "K"),
        "channel": order.replace("G", "K"),
        "active": order.replace("G", "K").replace("P", "").replace("M", ""),
        "noise_variance": order.replace("G", "").replace("M", ""),
    }[role]


def to_ours(array: np.ndarray, role: str, order: str) -> np.ndarray | None:
    """The array with all our axes, in our order, or None if it has too many."""
    theirs, ours = letters(role, order), letters(role, OURS)
    if role == "pilots":  # one matrix may serve all frames, or all subcarriers too
        for shared in "NP":
            theirs = theirs.replace(shared, "") if array.ndim < len(theirs) else theirs
    if array.ndim > len(theirs) and role in ("active", "noise_variance"):
        array = array.squeeze()  # MATLAB has no vectors
    if array.ndim > len(theirs):
        return None
    theirs += "".join(letter for letter in ours if letter not in theirs)
    array = array.reshape(array.shape + (1,) * (len(ours) - array.ndim))  # as MATLAB drops them
    return array.transpose([theirs.index(letter) for letter in ours])


def from_ours(array: np.ndarray, role: str, order: str) -> np.ndarray:
    """The inverse of `to_ours`."""
    theirs, ours = letters(role, order), letters(role, OURS)
    absent = [index for index, letter in enumerate(ours) if letter not in theirs]
    moved = array.transpose([ours.index(letter) for letter in theirs] + absent)
    return moved.reshape(moved.shape[: len(theirs)])


def fits(arrays: Mapping[str, np.ndarray], order: str) -> bool:
    """Whether every axis has one length throughout, when the arrays are read in this order."""
    lengths: dict[str, int] = {}
    for role, array in arrays.items():
        if (moved := to_ours(array, role, order)) is None:
            return False
        for letter, length in zip(letters(role, OURS), moved.shape, strict=True):
            shared = role in ("pilots", "noise_variance") and letter in "NP" and length == 1
            if not shared and lengths.setdefault(letter, length) != length:
                return False
    return True


def find_order(arrays: Mapping[str, np.ndarray], axes: str) -> str:
    """The one order, among those that `axes` allows, that all the shapes agree with."""
    rank = max(arrays["received"].ndim, 2)
    if axes == "auto" or axes in FAMILIES:
        families = FAMILIES.values() if axes == "auto" else [FAMILIES[axes]]
        orders = {order for family in families for order in family if len(order) == rank}
    elif len(set(axes)) == len(axes) and {"G", "M"} <= set(axes) <= set(OURS):
        orders = {axes}
    else:
        raise InputError(f"axes={axes}: use auto, matlab, python, or letters such as GMP or NGM")

    fitting = sorted(order for order in orders if fits(arrays, order))
    if not fitting and set(axes) - set(OURS):  # the truth may show a stack of frames with P = 1
        stacks = (order.replace("P", "N") for order in orders if len(order) == 3)
        fitting = sorted(order for order in stacks if fits(arrays, order))
    shapes = ", ".join(f"{role} is {list(array.shape)}" for role, array in arrays.items())
    heard = {role: arrays[role] for role in ("received", "pilots")}
    for role in arrays if not fitting and any(fits(heard, order) for order in orders) else ():
        if not any(fits(heard | {role: arrays[role]}, order) for order in orders):
            raise InputError(
                f"the true '{role}' does not fit the rest ({shapes}): it holds {TRUTH[role]}. "
                f"Name another variable, or ignore it with variables.{role}=none"
            )
    if not fitting:
        others = ("".join(order) for order in permutations("GMPN"[:rank]))
        other = next((order for order in others if fits(arrays, order)), None)
        raise InputError(
            f"the shapes disagree: {shapes}. Expected G x M x P, G x K x P and K x M x P, "
            "or P first in each. "
            + (f"If G is elsewhere, give the order: axes={other} fits" if other else SAME_PLACE)
        )
    if len(fitting) > 1:
        raise InputError(
            f"{shapes}, which fits both {' and '.join(fitting)}: "
            "settle it with axes=matlab or axes=python"
        )
    return fitting[0]
