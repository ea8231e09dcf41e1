"""Finds the signal, the pilots and the truth among a file's variables."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.contents import Contents, Variable
from unfolded_amp.io.nodes import complex_of

# In any letter case. The second group counts only where none of the first exists.
USUAL_NAMES = {
    "received": (("y", "received"), ("rx", "y_rx", "received_signal", "signal")),
    "pilots": (("s", "pilots"), ("pilot", "pilot_matrix", "phi", "a")),
    "channel": (("h", "channel"), ("h_true", "channels")),
    "active": (("act_flag", "active"), ("activity", "active_flag")),
    "noise_variance": (("noise_variance",), ("noise_var", "sigma2")),
    "gains": (("gains",), ("large_scale_gains",)),
}
_REAL_PART = re.compile(r"(?P<stem>.+?)[_.]?(?P<part>real|re|r|i)", re.IGNORECASE)
_REAL_PREFIX = re.compile(r"(?P<scope>(.*\.)?)(?P<part>real|re)_?(?P<stem>[^.]+)", re.IGNORECASE)
_IMAGINARY = {"real": "imag", "re": "im", "r": "i", "i": "q"}
MAX_LISTED = 12


def join_parts(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Add Y for each pair such as Y_re and Y_im, Yr and Yi, YI and YQ, or real_Y and imag_Y."""
    joined = dict(variables)
    parts = {name: each for name, each in variables.items() if each.dtype.kind != "c"}
    by_lower_name = {name.lower(): each for name, each in parts.items()}
    for name, real in parts.items():
        for match in filter(None, (_REAL_PART.fullmatch(name), _REAL_PREFIX.fullmatch(name))):
            start, end = match.span("part")
            partner = name[:start] + _IMAGINARY[match["part"].lower()] + name[end:]
            imaginary = parts.get(partner, by_lower_name.get(partner.lower()))
            if imaginary is not None and imaginary.shape == real.shape:
                stem = match.groupdict().get("scope", "") + match["stem"]
                if stem in variables and stem not in parts:
                    continue  # parts beside the complex whole are its copies
                # Beside a variable of that very name, the pair stays a rival for `candidates`.
                joined[f"complex.{stem}" if stem in variables else stem] = _pair(real, imaginary)
        for suffix in ("_im", "_imag", "i"):  # Y and Y_im
            imaginary = by_lower_name.get(name.lower() + suffix)
            if imaginary is not None and imaginary.shape == real.shape:
                joined.setdefault(f"complex.{name}", _pair(real, imaginary))
    return joined


def _pair(real: Variable, imaginary: Variable) -> Variable:
    return real._replace(
        dtype=np.result_type(real.dtype, imaginary.dtype, np.complex64),
        size=real.size + imaginary.size,
        read=lambda: complex_of(real.read(), imaginary.read()),
    )


def candidates(variables: Mapping[str, Variable], role: str, given: str | None) -> list[str]:
    """The variables that have the best claim to `role`, by their names or by the user's choice."""
    if given in variables:
        return [str(given)]
    groups = [(given.lower().strip("/").replace("/", "."),)] if given else USUAL_NAMES[role]

    def rank(name: str, group: int) -> tuple[bool, int, bool]:
        """An array outranks a number, such as a loop's counter, and one that was cells."""
        number = math.prod(variables[name].shape) <= 1 and role != "noise_variance"
        return number, group, variables[name].cell_axes > 0

    ranks = {
        name: rank(name, group)
        for name in variables
        for group, names in enumerate(groups)
        if name.lower() in names or name.lower().rpartition(".")[2] in names
    }
    best = min(ranks.values(), default=None)
    found = [name for name in ranks if ranks[name] == best]
    # A vector may be a stray, such as the users' coordinate y. Their shapes will tell.
    matrices = [name for name in ranks if variables[name].is_matrix()]
    stray = role in ("received", "pilots") and not set(found) & set(matrices)
    return found + matrices * stray


def rivals(names: list[str], role: str, option: str) -> InputError:
    joined = " (complex.X is X with its imaginary part)" * ("complex." in " ".join(names))
    return InputError(
        f"{_some(names, ' and ')} could each be '{role}'{joined}: choose with {option}=NAME"
    )


def listing(contents: Contents) -> str:
    """With what the others are, those of a usual name first."""
    usual = {name for groups in USUAL_NAMES.values() for group in groups for name in group}
    unread = sorted(contents.unread, key=lambda name: name.lower().rpartition(".")[2] not in usual)
    others = "".join(f"; {name} is {contents.unread[name]}" for name in unread[:3])
    return f"the file's numeric arrays ({_some(contents.variables, ', ') or 'none'}{others})"


def _some(names: Iterable[str], separator: str) -> str:
    listed = list(names)
    more = [f"{len(listed) - MAX_LISTED} more"] * (len(listed) > MAX_LISTED)
    return separator.join([name[:80] for name in listed[:MAX_LISTED]] + more)
