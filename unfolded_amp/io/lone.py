"""The one array that a file is there for, such as a bank of channels or a pilot matrix."""

from pathlib import Path

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.containers import open_file
from unfolded_amp.io.nodes import MAX_BYTES, OpenFiles
from unfolded_amp.io.sionna import LINK_AXES
from unfolded_amp.io.variables import candidates, join_parts, listing, rivals

# For each role: what messages call it, and the key that names its variable.
WORDS = {"channel": ("bank", "channel.variable"), "pilots": ("pilots", "system.pilot_variable")}


def paths_in(path: Path, max_bytes: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Sionna's `a` and `tau`, by those names or as a saved pair, if the file has them."""
    with OpenFiles(max_bytes) as files:
        contents = open_file(path.expanduser(), files)
        variables = join_parts(contents.variables)
        for names in (("a", "tau"), ("0", "1")):
            if set(names) <= set(variables) and len(variables[names[0]].shape) >= LINK_AXES - 1:
                a, tau = (contents.load(name, variables[name]) for name in names)
                return a, tau
        if "a" in variables and len(variables) == 1 and len(variables["a"].shape) == LINK_AXES:
            raise InputError(f"{path} has the gains of paths, a, but not their delays, tau")
    return None


def lone_array(
    path: Path, role: str, variable: str | None = None, max_bytes: float = MAX_BYTES
) -> tuple[np.ndarray, bool]:
    """By its name, or else as the only matrix. Also says whether Python wrote the file."""
    noun, option = WORDS[role]
    with OpenFiles(max_bytes) as files:
        contents = open_file(path.expanduser(), files)
        variables = join_parts(contents.variables)
        names = candidates(variables, role, variable)
        if not names and not variable:
            names = [name for name, each in variables.items() if each.is_matrix()]
            names = [name for name in names if variables[name].is_complex()] or names
        try:
            if len(names) > 1:
                raise rivals(names, f"the {noun}", option)
            if not names:
                raise InputError(f"found no {variable or noun} among {listing(contents)}")
            return contents.load(names[0], variables[names[0]]), contents.python
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
