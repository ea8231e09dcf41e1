"""The faults of real radios. A level in dB is against the clean received signal's mean power.

Each draws the same numbers whatever its size, so that frames are paired across sizes, and draws
slot by slot, so that further slots leave the earlier ones as they were.
"""

import math
from functools import cache
from typing import Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator, Field, NonNegativeFloat, NonNegativeInt, PlainSerializer
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Share
from unfolded_amp.simulation.channels import (
    CYCLIC_PREFIX,
    Panel,
    complex_normal,
    pilot_frequencies,
    plane_waves,
)
from unfolded_amp.simulation.impairment import Impairment, Trial
from unfolded_amp.simulation.system import System

MAX_BITS = 16


def _bits(bits: float) -> int | float:
    if bits not in (*range(1, MAX_BITS + 1), math.inf):
        raise ValueError(f"give a whole number from 1 to {MAX_BITS}, or inf for none, not {bits:g}")
    return bits if bits == math.inf else int(bits)


Level = Annotated[float, Field(le=200, allow_inf_nan=True)]  # -inf: none
Bits = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_bits), PlainSerializer(_bits)]


def _turned(sent: np.ndarray, turns: np.ndarray | float, trial: Trial) -> np.ndarray:
    """About the middle of the pilots, where the channel is the true one."""
    slots = np.arange(sent.shape[1])[:, None] - (trial.pilot_length - 1) / 2
    return sent * np.exp(2j * np.pi * turns * slots)


class FrequencyOffset(Impairment):
    """Each user's oscillator is off by up to ±`turns` a slot. No subcarrier leaks into another."""

    turns: NonNegativeFloat = 0.03

    def on_sent(self, sent: np.ndarray, trial: Trial) -> np.ndarray:
        return _turned(sent, self.turns * trial.random.uniform(-1, 1, sent.shape[2]), trial)


class CommonOffset(Impairment):
    """The base station's oscillator turns all users by exactly `turns` a slot."""

    turns: float = 0.1

    def on_sent(self, sent: np.ndarray, trial: Trial) -> np.ndarray:
        return _turned(sent, self.turns, trial)


class TimingOffset(Impairment):
    """Each user is up to `samples` late, within the prefix: a phase slope over the subcarriers."""

    samples: Annotated[float, Field(ge=0, le=CYCLIC_PREFIX)] = float(CYCLIC_PREFIX)

    def on_channel(self, channel: np.ndarray, trial: Trial) -> np.ndarray:
        delays = self.samples * trial.random.random((channel.shape[1], 1))
        frequencies = pilot_frequencies(len(channel))[:, None, None]
        return channel * np.exp(-2j * np.pi * delays * frequencies)


class AntennaGains(Impairment):
    """Each antenna has a log-normal gain and a normal phase, of these standard deviations."""

    gain_db: Annotated[float, Field(ge=0, le=40)] = 2.0
    phase_deg: NonNegativeFloat = 20.0

    def on_channel(self, channel: np.ndarray, trial: Trial) -> np.ndarray:
        gain, phase = trial.random.standard_normal((channel.shape[2], 2)).T
        turn = np.exp(1j * np.radians(self.phase_deg * phase))
        return channel * (10 ** (self.gain_db * gain / 20) * turn)


class SlotDelays(Impairment):
    """Each user starts 0 to `slots` slots late, in a frame that is longer by as many."""

    slots: Annotated[int, Field(ge=0, le=1024)] = 3
    last: ClassVar[bool] = True  # so that an offset turns about the middle of a user's own pilot

    def on_sent(self, sent: np.ndarray, trial: Trial) -> np.ndarray:
        delays = ((self.slots + 1) * trial.random.random(size=(sent.shape[2],))).astype(int)
        longer = np.pad(sent, ((0, 0), (0, self.slots), (0, 0)))
        # A slot before the start has a negative index, which finds the zeros at the end.
        return longer[:, np.arange(longer.shape[1])[:, None] - delays, np.arange(len(delays))]


class _Added(Impairment):
    """A further signal, which has `level_db` in each sample that it reaches."""

    level_db: Level

    def signal(self, trial: Trial, subcarriers: int, slots: int, antennas: int) -> np.ndarray:
        """Of unit power, in a shape that broadcasts to [P, T, M]."""
        raise NotImplementedError

    def on_received(self, received: np.ndarray, trial: Trial) -> np.ndarray:
        amplitude = math.sqrt(trial.power * 10 ** (self.level_db / 10))
        return received + amplitude * self.signal(trial, *received.shape)


class _OnSubcarrier(_Added):
    subcarrier: NonNegativeInt | None = None  # by default a random one in each frame

    def check(self, system: System) -> None:
        if (self.subcarrier or 0) >= system.subcarriers:
            raise InputError(
                f"{self.called()}.subcarrier={self.subcarrier} is not among the "
                f"{system.subcarriers} subcarriers, which count from 0"
            )

    def mask(self, trial: Trial, subcarriers: int) -> np.ndarray:
        drawn = int(subcarriers * trial.random.random())
        chosen = drawn if self.subcarrier is None else self.subcarrier
        return np.equal(np.arange(subcarriers), chosen)[:, None, None]


class DcOffset(_OnSubcarrier):
    """A Gaussian constant for each antenna, on one subcarrier."""

    level_db: Level = 3.0

    def signal(self, trial: Trial, subcarriers: int, slots: int, antennas: int) -> np.ndarray:
        return self.mask(trial, subcarriers) * complex_normal(trial.random, antennas)


class Tone(_OnSubcarrier):
    """Noise on one subcarrier, from all directions."""

    level_db: Level = 15.0

    def signal(self, trial: Trial, subcarriers: int, slots: int, antennas: int) -> np.ndarray:
        return self.mask(trial, subcarriers) * complex_normal(trial.random, slots, antennas)


class Interferer(_Added):
    """Gaussian symbols on all subcarriers, from one random direction at each site."""

    level_db: Level = 10.0

    def signal(self, trial: Trial, subcarriers: int, slots: int, antennas: int) -> np.ndarray:
        sites, *panel = trial.system.array.shape(antennas)
        azimuth, elevation = trial.random.uniform(-np.pi / 2, np.pi / 2, (2, sites))
        phases = np.exp(2j * np.pi * trial.random.random((sites, panel[0], 1, 1)))
        direction = phases * plane_waves(azimuth, elevation / 2, Panel(*panel))
        return complex_normal(trial.random, slots, subcarriers).T[..., None] * direction.ravel()


class Burst(_Added):
    """Noise in `slots` consecutive slots, anywhere among the pilots."""

    level_db: Level = 20.0
    slots: NonNegativeInt = 2

    def signal(self, trial: Trial, subcarriers: int, slots: int, antennas: int) -> np.ndarray:
        starts = max(trial.pilot_length - self.slots + 1, 0)
        since = np.arange(slots) - int(starts * trial.random.random())
        noise = complex_normal(trial.random, slots, subcarriers, antennas).swapaxes(0, 1)
        return noise * ((since >= 0) & (since < self.slots))[:, None]


class Impulses(_Added):
    """Noise in each sample with the chance `share`."""

    level_db: Level = 15.0
    share: Share = 0.01

    def signal(self, trial: Trial, subcarriers: int, slots: int, antennas: int) -> np.ndarray:
        places, values = trial.random.spawn(2)
        hit = places.random((slots, subcarriers, antennas)) < self.share
        return (hit * complex_normal(values, *hit.shape)).swapaxes(0, 1)


class Adc(Impairment):
    """The best uniform quantiser for a Gaussian on each real part, set to each site's power."""

    bits: Bits = 4
    last: ClassVar[bool] = True

    def on_received(self, received: np.ndarray, trial: Trial) -> np.ndarray:
        if self.bits == math.inf:
            return received
        sites = received.reshape(*received.shape[:2], trial.system.array.sites, -1)
        parts, half = np.stack([sites.real, sites.imag]), 2 ** (int(self.bits) - 1)
        heard = (parts[:, :, : trial.pilot_length] ** 2).mean((0, 1, 2, 4), keepdims=True)
        step = _best_step(half) * np.sqrt(heard)
        level = np.floor(parts / np.where(step > 0, step, 1)).clip(-half, half - 1)
        real, imaginary = step * (level + 0.5)
        return np.reshape(real + 1j * imaginary, received.shape)


@cache
def _best_step(half: int) -> float:
    """That of least squared error for N(0, 1), with `half` levels on each side of zero."""

    def error(log_step: float) -> float:
        edges = math.exp(log_step) * np.arange(half)
        levels, density = edges + math.exp(log_step) / 2, np.exp(-(edges**2) / 2)
        mass = -np.diff(ndtr(-edges), append=0)
        moment = -np.diff(density, append=0) / math.sqrt(2 * math.pi)
        return float(levels**2 @ mass - 2 * levels @ moment)

    bounds = math.log(1 / half), math.log(8 / half)
    return math.exp(minimize_scalar(error, bounds=bounds, options={"xatol": 1e-7}).x)
