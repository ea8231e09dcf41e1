"""What a sweep needs of anything that it runs: a receiver, or a code for unsourced access."""

import copy
from abc import ABC
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel

from unfolded_amp.core import settings as core
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import fingerprint
from unfolded_amp.core.recipe import Rebuildable, call_of

Own = TypeVar("Own", bound="Scheme")  # the tests' checker of annotations cannot take `Self`


class Scheme(Rebuildable, ABC):
    Settings: ClassVar[type[core.Settings]] = core.Settings
    settings: core.Settings
    # Settings that a simulation fills in from the system, unless the user has set them.
    told: ClassVar[tuple[str, ...]] = ()
    unsourced: ClassVar[bool] = False  # it lists messages, and is no receiver of pilots
    scheme_name = ""  # in tables and plots; by default the name of the class

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        if not issubclass(self.Settings, BaseModel):
            raise InputError(f"write `class Settings(ua.Settings):` in {type(self).__name__}")
        self.settings = self.Settings(**settings)

    def side_information(self) -> dict[str, bool]:
        """What it can use, and whether it must have it."""
        return {}

    def memory(self, subcarriers: int, slots: int, users: int, antennas: int) -> int:
        """Roughly the bytes that one frame and the work on it take."""
        return 0

    def load_kernels(self) -> None:
        """Compile or load them now, so that no trial's measured time includes that."""

    def current_settings(self) -> dict[str, Any]:
        """Plain keywords that rebuild this scheme as it is now, with all it has learned."""
        return dict(self.settings.model_dump(mode="json"))

    def display_name(self) -> str:
        return self.scheme_name or type(self).__name__

    def with_settings(self: Own, **changes: Any) -> Own:
        """Another with the same weights: built anew, unless that would lose something."""
        digests = fingerprint(self)
        # What it has learned is in its current settings, or else in its state dict.
        for settings in (self.current_settings(), dict(self.settings)):
            with suppress(TypeError):  # a constructor that takes more than settings
                if fingerprint(self._rebuilt(settings)) == digests:
                    return self._rebuilt(settings | changes)
        other = copy.copy(self)
        other.settings = self.Settings(**dict(self.settings) | changes)
        return other

    def _rebuilt(self: Own, settings: Mapping[str, Any]) -> Own:
        own = {k: v for k, v in call_of(self).items() if k not in self.Settings.model_fields}
        other = type(self)(**own | dict(settings))
        if fingerprint(other):
            other.load_state_dict(self.state_dict(), strict=False)
        return other
