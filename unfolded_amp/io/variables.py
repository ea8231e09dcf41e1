"""Finds the signal, the pilots and the truth among a file's variables."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.contents import Contents, Variable
from unfolded_amp.io.nodes import complex_of

# In any letter case. The second group counts only where none of the first exists.
USUAL_NAMES = {
    "received": (("y", "received"), ("rx", "y_rx", "received_signal", "signal")),
    "pilots": (("s", "pilots"), ("pilot", "pilot_matrix", "phi", "a")),
    "channel": (("h", "channel"), ("h_true", "channels", "h_freq")),
    "active": (("act_flag", "active"), ("activity", "active_flag")),
    "noise_variance": (("noise_variance",), ("noise_var", "sigma2")),
    "gains": (("gains",), ("large_scale_gains",)),
    "data": (("y_data",), ()),
    "bits": (("bits",), ("payloads",)),
}
_REAL_PART = re.compile(r"(?P<stem>.+?)[_.]?(?P<part>real|re|r|i)", re.IGNORECASE)
_REAL_PREFIX = re.compile(r"(?P<scope>(.*\.)?)(?P<part>real|re)_?(?P<stem>[^.]+)", re.IGNORECASE)
_IMAGINARY = {"real": "imag", "re": "im", "r": "i", "i": "q"}
MAX_LISTED = 12


def join_parts(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Add Y for each pair such as Y_re and Y_im, Yr and Yi, YI and YQ, or real_Y and imag_Y."""
    joined = dict(variables)
    by_lower_name = {name.lower(): each for name, each in variables.items()}
    for name, real in variables.items():
        for stem, partner in _partners(name):
            imaginary = variables.get(partner, by_lower_name.get(partner.lower()))
            if imaginary is None or imaginary.shape != real.shape:
                continue
            # Parts beside the complex whole are its copies.
            if not any(each.is_complex() for each in (variables.get(stem, real), real, imaginary)):
                # Beside a real variable of that very name, the pair stays a rival for `candidates`.
                key = f"complex.{stem}" if stem in variables else stem
                if stem != name or key not in joined:
                    joined[key] = _pair(real, imaginary)
    return joined


def _partners(name: str) -> Iterator[tuple[str, str]]:
    """If this is a real part: the name of the whole, and that of its imaginary part."""
    for match in filter(None, (_REAL_PART.fullmatch(name), _REAL_PREFIX.fullmatch(name))):
        start, end = match.span("part")
        stem = match.groupdict().get("scope", "") + match["stem"]
        yield stem, name[:start] + _IMAGINARY[match["part"].lower()] + name[end:]
    for suffix in ("_im", "_imag", "i"):  # Y and Y_im
        yield name, name + suffix


def _pair(real: Variable, imaginary: Variable) -> Variable:
    return real._replace(
        dtype=np.dtype(complex),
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
