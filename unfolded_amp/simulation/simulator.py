"""The uplink of equations (1) to (12)."""

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.frame import Frame
from unfolded_amp.simulation.cell import active_first, edge_gain, link_gains
from unfolded_amp.simulation.channels import (
    ChannelModel,
    OneRingGrid,
    Panel,
    complex_normal,
    fitting,
)
from unfolded_amp.simulation.impairment import Chain, Impairment, Varied, stream
from unfolded_amp.simulation.pilots import draw_pilots, read_pilots
from unfolded_amp.simulation.system import System

POWER_SLACK_DB = 0.5  # between a file's pilots and the data


class Split(IntEnum):
    """Families of frames that never overlap, whatever their seeds."""

    TEST = 0
    VALIDATION = 1
    TRAINING = 2


class _Streams(NamedTuple):
    """One for each ingredient, so that changing one leaves the others as they were."""

    users: np.random.Generator
    fading: np.random.Generator
    gains: np.random.Generator
    pilots: np.random.Generator
    noise: np.random.Generator
    silent_gains: np.random.Generator
    phases: np.random.Generator
    further: np.random.SeedSequence  # the root of those of impairments and payloads


class _Drop(NamedTuple):
    order: np.ndarray  # [K] the users, with the active ones first
    active: int
    scales: np.ndarray  # [K, sites] in that order: the factors on the fading's power


@dataclass(frozen=True)
class Simulator:
    """Draws frames. A trial depends on (seed, split, index) and on nothing else.

    Model: Y = S X + N on each subcarrier, with the rows of X from `channel`. A frame of G slots
        is the start of the same trial's longer frames, but for Zadoff-Chu pilots.
        `impairments` act on that clean frame. Its pilots and noise variance stay the nominal ones.
    Assumes: new users, places, channels and noise in every trial, and pilots unless fixed.
    Settings: a `System`, a `ChannelModel`, the `seed`, a `split` that keeps training apart, and
        a list of `impairments`.
    Shapes: `frames(trials, slots)` gives a `Frame` with one batch axis.
    """

    system: System = field(default_factory=System)
    channel: ChannelModel = field(default_factory=OneRingGrid)
    seed: int = 0
    split: Split = Split.TEST
    impairments: Sequence[Impairment] = ()

    def __post_init__(self) -> None:
        if isinstance(self.channel, str):
            raise InputError(f"channel must be a model, such as ua.channel({self.channel!r})")
        system, sites = self.system, self.system.array.sites
        links = max(system.active, 1) * sites
        self.channel.check(links, system.antennas // sites, system.subcarriers)
        several = isinstance(self.impairments, list | tuple)
        vars(self)["impairments"] = tuple(self.impairments) if several else (self.impairments,)
        for each in self.impairments:
            if isinstance(each, Varied):
                name = f"{each.kind.called()}.{next(iter(each.lists))}"
                raise InputError(f"{name}: a Simulator takes one value, and a sweep several")
            if not isinstance(each, Impairment):
                raise InputError(f"impairments are such as ua.impairment('tone'), not {each!r:.60}")
            each.check(system)

    def frames(
        self,
        trials: Iterable[int],
        slots: int,
        dtype: torch.dtype = torch.complex64,
        *,
        first_slots: int | None = None,
        used: Sequence[int] | None = None,
        genie: bool = False,
    ) -> Frame:
        """The given trials as one batch. The keywords matter only with impairments.

        For an adaptive scheme, the frame goes on from the one of `first_slots`, and its channel is
        that in the middle of the slots which each trial `used`. For an oracle, `genie` gives the
        pilots as they were sent, and a noise variance that takes in all that was added.
        """
        self.check(slots)
        streams, first = self._streams(trials), min(first_slots or slots, slots)
        pairs = zip(streams, used or [first] * len(streams), strict=True)
        drawn = zip(*(self._draw(own, slots, first, end, genie) for own, end in pairs), strict=True)
        dtypes = (dtype, dtype, dtype, torch.bool, dtype.to_real())
        return Frame(
            *(torch.from_numpy(np.stack(a)).to(t) for a, t in zip(drawn, dtypes, strict=True))
        )

    def payloads(self, trial: int, count: int, bits: int) -> Tensor:
        """Random bits [count, bits], from a stream of their own."""
        random = stream(self._streams([trial])[0].further, "the payloads")
        return torch.from_numpy(random.integers(2, size=(count, bits), dtype=np.uint8))

    def data(self, trial: int, slots: int, symbols: Tensor, first_slots: int | None) -> Tensor:
        """What is heard [P, T, M] of the active users' symbols [P, T, K], after G `slots`.

        The channel, the noise and the impairments go on from those of `frames`.
        """
        self.check(slots)
        self.check_data()
        (random,), first = self._streams([trial]), min(first_slots or slots, slots)
        heard = self._draw(random, slots, first, first, False, symbols.numpy(force=True))[0]
        return torch.from_numpy(heard[:, slots:])

    def messages(self, trial: int, bits: int) -> Tensor:
        """The active users' [Ka, bits], in unsourced access."""
        return self.payloads(trial, self._drop(*self._streams([trial])).active, bits)

    def heard(self, trial: int, words: Tensor, bits: int) -> tuple[Tensor, float]:
        """The signal [uses, M] of their codewords [Ka, uses], and its noise variance."""
        (random,), system, uses = self._streams([trial]), self.system, words.shape[1]
        assert system.ebn0_db is not None
        drop, noise_variance = self._drop(random), uses / bits * 10 ** (-system.ebn0_db / 10)
        fading = self._fading(random, drop.scales[: max(drop.active, 1)])
        facts = system, drop.order[: drop.active], uses, float((abs(fading) ** 2).sum(1).mean())
        impaired = Chain(self.impairments, random.further, *facts)
        sent, channel = impaired.links(words.numpy(force=True).T[None], fading[:, : drop.active])
        signal = torch.from_numpy(sent[:, :uses].astype(complex)) @ torch.from_numpy(channel)
        noise = math.sqrt(noise_variance) * complex_normal(random.noise, uses, system.antennas)
        return torch.from_numpy(impaired("on_received", signal.numpy() + noise)[0]), noise_variance

    def check_data(self) -> None:
        """Raise `InputError` if no data can follow these pilots."""
        if abs(10 * math.log10(self.pilot_power)) > POWER_SLACK_DB:
            raise InputError(
                f"data have unit power, but the pilots in {self.system.pilot_file} have "
                f"{self.pilot_power:.3g}: scale them, so that one SNR holds for both"
            )
        (random,), sent = self._streams([0]), np.ones((self.system.subcarriers, 1, 1), complex)
        chain = Chain(self.impairments, random.further, self.system, np.zeros(1, int), 1, 1.0)
        if chain("on_sent", sent).shape != sent.shape:
            raise InputError("data need users that start in the same slot, with no slot_delays")

    def check(self, slots: int) -> None:
        """Raise `InputError` for a G that `frames` cannot serve."""
        if self.system.ebn0_db is not None:
            raise InputError("unsourced access has no frames of pilots to train on, export or show")
        if slots < 1:
            raise InputError("frames need slots >= 1")
        if self._pilot_matrix is not None and slots > (length := self._pilot_matrix.shape[1]):
            raise InputError(f"{self.system.pilot_file} has {length} slots, not {slots}")

    def fingerprint(self) -> dict[str, str]:
        """What decides the frames besides the system, the channel and the seed."""
        if self._pilot_matrix is None:
            return {}
        return {"pilots_sha256": hashlib.sha256(self._pilot_matrix.tobytes()).hexdigest()}

    def gains(self, trials: Iterable[int]) -> Tensor:
        """The mean power that each user's channel has if it sends: [N, K], or [N, K, sites]."""
        if not self.channel.has_even_powers():
            raise InputError(
                "this channel keeps its users' own powers, so their gains are not known: "
                "set channel.normalise=true, or tell no gains"
            )
        return self._gains(trials)

    @cached_property
    def total_snr_db(self) -> float:
        """That of all active users together. Over a fixed noise, it is a mean over their places."""
        if not self.system.fixed_noise:
            return self.system.snr_db
        return 10 * math.log10(max(self.system.active, 1) * self._gains(range(16)).mean())

    def _gains(self, trials: Iterable[int]) -> Tensor:
        drops = map(self._drop, self._streams(trials))
        scales = np.stack([drop.scales[drop.order.argsort()] for drop in drops])
        return torch.from_numpy(scales * self._fading_power).squeeze(-1)

    def side_information(
        self, trials: Iterable[int], frame: Frame, names: Collection[str]
    ) -> dict[str, Tensor]:
        """Those of `gains` [N, K, sites] and `noise_variance` [N, P] that are named."""
        told = {"noise_variance": frame.noise_variance} if "noise_variance" in names else {}
        if "gains" in names:
            told["gains"] = (
                self.gains(trials).view(*frame.active.shape, -1).to(frame.noise_variance)
            )
        return told

    def _streams(self, trials: Iterable[int]) -> list[_Streams]:
        indices = as_indices(trials)
        if not indices or min(indices) < 0 or self.seed < 0:
            raise InputError("frames need seed >= 0 and at least one trial index >= 0")
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(self.split, i)) for i in indices)
        spawned = (seed.spawn(len(_Streams._fields)) for seed in seeds)
        return [_Streams._make([*map(np.random.default_rng, own), root]) for *own, root in spawned]

    @cached_property
    def _pilot_matrix(self) -> np.ndarray | None:
        path = self.system.pilot_file
        return read_pilots(path, self.system) if path else None

    @cached_property
    def pilot_power(self) -> float:
        """A file's pilots keep their scale, and the noise follows, so that the SNR holds."""
        return (
            1.0 if self._pilot_matrix is None else float(np.mean(np.abs(self._pilot_matrix) ** 2))
        )

    @cached_property
    def _panel(self) -> Panel:
        return Panel(*self.system.array.shape(self.system.antennas)[1:])

    @cached_property
    def _fading_power(self) -> float:
        return float(fitting(self.channel, "mean_power")(self._panel, self.system.subcarriers))

    def _drop(self, random: _Streams) -> _Drop:
        system = self.system
        order, active = active_first(system, random.users)
        # With nobody active, the noise is set against one user who stays silent.
        heard, silent = np.split(order, [max(active, 1)])
        own = link_gains(system, heard, random.gains)
        unit = own.mean()
        if system.fixed_noise:
            unit = edge_gain(system) * self._fading_power * 10 ** (-system.snr_db / 10)
        if system.ebn0_db is not None:
            unit = edge_gain(system) * self._fading_power
        gains = np.concatenate([own, link_gains(system, silent, random.silent_gains)])
        return _Drop(order, active, gains / unit)

    def _fading(self, random: _Streams, scales: np.ndarray) -> np.ndarray:
        """[P, users, M]. A user's links to different sites are independent."""
        system = self.system
        draw_on = fitting(self.channel, "draw_on")
        links: np.ndarray = draw_on(random.fading, scales.size, self._panel, system.subcarriers)
        fading = links * np.sqrt(scales).reshape(-1, 1)
        if system.array.sites > 1:
            fading = fading.reshape(system.subcarriers, len(scales), system.antennas)
        if not system.array.calibrated:
            fading = fading * np.exp(2j * np.pi * random.phases.random(system.antennas))
        return fading

    def _draw(
        self,
        random: _Streams,
        slots: int,
        first: int,
        used: int,
        genie: bool,
        data: np.ndarray | None = None,
    ) -> tuple[np.ndarray, ...]:
        system, drop = self.system, self._drop(random)
        users, antennas, subcarriers = system.users, system.antennas, system.subcarriers
        active = drop.order[: drop.active]
        fading = self._fading(random, drop.scales[: max(drop.active, 1)])
        fixed = self._pilot_matrix
        pilots = draw_pilots(system, slots, random.pilots) if fixed is None else fixed[:, :slots]
        pilots = pilots if data is None else np.concatenate([pilots, data], 1)
        # The mean of |S X|² over the pilots, which is the same for every G.
        signal_power = (np.abs(fading) ** 2).sum(1).mean(-1)
        noise_variance = np.ones(subcarriers)
        if not system.fixed_noise:
            noise_variance = signal_power * 10 ** (-system.snr_db / 10)
        noise_variance = noise_variance * self.pilot_power

        power = float(signal_power.mean()) * self.pilot_power
        chain = partial(Chain, self.impairments, random.further, system, active)
        impaired, channel = chain(first, power), np.zeros((subcarriers, users, antennas), complex)
        sent, channel[:, active] = impaired.links(pilots[..., active], fading[:, : drop.active])
        noise = complex_normal(random.noise, sent.shape[1], subcarriers, antennas).swapaxes(0, 1)
        # Unlike BLAS, einsum sums in an order that neither G nor the threads can change.
        signal = np.einsum("pgk,pkm->pgm", sent, channel[:, active])
        clean = signal + np.sqrt(noise_variance)[:, None, None] * noise
        received = impaired("on_received", clean)

        if used != first:  # about that middle, each user's signal differs by one factor
            other, _ = chain(used, power).links(pilots[..., active], fading[:, : drop.active])
            channel[:, active] *= _factors(other, sent)[..., None]
        if self.impairments:
            pilots = np.pad(pilots, ((0, 0), (0, sent.shape[1] - pilots.shape[1]), (0, 0)))
        if self.impairments and genie:
            pilots[:, slots:] = 1  # of the silent users, or a guard slot could count as null
            pilots[..., active] = sent
            noise_variance = noise_variance + (np.abs(received - clean) ** 2).mean((1, 2))
        return received, pilots, channel, np.isin(np.arange(users), active), noise_variance


def as_indices(trials: Iterable[int]) -> list[int]:
    if isinstance(trials, int):
        raise InputError(f"trials are indices: write range({trials}) or [{trials}]")
    return list(trials)


def _factors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[P, Ka]: those that take each user's first signal [P, T, Ka] to its second."""
    energy = (np.abs(first) ** 2).sum(1)
    return 1 + (first.conj() * (second - first)).sum(1) / np.where(energy > 0, energy, 1)
