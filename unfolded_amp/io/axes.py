"""Moves arrays between a file's axis order and ours.

An order is the letters of the received signal's axes: N frames, P subcarriers, G slots,
M antennas, and C for the real and the imaginary part. The pilots have K users in place of M,
and the channel has K in place of G. Pilots in an order of their own follow a slash, as in MG/GK.
The gains have S sites, and a bank of channels has D drops.
A layout is the letters of one array, with "1" for an axis of length 1 that stands for nothing.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import combinations, product
from math import ceil

import numpy as np

from unfolded_amp.io.nodes import complex_of

Arrays = Mapping[str, np.ndarray]

OURS = "NPGM"
FAMILIES = {"matlab": ("GM", "GMP", "GMPN"), "python": ("GM", "PGM", "NPGM")}
# The axes along which one value may serve all.
SHARED = {"pilots": "NP", "noise_variance": "NP"}


@cache
def letters(role: str, order: str) -> str:
    """The axes of the array that plays `role`."""
    order, _, own = order.partition("/")
    return {
        "received": order,
        "pilots": own or order.replace("M", "K"),
        "channel": order.replace("G", "K"),
        "active": _without(order, "PMC").replace("G", "K"),
        "noise_variance": _without(order, "GMC"),
        "gains": _without(order, "PMC").replace("G", "KS"),
    }[role]


def swapped(order: str, pair: str) -> str:
    return order.translate(str.maketrans(pair, pair[::-1]))


@cache
def _without(layout: str, dropped: str) -> str:
    return "".join(letter for letter in layout if letter not in dropped)


def _layouts(role: str, array: np.ndarray, order: str, short: bool) -> Iterator[str]:
    """Those that the array may have in this order, the most usual first.

    MATLAB drops last axes of length 1, as it has done if the signal is `short` of the order.
    """
    full = letters(role, order)
    forms = [full]
    if role == "channel" and "/" in order:  # it may follow either
        forms.append(letters("pilots", order).replace("K", "M").replace("G", "K"))
    if role in ("pilots", "channel"):  # either may be complex where the signal is not, or not
        forms.append(_without(full, "C") if "C" in full else f"{full}C")
    if role == "pilots":
        forms = [_without(form, shared) for form in forms for shared in ("", "N", "NP", "P")]
    forms = [
        form
        for form in forms
        if "C" not in form
        or (array.dtype.kind != "c" and array.shape[form.index("C") :][:1] == (2,))
    ]
    yield from (exact := [form for form in forms if len(form) == array.ndim])
    if short or not exact:
        yield from [form[: array.ndim] for form in forms if len(form) > array.ndim][:1]
    if role in ("active", "noise_variance"):  # a vector may be a row or a column
        for kept in combinations(full, sum(length != 1 for length in array.shape)):
            rest = iter(kept)
            yield "".join("1" if length == 1 else next(rest) for length in array.shape)
    elif forms and set(array.shape[len(forms[0]) :]) == {1}:
        yield forms[0].ljust(array.ndim, "1")


def fit(arrays: Arrays, order: str) -> dict[str, str] | None:
    """Each array's layout, if every axis then has one length throughout."""
    short = arrays["received"].ndim < len(letters("received", order))
    for layouts in product(*(_layouts(role, each, order, short) for role, each in arrays.items())):
        lengths: dict[str, int] = {}
        if all(
            lengths.setdefault(letter, length) == length
            or (length == 1 and letter in SHARED.get(role, ""))
            for (role, array), layout in zip(arrays.items(), layouts, strict=True)
            for letter, length in sizes(array, role, layout).items()
        ):
            return dict(zip(arrays, layouts, strict=True))
    return None


def sizes(array: np.ndarray, role: str, layout: str) -> dict[str, int]:
    own = dict(zip(layout, array.shape, strict=True))
    return {letter: own.get(letter, 1) for letter in letters(role, OURS)}


def arranged(array: np.ndarray, layout: str, target: str) -> np.ndarray:
    """A view in another layout. The axes that only one of the two has are of length 1."""
    array = array.squeeze(tuple(at for at, letter in enumerate(layout) if letter not in target))
    added = _without(target, layout)
    own = [letter for letter in layout + added if letter in target]
    return array[..., *[None] * len(added)].transpose([own.index(each) for each in target])


def to_ours(array: np.ndarray, role: str, layout: str, most: Mapping[str, int] = {}) -> np.ndarray:
    """The array with all our axes, in our order; of some, at `most` so many, evenly spaced."""
    steps = [ceil(n / most.get(each, n)) for each, n in zip(layout, array.shape, strict=True)]
    array = np.asarray(array[tuple(slice(None, None, step) for step in steps)])
    if "C" in layout:
        array, layout = complex_of(*np.moveaxis(array, layout.index("C"), 0)), _without(layout, "C")
    return arranged(array, layout, letters(role, OURS))


def from_ours(array: np.ndarray, role: str, order: str) -> np.ndarray:
    """The inverse of `to_ours`, but a complex array stays one."""
    return arranged(array, letters(role, OURS), letters(role, _without(order, "C")))
