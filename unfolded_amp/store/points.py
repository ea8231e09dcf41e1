"""A point of a sweep, and the rule by which it ends."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, PositiveFloat, PositiveInt

from unfolded_amp.core.identity import Identity
from unfolded_amp.core.settings import Settings
from unfolded_amp.simulation.cell import mean_channel_power
from unfolded_amp.simulation.system import System, in_use

CHUNK_ENTRIES = 2**18
MAX_CHUNK = 32
CLEAN = "none"  # a point's impairments, if it has none

Names = tuple[str, str, str]  # of a curve's scheme, channel and impairments


class Point(BaseModel):
    """A place on a curve, as tables and plots show it."""

    scheme: str
    channel: str
    system: dict[str, Any]
    slots: int
    chunk: int  # trials that are simulated, and stored, together
    told: list[str] = ["unrecorded"]  # what the scheme knew besides the signal and the pilots
    impairments: str = CLEAN  # their names
    sizes: dict[str, dict[str, Any]] = {}  # and their settings
    settings: dict[str, Any] = {}  # of the scheme and the channel, where they are axes

    @property
    def names(self) -> Names:
        return self.scheme, self.channel, self.impairments

    @property
    def unsourced(self) -> bool:
        return self.system.get("ebn0_db") is not None

    def true_power(self) -> float | None:
        """The mean of a channel's entry, where the noise is fixed."""
        return mean_channel_power(System(**self.system)) if self.system.get("fixed_noise") else None

    def conditions(self) -> dict[str, Any]:
        """The columns of the system, of which an earlier release stored fewer, and impairments."""
        system = dict(self.system)
        system |= {"pilot_type": "file"} if system.get("pilot_file") else {}
        sizes = {f"{name}.{k}": v for name, own in self.sizes.items() for k, v in own.items()}
        impaired = {"impairments": self.impairments, **sizes} if self.sizes else {}
        return (
            in_use(System().columns() | system.pop("array", {}) | system) | impaired | self.settings
        )


def chunk_size(system: System) -> int:
    """Depends on the system alone, so that neither threads nor engines change a result."""
    entries = system.subcarriers * system.users * system.antennas
    return min(max(CHUNK_ENTRIES // entries, 1), MAX_CHUNK)


class Lookup:
    """Finds the point that an identity matches, without comparing it with every one."""

    def __init__(self, points: Mapping[int, Identity]) -> None:
        self._alike = defaultdict[Any, dict[int, Identity]](dict)
        for id, identity in points.items():
            self.add(id, identity)

    def add(self, id: int, identity: Identity) -> None:
        self._alike[self._key(identity)][id] = identity

    def find(self, identity: Identity) -> int | None:
        alike = self._alike[self._key(identity)]
        return next((id for id, each in alike.items() if each.matches(identity)), None)

    @staticmethod
    def _key(identity: Identity) -> Any:
        """Values that every format has stored."""
        values, sizes = identity.values, ("users", "active", "antennas", "subcarriers", "snr_db")
        return values["slots"], values["seed"], *(values["system"][name] for name in sizes)


class Until(Settings):
    """Targets at which a point ends before its last trial, once all its detectors meet one."""

    erroneous_frames: PositiveInt | None = None
    relative_width: PositiveFloat | None = None  # (pe_high - pe_low) / pe


class StoppingRule(Until):
    trials: PositiveInt
