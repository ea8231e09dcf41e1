"""The error that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in a setting, an array or a file. The message is one line that names it."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = sorted(valid)
    typed = str(name).lower()
    begun = [each for each in names if len(typed) > 2 and each.startswith(f"{typed}_")]
    nearest = begun or get_close_matches(typed, names, n=1)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"
    return InputError(f"unknown {kind} '{name}': {hint}")


class InputWarning(UserWarning):
    """A part of the input was left out, and the rest was used."""
