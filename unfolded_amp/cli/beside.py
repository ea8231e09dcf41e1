"""What a config.yaml of an earlier release does not say, and the store beside it does."""

import inspect
import sqlite3
from contextlib import suppress
from typing import Any

from unfolded_amp.cli.job import repeated_run
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import STATE, fingerprint
from unfolded_amp.core.folders import STORE
from unfolded_amp.core.identity import as_stored
from unfolded_amp.receivers.catalogue import build
from unfolded_amp.receivers.migration import with_named_weights
from unfolded_amp.store.database import open_store


def name_of_channel(description: dict[str, Any]) -> str | None:
    return _latest("channel", description)[0]


def require_no_more(description: dict[str, Any]) -> None:
    """Refuse a scheme that had weights or parts which the file does not hold."""
    if repeated_run() is None:
        return
    name, stored = _latest("scheme", description)
    rebuilt = build(description)
    own = fingerprint(rebuilt)
    taken = list(inspect.signature(type(rebuilt).__init__).parameters.values())[1:]
    # Releases digest a state in different ways, so it counts only where more could be held.
    may_hold_more = not own or rebuilt.state_dict() or any(p.kind != p.VAR_KEYWORD for p in taken)
    if name is None:
        lacking = bool(own and rebuilt.state_dict())
    else:
        lacking = bool(may_hold_more) and stored.get(STATE) not in (None, own.get(STATE))
    if lacking:
        raise InputError(
            "this config.yaml lacks its weights or parts: add its checkpoint=, or choose a scheme="
        )


def _latest(part: str, description: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The name and the identity of the last one with these settings that the folder was asked."""
    folder, settings = repeated_run(), as_stored(with_named_weights(description))
    if folder and (folder / STORE).is_file():
        with suppress(InputError, sqlite3.Error), open_store(folder, upgrade=False) as store:
            identities = store.identities()
            for entry in reversed(store.listing()):
                stored = identities[entry.id].values[part]
                if all(stored.get(key, value) == value for key, value in settings.items()):
                    return dict(entry.point)[part], stored
    return None, {}
