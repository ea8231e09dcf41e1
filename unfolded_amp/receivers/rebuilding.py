"""A receiver with other values of its settings, or of its constructor's arguments."""

from contextlib import suppress
from typing import Any, TypeVar

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import fingerprint
from unfolded_amp.core.recipe import call_of
from unfolded_amp.receivers.scheme import Scheme

Own = TypeVar("Own", bound=Scheme)


def rebuilt_with(receiver: Own, changes: dict[str, Any]) -> Own:
    """With the same weights. Refused, if the new values might silently do nothing."""
    if not (own := fingerprint(receiver)):
        return receiver.with_settings(**changes)
    kind, names, is_used = type(receiver), ", ".join(changes), False
    call = call_of(receiver) | receiver.settings.model_dump(exclude_unset=True)
    with suppress(TypeError):  # of a constructor that does not take them
        same, other = fingerprint(kind(**call)), kind(**call | changes)
        if same == own:  # it holds only what its constructor makes
            return other
        is_used = fingerprint(other) != same
    try:
        other = receiver.with_settings(**changes)
    except RuntimeError:
        raise InputError(f"its weights do not fit another {names}") from None
    if is_used and other._modules is receiver._modules:  # a mere copy, made with the old values
        raise InputError(
            f"it has changed since its constructor ran, which may use {names}. "
            "Give a receiver for each value"
        )
    return other
