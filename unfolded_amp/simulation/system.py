"""The settings of a simulated uplink."""

import math
from statistics import fmean
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)

from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.core.settings import Probability, Seed, Settings, Share, Text

REPLACING = {"activity": "active", "user_snr_db": "snr_db"}  # the first decides the second
OF_PILOTS = (
    "snr_db", "fixed_noise", "user_snr_db", "pilots", "pilot_type", "pilot_seed", "pilot_file",
    "pilot_variable",
)  # fmt: skip


class System(Settings):
    """The cell. The defaults are those of the paper's Fig. 10.

    Model: `active` of the `users` send pilots of unit power to one or more sites. `snr_db` is
        that of their sum, at one antenna in one slot. With `fixed_noise`, the noise has variance
        1 instead, and `snr_db` is that of one user 1 km from its site, before any shadowing.
    Assumes: users with one antenna, in step with each other, within 1 km of their own site.
    Settings: the fields below.
    Shapes: K is `users`, Ka `active`, M `antennas` and P `subcarriers`. G is given with a frame.
    """

    users: PositiveInt = 500
    active: NonNegativeInt = 50
    antennas: PositiveInt = 64  # of all sites together
    subcarriers: PositiveInt = 8
    snr_db: Annotated[float, Field(ge=-100, allow_inf_nan=True)] = 30.0  # inf: no noise
    pilots: Literal["distinct", "identical"] = "distinct"  # between subcarriers
    power_control: Share = 1.0  # the share of the path loss, in dB, that users make up for
    power_spread_db: NonNegativeFloat = 0.0  # a further loss, uniform in dB up to this

    activity: Share | None = None  # each user sends with this chance; `active` is then the mean
    array: AntennaArray = LINE
    fixed_noise: bool = False
    path_loss_slope_db: NonNegativeFloat = 37.6  # for ten times the distance
    shadowing_db: NonNegativeFloat = 0.0  # each link's standard deviation
    placement: Literal["area", "distance"] = "area"  # in which users are spread evenly
    nearest_km: Probability = 0.035  # the path-loss law has a pole at the mast
    pilot_type: Literal["gaussian", "qpsk", "zadoff_chu"] = "gaussian"
    pilot_seed: Seed | None = None  # fixes one pilot matrix for all frames
    pilot_file: Text | None = None  # a fixed pilot matrix, in place of the two above
    pilot_variable: Text | None = None  # its name there, if the file has several
    # Each user's at its own site, over a fixed noise. `snr_db` is then their mean.
    user_snr_db: tuple[Annotated[float, Field(ge=-100, le=200)], ...] | None = None

    # Makes it unsourced access, where this takes the place of snr_db.
    ebn0_db: Annotated[float, Field(ge=-100, le=200)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.ebn0_db is not None:
            self._require_no_pilots()
        if self.activity is not None:
            vars(self)["active"] = round(self.activity * self.users)
        if self.active > self.users:
            raise ValueError(f"system.active={self.active} exceeds system.users={self.users}")
        if self.user_snr_db is not None:
            vars(self).update(fixed_noise=True, snr_db=self._mean_snr_db(self.user_snr_db))
        if self.fixed_noise and self.snr_db > 200:
            raise ValueError(f"system.snr_db={self.snr_db} is too high for fixed_noise=true")
        if self.pilot_file and self.pilot_seed is not None:
            raise ValueError(
                "system.pilot_file and system.pilot_seed each fix the pilots: give one"
            )
        self.array.shape(self.antennas)
        return self

    def _require_no_pilots(self) -> None:
        if self.subcarriers != 1:
            raise ValueError("system.ebn0_db is for scenario=unsourced, which has one subcarrier")
        for name in OF_PILOTS:
            if getattr(self, name) != System.model_fields[name].default:
                raise ValueError(
                    f"system.{name} has no use in unsourced access: the code has the pilots, "
                    "and system.ebn0_db sets the noise"
                )

    def _mean_snr_db(self, each: tuple[float, ...]) -> float:
        if len(each) != self.users:
            raise ValueError(f"system.user_snr_db needs {self.users} values, one for each user")
        if self.power_control < 1 or self.power_spread_db or self.shadowing_db:
            raise ValueError(
                "system.user_snr_db takes the place of power_control, power_spread_db and "
                "shadowing_db: leave those at 1, 0 and 0"
            )
        return round(10 * math.log10(fmean(10 ** (snr / 10) for snr in each)), 10)

    def columns(self) -> dict[str, Any]:
        """As in a table: the array's settings stand beside the others."""
        return in_use(self.model_dump(exclude={"array"}) | self.array.model_dump())


def in_use(columns: dict[str, Any]) -> dict[str, Any]:
    """Without the settings of the other kind of access."""
    idle = ("ebn0_db",) if columns.get("ebn0_db") is None else OF_PILOTS
    return {name: each for name, each in columns.items() if name not in idle}


def is_one_value(name: str, value: Any) -> bool:
    """Whether a list is the setting itself, and no axis or range."""
    numbers = isinstance(value, list | tuple) and all(isinstance(x, int | float) for x in value)
    return numbers and name.endswith("user_snr_db")
