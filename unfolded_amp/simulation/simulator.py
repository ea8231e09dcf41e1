"""The uplink of equations (1) to (12)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.settings import Settings, Share
from unfolded_amp.simulation.channels import ChannelModel, OneRingGrid, complex_normal

CELL_RADIUS_KM = 1.0
NEAREST_USER_KM = 0.035  # the path-loss law has a pole at the mast


class System(Settings):
    """The cell. The defaults are those of the paper's Fig. 10.

    Model: exactly `active` of the `users` send i.i.d. CN(0, 1) pilots to one array. The SNR is
        that of their sum, at one antenna in one slot.
    Assumes: users with one antenna, in step with each other, spread evenly over a 1 km cell.
    Settings: the fields below.
    Shapes: K is `users`, Ka `active`, M `antennas` and P `subcarriers`. G is given with a frame.
    """

    users: PositiveInt = 500
    active: NonNegativeInt = 50
    antennas: PositiveInt = 64
    subcarriers: PositiveInt = 8
    snr_db: Annotated[float, Field(ge=-100, allow_inf_nan=True)] = 30.0  # inf: no noise
    pilots: Literal["distinct", "identical"] = "distinct"  # between subcarriers
    power_control: Share = 1.0  # the share of the path loss, in dB, that users make up for
    power_spread_db: NonNegativeFloat = 0.0  # a further spread of powers, uniform in dB

    @model_validator(mode="after")
    def _enough_users(self) -> Self:
        if self.active > self.users:
            raise ValueError(f"system.active={self.active} exceeds system.users={self.users}")
        return self


class Split(IntEnum):
    """Families of frames that never overlap, whatever their seeds."""

    TEST = 0
    VALIDATION = 1
    TRAINING = 2


def path_loss_db(distance_km: np.ndarray) -> np.ndarray:
    return 128.1 + 37.6 * np.log10(distance_km)


@dataclass(frozen=True)
class Simulator:
    """Draws frames. A trial depends on (seed, split, index) and on nothing else.

    Model: Y = S X + N on each subcarrier, with the rows of X from `channel`. A frame of G slots
        is the start of the same trial's longer frames.
    Assumes: new users, channels, pilots and noise in every trial.
    Settings: a `System`, a `ChannelModel`, the `seed`, and a `split` that keeps training apart.
    Shapes: `frames(trials, slots)` gives a `Frame` with one batch axis.
    """

    system: System = field(default_factory=System)
    channel: ChannelModel = field(default_factory=OneRingGrid)
    seed: int = 0
    split: Split = Split.TEST

    def __post_init__(self) -> None:
        if isinstance(self.channel, str):
            raise InputError(f"channel must be a model, such as ua.channel({self.channel!r})")
        self.channel.check(
            max(self.system.active, 1), self.system.antennas, self.system.subcarriers
        )

    def frames(
        self, trials: Iterable[int], slots: int, dtype: torch.dtype = torch.complex64
    ) -> Frame:
        """The given trials as one batch."""
        if isinstance(trials, int):
            raise InputError(f"trials are indices: write range({trials}) or [{trials}]")
        indices = list(trials)
        if slots < 1 or not indices or min(indices) < 0 or self.seed < 0:
            raise InputError("frames need slots >= 1, seed >= 0 and at least one trial index >= 0")
        drawn = zip(*(self._draw(trial, slots) for trial in indices), strict=True)
        dtypes = (dtype, dtype, dtype, torch.bool, dtype.to_real())
        return Frame(
            *(torch.from_numpy(np.stack(a)).to(t) for a, t in zip(drawn, dtypes, strict=True))
        )

    def _draw(self, trial: int, slots: int) -> tuple[np.ndarray, ...]:
        system = self.system
        users, antennas, subcarriers = system.users, system.antennas, system.subcarriers
        # A stream for each ingredient, so that changing one leaves the others as they were.
        streams = np.random.SeedSequence(self.seed, spawn_key=(self.split, trial)).spawn(5)
        for_users, for_fading, for_gains, for_pilots, for_noise = map(
            np.random.default_rng, streams
        )

        senders = for_users.permutation(users)[: system.active]
        active = np.isin(np.arange(users), senders)
        # With nobody active, the noise is set against one user who stays silent.
        drawn = max(system.active, 1)
        fading = self.channel.draw(for_fading, drawn, antennas, subcarriers)
        fading = fading * self._amplitudes(for_gains, drawn)[:, None]
        channel = np.zeros((subcarriers, users, antennas), complex)
        channel[:, senders] = fading[:, : system.active]

        pilots = complex_normal(for_pilots, slots, subcarriers, users).swapaxes(0, 1)
        if system.pilots == "identical":
            pilots = np.broadcast_to(pilots[:1], pilots.shape)

        # The mean of |S X|² over the pilots, which is the same for every G.
        signal_power = (np.abs(fading) ** 2).sum(1).mean(-1)
        noise_variance = signal_power * 10 ** (-system.snr_db / 10)
        noise = complex_normal(for_noise, slots, subcarriers, antennas).swapaxes(0, 1)
        # Unlike BLAS, einsum sums in an order that neither G nor the threads can change.
        signal = np.einsum("pgk,pkm->pgm", pilots[..., senders], channel[:, senders])
        received = signal + np.sqrt(noise_variance)[:, None, None] * noise
        return received, pilots, channel, active, noise_variance

    def _amplitudes(self, random: np.random.Generator, users: int) -> np.ndarray:
        """Large-scale fading of users spread evenly over the cell, scaled to unit mean power."""
        distance = np.sqrt(random.uniform(NEAREST_USER_KM**2, CELL_RADIUS_KM**2, users))
        loss_db = (1 - self.system.power_control) * path_loss_db(distance)
        gain = 10 ** (-(loss_db + self.system.power_spread_db * random.random(users)) / 10)
        return np.sqrt(gain / gain.mean())
