"""Finds the signal, the pilots and the truth among a file's variables."""

import re
from collections.abc import Mapping

import numpy as np

from unfolded_amp.core.errors import InputError

# In any letter case. The second group counts only where none of the first exists.
USUAL_NAMES = {
    "received": (("y", "received"), ("rx", "y_rx", "received_signal", "signal")),
    "pilots": (("s", "pilots"), ("pilot", "pilot_matrix", "phi", "a")),
    "channel": (("h", "channel"), ("h_true", "channels")),
    "active": (("act_flag", "active"), ("activity", "active_flag")),
    "noise_variance": (("noise_variance",), ("noise_var", "sigma2")),
}
_REAL_PART = re.compile(r"(?P<stem>.+?)[_.]?(?P<part>real|re|r|(?<=[_.])i)", re.IGNORECASE)
_REAL_PREFIX = re.compile(r"(?P<scope>(.*\.)?)(?P<part>real|re)_?(?P<stem>[^.]+)", re.IGNORECASE)
_IMAGINARY = {"real": "imag", "re": "im", "r": "i", "i": "q"}


def join_parts(variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add Y for each pair such as Y_re and Y_im, Yr and Yi, Y_I and Y_Q, or real_Y and imag_Y."""
    joined = dict(variables)
    by_lower_name = {name.lower(): value for name, value in variables.items()}
    for name, real in variables.items():
        for match in filter(None, (_REAL_PART.fullmatch(name), _REAL_PREFIX.fullmatch(name))):
            start, end = match.span("part")
            partner = name[:start] + _IMAGINARY[match["part"].lower()] + name[end:]
            imaginary = variables.get(partner, by_lower_name.get(partner.lower()))
            if imaginary is not None and imaginary.shape == real.shape:
                stem = match.groupdict().get("scope", "") + match["stem"]
                if stem in variables and match["part"] in "iI":
                    continue  # I and Q beside the whole are its copies
                # Beside a variable of that very name, the pair stays a rival for `find`.
                joined[f"complex.{stem}" if stem in variables else stem] = real + 1j * imaginary
        for suffix in ("_im", "_imag", "i"):  # Y and Y_im
            imaginary = by_lower_name.get(name.lower() + suffix)
            if imaginary is not None and imaginary.shape == real.shape and real.dtype.kind != "c":
                joined.setdefault(f"complex.{name}", real + 1j * imaginary)
    return joined


def find(
    variables: Mapping[str, np.ndarray], role: str, given: str | None, option: str
) -> str | None:
    """The name of the one variable that plays `role`, if there is one.

    `given` is the user's choice, made with the setting `option`.
    """
    if given in variables:
        return given
    for names in [(given.lower(),)] if given else USUAL_NAMES[role]:
        found = [
            name
            for name in variables
            if name.lower() in names or name.lower().rpartition(".")[2] in names
        ]
        if len(found) > 1:
            joined = " (complex.X is X with its imaginary part)" * ("complex." in " ".join(found))
            raise InputError(
                f"{' and '.join(found)} could each be '{role}'{joined}: choose with {option}=NAME"
            )
        if found:
            return found[0]
    if given:
        raise InputError(f"{option}={given} is none of {listing(variables)}")
    return None


def listing(variables: Mapping[str, np.ndarray]) -> str:
    names = ", ".join(variables) or "none"
    return f"the file's numeric arrays ({names}; cells, struct arrays and pickles are not read)"
