"""Tells a file's axis order from its shapes, and asks where they or the data leave it open."""

from collections.abc import Iterable
from itertools import permutations, product

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.axes import FAMILIES, OURS, Arrays, fit, letters, sizes, swapped
from unfolded_amp.io.evidence import DECISIVE, Evidence, misfit

TRUTH = {
    "channel": "a value for each user, antenna and subcarrier",
    "active": "a flag of 0 or 1 for each user, not a list of indices",
    "noise_variance": "one value, or one for each subcarrier",
}


def require_axes(axes: object) -> None:
    def is_sound(layout: str, needed: str) -> bool:
        return len(set(layout)) == len(layout) and {*needed} <= {*layout} <= {*needed, *"NPC"}

    signal, slash, pilots = str(axes).partition("/")
    sound = is_sound(signal, "GM") and (not slash or is_sound(pilots, "GK"))
    if not sound and axes not in ("auto", *FAMILIES):
        raise InputError(
            f"axes={axes}: use auto, matlab, python, or letters such as GMP, NGM or MG/GK"
        )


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
    return fitting[0]


def require_support(arrays: Arrays, order: str, axes: str, conjugate: bool | None) -> None:
    """Refuse this reading if the data speak for another that the user has not ruled out."""
    conjugates = [False, True] if conjugate is None else [conjugate]
    readings = list(product(_rivals(arrays, order) if axes == "auto" else [order], conjugates))
    other, conjugated = _best(arrays, readings) if len(readings) > 1 else readings[0]
    regrouped = swapped(other, "NP")
    is_open = "P" in other and not axes.isupper() and fit(arrays, regrouped)
    if is_open and Evidence(arrays, other, conjugated).mixes_frames():
        other = regrouped
    if (other, conjugated) == readings[0]:
        return
    causes, keys, kept = [], [], []
    if other != order:
        causes.append(f"its axes in the order {_described(arrays, other)}")
        keys.append(f"axes={other}")
        kept.append(f"axes={order}")
    if conjugated != conjugates[0]:
        causes.append("the conjugate of the pilots, as Y = S* H")
        keys.append("conjugate=true")
        kept.append("conjugate=false")
    raise InputError(
        f"the signal matches the pilots far better with {' and '.join(causes)}: give "
        f"{' '.join(keys)}, or {' '.join(kept)} to read it as {_described(arrays, order)} with "
        f"Y = S{'*' * conjugates[0]} H"
    )


def _best(arrays: Arrays, readings: list[tuple[str, bool]]) -> tuple[str, bool]:
    """The first, unless the truth or else the evidence favours another decisively."""
    first, *others = readings
    left = misfit(arrays, *first) if "channel" in arrays else 0
    bar = min(left / 3, 0.5)
    if left > 0.02 and (better := [each for each in others if misfit(arrays, *each) < bar]):
        return max(better, key=lambda each: Evidence(arrays, *each).nats)
    for peel in (False, True):
        own, best, most = Evidence(arrays, *first, peel), first, 0.0
        # Under the same pilots, subcarriers and frames look like more antennas: only G shows.
        is_plausible = own.repeats_pilots or own.nats > DECISIVE
        for order, conjugate in others:
            if order == first[0] or _moves_slots(order, first[0]) or not is_plausible:
                found = Evidence(arrays, order, conjugate, peel)
                if found.nats > most + 1 and found.outweighs(own):
                    best, most = (order, conjugate), found.nats
        if max(own.nats, most) > DECISIVE:
            break
    return best


def _moves_slots(order: str, other: str) -> bool:
    return any(
        letters(role, order).index("G") != letters(role, other).index("G")
        for role in ("received", "pilots")
    )


def _rivals(arrays: Arrays, order: str) -> list[str]:
    """This order, and then the others that fit, but for that with N and P swapped."""
    orders = _any_orders(arrays)
    orders += _as_frames(orders)
    if "K" in (own := (fit(arrays, order) or {})["pilots"].rstrip("1")):
        # The signal alone may be out of order, or the pilots alone.
        orders += [f"{each}/{own}" for each in orders if {*own} <= {*each, "K", "C"}]
        orders += [f"{order}/{''.join(each)}" for each in permutations(own)]
    regrouped = swapped(order, "NP")
    others = _fitting(arrays, [order, regrouped, *orders])[1:]
    return [order, *(each for each in others if each != regrouped)]


def _described(arrays: Arrays, order: str) -> str:
    lengths = sizes(arrays["received"], "received", (fit(arrays, order) or {})["received"])
    named = [f"{each}={lengths[each]}" for each in letters("received", order) if each != "C"]
    return f"{order} ({', '.join(named)})"


def options(arrays: Arrays, orders: list[str]) -> str:
    """Each with the lengths that it implies; first, the one that the data speak for."""
    if len(orders) == 1:
        return f"axes={orders[0]}"

    def merit(order: str) -> tuple[float, bool, float]:
        unexplained = round(misfit(arrays, order), 1) if "channel" in arrays else 0
        return unexplained, "C" not in order, -Evidence(arrays, order).nats

    return " or ".join(f"axes={_described(arrays, each)}" for each in sorted(orders, key=merit)[:6])
