"""Settles a file's axes: those of a capture, its gains, a pilot matrix and a bank of channels.

Each lists the layouts that it may have, and keeps those that fit the lengths that are known.
Where the shapes or the data leave the order open, the user is asked.
"""

from collections.abc import Container, Iterable, Iterator
from itertools import permutations, product

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.axes import FAMILIES, OURS, Arrays, fit, letters, sizes, swapped
from unfolded_amp.io.evidence import Evidence, best_reading, misfit
from unfolded_amp.io.nodes import Shape

BANK_AXES = {"K": "users", "M": "antennas", "P": "subcarriers", "D": "drops", "C": "parts"}
BANK_LETTERS = "K users, M antennas, P subcarriers, D drops, and C for the real and imaginary part"
USUAL_BANKS = ("KM", "MK", "KMP", "KPM", "PKM")


# A capture, whose arrays must agree with one another.


def require_axes(axes: object) -> None:
    def is_sound(layout: str, needed: str) -> bool:
        return len(set(layout)) == len(layout) and {*needed} <= {*layout} <= {*needed, *"NPC"}

    signal, slash, pilots = str(axes).partition("/")
    sound = is_sound(signal, "GM") and (not slash or is_sound(pilots, "GK"))
    if not sound and axes not in ("auto", *FAMILIES):
        raise InputError(
            f"axes={axes}: use auto, matlab, python, or letters such as GMP, NGM or MG/GK"
        )


def _usual_orders(received: np.ndarray, axes: str) -> list[str]:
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
    orders = _usual_orders(arrays["received"], axes)
    usual, stacks = _fitting(arrays, orders), [] if axes in orders else _as_frames(orders)
    if usual and "C" not in "".join(usual):  # a signal is seldom real
        return usual + _fitting(arrays, [order for order in stacks if "C" in order])
    return usual or _fitting(arrays, stacks)


def _others(arrays: Arrays) -> list[str]:
    orders = _any_orders(arrays)
    return _fitting(arrays, orders) or _fitting(arrays, _as_frames(orders))


def could_fit(arrays: Arrays, axes: str) -> bool:
    return bool(allowed(arrays, axes) or (not axes.isupper() and _others(arrays)))


def with_guard_slots(arrays: Arrays, axes: str, count: int) -> dict[str, np.ndarray]:
    """With so many slots of zeros after the pilots, along whichever axis then fits as G."""
    pilots = arrays["pilots"]
    for axis in range(pilots.ndim if count else 0):
        longer = np.pad(pilots, [(0, count * (each == axis)) for each in range(pilots.ndim)])
        padded = {**arrays, "pilots": longer}
        for order in allowed(padded, axes) or ([] if axes.isupper() else _others(padded)):
            if (fit(padded, order) or {})["pilots"][axis] == "G":
                return padded
    if count and could_fit(arrays, axes):
        raise InputError(f"guard_slots={count}, but the signal is no longer than the pilots")
    return dict(arrays)


def without_data(arrays: Arrays, axes: str, count: int) -> dict[str, np.ndarray]:
    """With the signal's last slots apart as "data", along the one axis that then fits as G."""
    signal, found = arrays["received"], []
    for axis in (each for each, length in enumerate(signal.shape) if length > count):
        received, data = np.split(signal, [-count], axis)
        cut = {**arrays, "received": received}
        orders = allowed(cut, axes) or ([] if axes.isupper() else _others(cut))
        if any((fit(cut, order) or {})["received"][axis] == "G" for order in orders):
            found.append(cut | {"data": data})
    if len(found) != 1:
        raise InputError(
            f"the signal is {list(signal.shape)} and the pilots {list(arrays['pilots'].shape)}, "
            + (
                f"so either of two axes may end in the {count} slots of data: give axes"
                if found
                else f"so it does not go on for {count} slots of data, and there is no Y_data: "
                "name the data's signal with variables.data=NAME"
            )
        )
    return found[0]


def capture_order(arrays: Arrays, axes: str) -> str:
    """The one order, among those that `axes` allows, that all the arrays agree with."""
    shapes = ", ".join(f"{role} is {list(array.shape)}" for role, array in arrays.items())
    if not (fitting := allowed(arrays, axes)):
        if others := _others(arrays):
            raise InputError(
                f"{shapes}, which is not G x M x P, G x K x P and K x M x P, nor P first in each. "
                f"Give the order: {_options(arrays, others)} fits"
            )
        raise InputError(
            f"the shapes disagree: {shapes}. The signal has up to four axes, of G slots, "
            "M antennas, P subcarriers and N frames, and the pilots have K users in place of M. "
            "If it is D slots longer than they are, for users that start late, give guard_slots=D"
        )
    if len(fitting) > 1:
        parts = " C is an axis of the real and the imaginary part." * ("C" in "".join(fitting))
        raise InputError(
            f"{shapes}, which fits both {' and '.join(fitting)}.{parts} "
            f"Settle it with {_options(arrays, fitting)}"
        )
    return fitting[0]


def require_support(arrays: Arrays, order: str, axes: str, conjugate: bool | None) -> None:
    """Refuse this reading if the data speak for another that the user has not ruled out."""
    conjugates = [False, True] if conjugate is None else [conjugate]
    readings = list(product(_rivals(arrays, order) if axes == "auto" else [order], conjugates))
    other, conjugated = best_reading(arrays, readings) if len(readings) > 1 else readings[0]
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


def _options(arrays: Arrays, orders: list[str]) -> str:
    """Each with the lengths that it implies; first, the one that the data speak for."""
    if len(orders) == 1:
        return f"axes={orders[0]}"

    def merit(order: str) -> tuple[float, bool, float]:
        unexplained = round(misfit(arrays, order), 1) if "channel" in arrays else 0
        return unexplained, "C" not in order, -Evidence(arrays, order).nats

    return " or ".join(f"axes={_described(arrays, each)}" for each in sorted(orders, key=merit)[:6])


# One array, some of whose lengths are known.


def _matching(shape: Shape, layouts: Iterable[str], **lengths: Container[int]) -> list[str]:
    """The layouts in which each axis has one of the `lengths` that its letter may have."""
    lengths["1"] = [1]
    return [
        layout
        for layout in layouts
        if len(layout) == len(shape)
        and all(n in lengths.get(letter, [n]) for letter, n in zip(layout, shape, strict=True))
    ]


def gains_layout(
    name: str, shape: Shape, order: str, frames: int, users: int, antennas: int
) -> str:
    """K or K x sites values, with any frames on the side where the signal has them."""
    full = letters("gains", order)
    sites = [count for count in range(1, antennas + 1) if antennas % count == 0]
    layouts = dict.fromkeys([full.replace("S", ""), full, "K", "KS", "SK"])
    found = _matching(shape, layouts, N=[1, frames], K=[users], S=sites)
    if not found:
        raise InputError(
            f"{name} is {list(shape)}, but should hold a value for each of the {users} users, "
            f"or for each user and each site, with sites that share the {antennas} antennas evenly"
        )
    if "N" in found[0] and "KS" in found and shape == (users, frames) and frames > 1:
        raise InputError(
            f"{name} is {list(shape)}, which may be by frame or by site: save it with all three "
            f"axes, as {'[N, K, sites]' if full == 'NKS' else 'K x sites x N'}"
        )
    return found[0]


def pilots_layout(shape: Shape, python: bool, users: int, subcarriers: int) -> str:
    """Where both fit, P is first in Python's files and last in MATLAB's."""
    layouts = ["GK", "KG", *(("PGK", "GKP") if python else ("GKP", "PGK"))]
    if found := _matching(shape, layouts, K=[users], P=[1, subcarriers]):
        return found[0]
    raise InputError(
        f"the pilots are {list(shape)}, but should be G x K, P x G x K or G x K x P, with "
        f"system.users={users} and system.subcarriers={subcarriers}"
    )


def recorded_order(shape: Shape, axes: str, python: bool, subcarriers: int) -> tuple[str, int]:
    """The order of a recording's frames that suits these pilots, and their length G."""
    families = [axes] if axes in FAMILIES else ["python", "matlab"][:: 1 if python else -1]
    if axes.isupper():
        raise InputError(f"axes={axes}: a recording takes matlab or python, for its pilots' order")
    for family in families:
        layouts = [letters("pilots", order) for order in FAMILIES[family]]
        if found := _matching(shape, layouts, P=[1, subcarriers]):
            return FAMILIES[family][-1], shape[found[0].index("G")]
    raise InputError(
        f"the pilots are {list(shape)}, but should be G x K, P x G x K or G x K x P, for the "
        f"P = {subcarriers} of ofdm.subcarriers"
    )


def bank_layout(bank: np.ndarray, axes: str, antennas: int, subcarriers: int) -> str:
    """The one that `axes` allows and that fits the system."""
    shape, is_real = bank.shape, bank.dtype.kind != "c"
    if axes != "auto":
        found = _matching_banks(shape, _stated(shape, axes, is_real), antennas, subcarriers)
    else:
        found = _likely_banks(shape, antennas, subcarriers)
        for at in range(bank.ndim):
            if is_real and shape[at] == 2:
                rest = _likely_banks(shape[:at] + shape[at + 1 :], antennas, subcarriers)
                found = [f"{each[:at]}C{each[at:]}" for each in rest] + found
    if len(found) == 1:
        return found[0]
    system = f"system.antennas={antennas} and system.subcarriers={subcarriers}"
    if found:
        both = (each for one in found for each in (one, swapped(one, "KD" * ("D" in one))))
        keys = " or ".join(f"channel.axes={each}" for each in dict.fromkeys(both))
        raise InputError(
            f"a bank of shape {list(shape)} fits {system} in several orders. Name its axes "
            f"({BANK_LETTERS}): {keys}"
        )
    raise InputError(
        f"a bank of shape {list(shape)} does not fit for {system}"
        + f" with channel.axes={axes}, whose letters are {BANK_LETTERS}" * (axes != "auto")
        + ". It needs just that many antennas, and at least that many subcarriers or none"
    )


def _stated(shape: Shape, axes: str, is_real: bool) -> Iterator[str]:
    """The user's letters, for all the axes or for those longer than 1."""
    own = axes.replace("1", "")
    if len(set(own)) == len(own) and set(own) <= set(BANK_AXES) and (is_real or "C" not in own):
        if len(axes) >= len(shape):  # MATLAB drops last axes of length 1
            yield axes[: len(shape)]
        elif len(own) == sum(length > 1 for length in shape):
            rest = iter(own)
            yield "".join(next(rest) if length > 1 else "1" for length in shape)


def _matching_banks(
    shape: Shape, layouts: Iterable[str], antennas: int, subcarriers: int
) -> list[str]:
    enough = [length for length in shape if length == 1 or length >= subcarriers]
    found = _matching(shape, layouts, M=[antennas], P=enough, C=[2])
    return [each for each in found if "M" in each or antennas == 1]


def _likely_banks(shape: Shape, antennas: int, subcarriers: int) -> list[str]:
    """The layouts that fit, or the one among them that leaves no real doubt."""
    found = _matching_banks(shape, _any_banks(shape, antennas), antennas, subcarriers)
    if len({each.find("M") for each in found}) > 1:
        return found
    exact = {each for each in found if "P" in each and shape[each.index("P")] == subcarriers}
    usual = {each for each in found if each.replace("1", "") in USUAL_BANKS}
    for best in (exact & usual, exact | usual):
        if len(best) == 1:
            return list(best)
    return found


def _any_banks(shape: Shape, antennas: int) -> Iterator[str]:
    """One for each place of M and of P. Of the rest, the longer is K: drops are pooled anyway."""
    long = [axis for axis, length in enumerate(shape) if length > 1]
    for m in long if antennas > 1 else [None]:
        for p in [*(axis for axis in long if axis != m), None]:
            rest = sorted(set(long) - {m, p}, key=lambda axis: (-shape[axis], axis))
            if 1 <= len(rest) <= 2:
                named = {m: "M", p: "P"} | dict(zip(rest, "KD", strict=False))
                yield "".join(named.get(axis, "1") for axis in range(len(shape)))
