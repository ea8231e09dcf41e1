"""Small-scale fading: independent, or along paths as in (3)."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from unfolded_amp.core.settings import Settings, Share

FFT_SIZE = 2048
CYCLIC_PREFIX = 64  # samples; the longest delay
POWER_DRAWS = 2000

Degrees = Annotated[float, Field(ge=0, le=360)]


class Panel(NamedTuple):
    """The antennas of one site."""

    polarisations: int
    rows: int
    columns: int


class ChannelModel(Settings):
    """Draws the small-scale fading of the active users. A subclass implements `draw`.

    Model: the subclass's. The system adds path loss and any spread of powers.
    Assumes: that all chance comes from the generator that `draw` is given.
    Settings: the subclass's fields.
    Shapes: `draw` gives [P, Ka, M].
    """

    @abstractmethod
    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        """A complex array [subcarriers, users, antennas], from `random` alone."""

    def draw_on(
        self, random: np.random.Generator, users: int, panel: Panel, subcarriers: int
    ) -> np.ndarray:
        """The same for a panel. By default, `draw` is taken to know the antennas' layout."""
        return self.draw(random, users, math.prod(panel), subcarriers)

    def mean_power(self, panel: Panel, subcarriers: int) -> float:
        """That of an entry, which a user's gain includes. By default it is measured."""
        random = np.random.default_rng(0)
        draws = [
            fitting(self, "draw_on")(random, 1, panel, subcarriers) for _ in range(POWER_DRAWS)
        ]
        return float(np.mean(np.abs(draws) ** 2))

    def has_even_powers(self) -> bool:
        """Whether `mean_power` holds for every user, so that their gains are known."""
        return True

    def check(self, users: int, antennas: int, subcarriers: int) -> None:
        """Raise `InputError` for sizes that `draw` cannot serve, before a run begins."""

    def fingerprint(self) -> dict[str, Any]:
        """Whatever decides the draws besides the settings, so that a run notices a change."""
        return {}


def fitting(channel: ChannelModel, method: str) -> Callable[..., Any]:
    """Its `draw_on` or `mean_power`; the default one if a subclass has since replaced `draw`."""
    owner = next(kind for kind in type(channel).__mro__ if {method, "draw"} & vars(kind).keys())
    return partial(vars(owner).get(method, vars(ChannelModel)[method]), channel)


def complex_normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 1) draws. Lengthening the first axis leaves the earlier draws as they were."""
    return random.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


def pilot_frequencies(subcarriers: int) -> np.ndarray:
    """The pilot subcarriers' offsets from the carrier, as shares of the bandwidth."""
    return np.arange(1, subcarriers + 1) / subcarriers - 1 / FFT_SIZE - 0.5


class Rayleigh(ChannelModel):
    """Independent fading, with no structure in angle or in delay.

    Model: every entry is an independent CN(0, 1).
    Assumes: rich scattering, or antennas that stand far apart.
    Settings: none.
    Shapes: `draw` gives [P, Ka, M].
    """

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        return complex_normal(random, users, subcarriers, antennas).swapaxes(0, 1)

    def mean_power(self, panel: Panel, subcarriers: int) -> float:
        return 1.0


class Correlated(ChannelModel):
    """Rayleigh fading that is correlated between antennas, by the exponential model.

    Model: antennas n apart in a row or a column have the correlation `correlation`ⁿ, with the
        phase of a plane wave from the user's direction. Subcarriers are independent.
    Assumes: a half-wavelength array, and independent polarisations. An entry's mean power is 1.
    Settings: `correlation`, and `sector_deg`, in which the users' directions are uniform.
    Shapes: `draw` gives [P, Ka, M].
    """

    correlation: Share = 0.7
    sector_deg: Degrees = 180

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        return Correlated.draw_on(self, random, users, Panel(1, 1, antennas), subcarriers)

    def draw_on(
        self, random: np.random.Generator, users: int, panel: Panel, subcarriers: int
    ) -> np.ndarray:
        azimuth, elevation = np.radians(self.sector_deg) * random.uniform(-0.5, 0.5, (2, users))
        waves = plane_waves(azimuth, elevation / 2, panel)
        fading = self.from_broadside(random, users, panel, subcarriers) * waves
        return fading.reshape(subcarriers, users, -1)

    def from_broadside(
        self, random: np.random.Generator, users: int, panel: Panel, subcarriers: int
    ) -> np.ndarray:
        """[P, users, polarisations, rows, columns]"""
        fading, kept = complex_normal(random, subcarriers, users, *panel), self.correlation
        for lines in (np.moveaxis(fading, axis, 0) for axis in (-2, -1)):
            for before, line in itertools.pairwise(lines):
                line[:] = kept * before + math.sqrt(1 - kept**2) * line
        return fading

    def mean_power(self, panel: Panel, subcarriers: int) -> float:
        return 1.0


class Rician(Correlated):
    """A line of sight beside Rayleigh fading.

    Model: a plane wave with a uniform phase and delay has `k_factor_db` more power than the rest.
    Assumes: a half-wavelength array. An entry's mean power is 1.
    Settings: `k_factor_db`, the rest's `correlation` between antennas, and `sector_deg`.
    Shapes: `draw` gives [P, Ka, M].
    """

    k_factor_db: Annotated[float, Field(ge=-100, le=100)] = 6.0
    correlation: Share = 0.0

    def from_broadside(
        self, random: np.random.Generator, users: int, panel: Panel, subcarriers: int
    ) -> np.ndarray:
        delays = random.uniform(0, CYCLIC_PREFIX, (users, 1))
        phases = random.random((users, panel.polarisations))
        turns = phases - delays * pilot_frequencies(subcarriers)[:, None, None]
        direct, ratio = np.exp(2j * np.pi * turns)[..., None, None], 10 ** (self.k_factor_db / 10)
        scattered = super().from_broadside(random, users, panel, subcarriers)
        return (math.sqrt(ratio) * direct + scattered) / math.sqrt(ratio + 1)


class Multipath(ChannelModel):
    """Paths with CN(0, 1) gains and uniform delays, at a half-wavelength array.

    As in the paper, nothing is normalised: an entry's mean power is the number of paths.
    The polarisations share a path's direction and delay, and each has its own gain.
    """

    min_paths: PositiveInt
    max_paths: PositiveInt

    @model_validator(mode="after")
    def _valid_paths(self) -> Self:
        return self._ordered("min_paths", "max_paths")

    @abstractmethod
    def directions(self, random: np.random.Generator, users: int, antennas: int) -> np.ndarray:
        """The phase step between antennas, in turns, [users, max_paths]."""

    def elevations(self, random: np.random.Generator, users: int, rows: int) -> np.ndarray:
        """The same between a panel's rows."""
        return np.zeros((users, self.max_paths))

    def mean_power(self, panel: Panel, subcarriers: int) -> float:
        return (self.min_paths + self.max_paths) / 2

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        return Multipath.draw_on(self, random, users, Panel(1, 1, antennas), subcarriers)

    def draw_on(
        self, random: np.random.Generator, users: int, panel: Panel, subcarriers: int
    ) -> np.ndarray:
        paths = random.integers(self.min_paths, self.max_paths, (users, 1), endpoint=True)
        gains = complex_normal(random, panel.polarisations, users, self.max_paths)
        gains = gains * (np.arange(self.max_paths) < paths)
        delays = random.uniform(0, CYCLIC_PREFIX, (users, self.max_paths))
        response = steering(self.directions(random, users, panel.columns), panel.columns)
        if panel.rows > 1:
            by_row = steering(self.elevations(random, users, panel.rows), panel.rows)
            response = (by_row[..., None] * response[..., None, :]).reshape(*delays.shape, -1)
        rotation = np.exp(-2j * np.pi * delays * pilot_frequencies(subcarriers)[:, None, None])
        each = [np.einsum("pkl,klm->pkm", own * rotation, response) for own in gains]
        return np.concatenate(each, -1)


def steering(turns: np.ndarray, antennas: int) -> np.ndarray:
    return np.exp(-2j * np.pi * turns[..., None] * np.arange(antennas))


def plane_waves(azimuth: np.ndarray, elevation: np.ndarray, panel: Panel) -> np.ndarray:
    """[N, 1, rows, columns], from N directions in radians."""
    by_row = steering(np.sin(elevation) / 2, panel.rows)
    return by_row[:, None, :, None] * steering(np.sin(azimuth) / 2, panel.columns)[:, None, None]


class OneRingGrid(Multipath):
    """The channel behind the paper's curves, which is exactly sparse in angle.

    Model: one CN(0, 1) path, with a delay of its own, on each of some consecutive DFT bins.
        On a panel, they lie in one row of bins.
    Assumes: a half-wavelength array. An entry's mean power is the number of paths.
    Settings: a user has from `min_paths` to `max_paths`.
    Shapes: `draw` gives [P, Ka, M].
    """

    min_paths: PositiveInt = 8
    max_paths: PositiveInt = 14

    def directions(self, random: np.random.Generator, users: int, antennas: int) -> np.ndarray:
        first_bin = random.integers(antennas, size=(users, 1))
        return (first_bin + np.arange(self.max_paths)) / antennas

    def elevations(self, random: np.random.Generator, users: int, rows: int) -> np.ndarray:
        return random.integers(rows, size=(users, 1)).repeat(self.max_paths, 1) / rows


class OneRing(Multipath):
    """The channel of the paper's text, whose paths leak between the angular bins.

    Model: CN(0, 1) paths with delays of their own, at angles uniform within a user's cluster.
        On a panel, the sector and the clusters are `elevation_share` as high as they are wide.
    Assumes: a half-wavelength array. An entry's mean power is the number of paths.
    Settings: the ranges of the number of paths and of the cluster's width, and `sector_deg`.
    Shapes: `draw` gives [P, Ka, M].
    """

    min_paths: PositiveInt = 8
    max_paths: PositiveInt = 40
    min_spread_deg: Degrees = 20  # the full width of a user's cluster
    max_spread_deg: Degrees = 40
    sector_deg: Degrees = 180  # where the clusters' centres lie, about broadside
    wrap: bool = False  # an angle past ±90° comes back in at the other end
    elevation_share: Share = 0.5

    @model_validator(mode="after")
    def _valid_spread(self) -> Self:
        return self._ordered("min_spread_deg", "max_spread_deg")

    def directions(self, random: np.random.Generator, users: int, antennas: int) -> np.ndarray:
        angles = self._angles(random, users)
        return np.sin(np.radians((angles + 90) % 180 - 90 if self.wrap else angles)) / 2

    def elevations(self, random: np.random.Generator, users: int, rows: int) -> np.ndarray:
        return np.sin(np.radians(self.elevation_share * self._angles(random, users))) / 2

    def _angles(self, random: np.random.Generator, users: int) -> np.ndarray:
        centre = self.sector_deg * random.uniform(-0.5, 0.5, (users, 1))
        spread = random.uniform(self.min_spread_deg, self.max_spread_deg, (users, 1))
        return centre + spread * random.uniform(-0.5, 0.5, (users, self.max_paths))
