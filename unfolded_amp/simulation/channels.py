"""The paper's small-scale fading models, (3)."""

from abc import abstractmethod
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from unfolded_amp.core.settings import Settings

FFT_SIZE = 2048
CYCLIC_PREFIX = 64  # samples; the longest delay

Degrees = Annotated[float, Field(ge=0, le=360)]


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

    def check(self, users: int, antennas: int, subcarriers: int) -> None:
        """Raise `InputError` for sizes that `draw` cannot serve, before a run begins."""

    def fingerprint(self) -> dict[str, Any]:
        """Whatever decides the draws besides the settings, so that a run notices a change."""
        return {}


def complex_normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 1) draws. Lengthening the first axis leaves the earlier draws as they were."""
    return random.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


def pilot_frequencies(subcarriers: int) -> np.ndarray:
    """The pilot subcarriers' offsets from the carrier, as shares of the bandwidth."""
    return np.arange(1, subcarriers + 1) / subcarriers - 1 / FFT_SIZE - 0.5


class Multipath(ChannelModel):
    """Paths with CN(0, 1) gains and uniform delays, at a half-wavelength linear array.

    As in the paper, nothing is normalised: an entry's mean power is the number of paths.
    """

    min_paths: PositiveInt
    max_paths: PositiveInt

    @model_validator(mode="after")
    def _valid_paths(self) -> Self:
        return self._ordered("min_paths", "max_paths")

    @abstractmethod
    def directions(self, random: np.random.Generator, users: int, antennas: int) -> np.ndarray:
        """The phase step between antennas, in turns, [users, max_paths]."""

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        paths = random.integers(self.min_paths, self.max_paths, (users, 1), endpoint=True)
        gains = complex_normal(random, users, self.max_paths) * (np.arange(self.max_paths) < paths)
        delays = random.uniform(0, CYCLIC_PREFIX, gains.shape)
        directions = self.directions(random, users, antennas)
        steering = np.exp(-2j * np.pi * directions[..., None] * np.arange(antennas))
        rotation = np.exp(-2j * np.pi * delays * pilot_frequencies(subcarriers)[:, None, None])
        return np.einsum("pkl,klm->pkm", gains * rotation, steering)


class OneRingGrid(Multipath):
    """The channel behind the paper's curves, which is exactly sparse in angle.

    Model: one CN(0, 1) path, with a delay of its own, on each of some consecutive DFT bins.
    Assumes: a half-wavelength linear array. An entry's mean power is the number of paths.
    Settings: a user has from `min_paths` to `max_paths`.
    Shapes: `draw` gives [P, Ka, M].
    """

    min_paths: PositiveInt = 8
    max_paths: PositiveInt = 14

    def directions(self, random: np.random.Generator, users: int, antennas: int) -> np.ndarray:
        first_bin = random.integers(antennas, size=(users, 1))
        return (first_bin + np.arange(self.max_paths)) / antennas


class OneRing(Multipath):
    """The channel of the paper's text, whose paths leak between the angular bins.

    Model: CN(0, 1) paths with delays of their own, at angles uniform within a user's cluster.
    Assumes: a half-wavelength linear array. An entry's mean power is the number of paths.
    Settings: the ranges of the number of paths and of the cluster's width, and `sector_deg`.
    Shapes: `draw` gives [P, Ka, M].
    """

    min_paths: PositiveInt = 8
    max_paths: PositiveInt = 40
    min_spread_deg: Degrees = 20  # the full width of a user's cluster
    max_spread_deg: Degrees = 40
    sector_deg: Degrees = 180  # where the clusters' centres lie, about broadside

    @model_validator(mode="after")
    def _valid_spread(self) -> Self:
        return self._ordered("min_spread_deg", "max_spread_deg")

    def directions(self, random: np.random.Generator, users: int, antennas: int) -> np.ndarray:
        centre = self.sector_deg * random.uniform(-0.5, 0.5, (users, 1))
        spread = random.uniform(self.min_spread_deg, self.max_spread_deg, (users, 1))
        angles = centre + spread * random.uniform(-0.5, 0.5, (users, self.max_paths))
        return np.sin(np.radians(angles)) / 2
