"""Channels drawn from a file of measured or ray-traced users."""

import hashlib
from functools import cached_property
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, FiniteFloat, PositiveFloat

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Share
from unfolded_amp.io.axes import arranged
from unfolded_amp.io.lone import lone_array, paths_in
from unfolded_amp.io.nodes import MAX_BYTES, complex_of
from unfolded_amp.io.offset import require_no_offset, without_offset
from unfolded_amp.io.order import BANK_AXES, bank_layout
from unfolded_amp.io.sionna import LINK_AXES, bank_of, response_of
from unfolded_amp.simulation.channels import ChannelModel

SAMPLED_USERS, SAMPLED_SUBCARRIERS = 1024, 8  # in the test for an offset


class _Arrangement(NamedTuple):
    bank: np.ndarray  # [P, D, K, M, C]
    described: str
    usable: np.ndarray  # the indices of the users to draw from, counted drop by drop


class Bank(ChannelModel):
    """Channels from a file of measured or ray-traced users.

    Model: each frame takes distinct users from the bank, of any drops, but none that is all zero.
    Assumes: a bank with more subcarriers than the system gives evenly spaced ones; a bank with
        no subcarrier axis fades flat.
    Settings: the fields below; `path` is required.
    Shapes: the file holds K, M and perhaps P and D, in the order `axes`; `draw` gives [P, Ka, M].
        Or it holds Sionna's frequency response of seven axes, or its paths `a` and `tau`.
    """

    path: str
    variable: str | None = None
    axes: str = "auto"  # or letters: K users, M antennas, P subcarriers, D drops, C Re and Im
    part: tuple[Share, Share] = (0, 1)  # which users to use; keeps training and test apart
    normalise: bool = True  # each user to unit mean power, as by perfect power control
    offset: FiniteFloat | None = None  # the value that stands for zero; by default, 0 is tested
    subcarrier_spacing_hz: PositiveFloat | None = None  # for paths, which have no subcarriers
    max_input_gb: PositiveFloat = Field(MAX_BYTES / 1e9, exclude=True)  # it decides no draw

    @cached_property
    def _paths(self) -> tuple[np.ndarray, np.ndarray] | None:
        is_open = self.variable in (None, "a") and self.axes == "auto"
        return paths_in(Path(self.path), self.max_input_gb * 1e9) if is_open else None

    @cached_property
    def vectors(self) -> np.ndarray:
        if self._paths:
            return self._paths[0]
        stored, _ = lone_array(Path(self.path), "channel", self.variable, self.max_input_gb * 1e9)
        return without_offset(stored, self.offset)

    @cached_property
    def _arrangements(self) -> dict[tuple[int, int], _Arrangement]:
        return {}

    def fingerprint(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for array in self._paths or [self.vectors]:
            digest.update(np.ascontiguousarray(array).data)
        return {"sha256": digest.hexdigest()}

    def has_even_powers(self) -> bool:
        return self.normalise

    def check(self, users: int, antennas: int, subcarriers: int) -> None:
        if (count := len(self._arranged(antennas, subcarriers).usable)) < users:
            raise InputError(f"{self.path} offers {count} users, fewer than system.active={users}")

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        self.check(users, antennas, subcarriers)  # with `activity`, their number varies
        bank, _, usable = self._arranged(antennas, subcarriers)
        drop, user = np.divmod(random.choice(usable, users, replace=False), bank.shape[2])
        spaced = np.arange(subcarriers)[:, None] * len(bank) // subcarriers
        fading = _joined(bank[spaced, drop, user])
        if not self.normalise:
            return fading
        rms = np.sqrt((np.abs(fading) ** 2).mean((0, 2), keepdims=True))
        return fading / np.where(rms > 0, rms, 1)

    def _arranged(self, antennas: int, subcarriers: int) -> _Arrangement:
        if (size := (antennas, subcarriers)) not in self._arrangements:
            stored = self.vectors
            try:
                vectors, layout = self._laid_out(stored, antennas, subcarriers)
            except InputError as error:
                raise InputError(f"{self.path}: {error}") from None
            bank = arranged(vectors, layout, "PDKMC")
            usable = np.flatnonzero(bank.any((0, 3, 4)))
            if self.offset is None and len(usable):
                self._require_no_offset(bank, usable)
            described = self._described(layout, vectors.shape)
            if described not in {each.described for each in self._arrangements.values()}:
                print(f"Read the bank {self.path} as {described}")
            first, last = (round(share * len(usable)) for share in self.part)
            self._arrangements[size] = _Arrangement(bank, described, usable[first:last])
        return self._arrangements[size]

    def _laid_out(
        self, stored: np.ndarray, antennas: int, subcarriers: int
    ) -> tuple[np.ndarray, str]:
        spacing, axes = self.subcarrier_spacing_hz, self.axes
        if self._paths:
            if spacing is None and subcarriers > 1:
                raise InputError("it holds paths: give channel.subcarrier_spacing_hz")
            offsets = np.arange(subcarriers) - subcarriers // 2
            stored = response_of(*self._paths, offsets * (spacing or 0))
        elif spacing:
            raise InputError("channel.subcarrier_spacing_hz is for paths, a and tau: leave it out")
        if stored.ndim == LINK_AXES and stored.dtype.kind == "c" and axes == "auto":
            stored, axes = bank_of(stored, antennas), "DMKP"
        return stored, bank_layout(stored, axes, antennas, subcarriers)

    def _described(self, layout: str, shape: tuple[int, ...]) -> str:
        lengths = zip(layout, shape, strict=True)
        words = ", ".join(f"{n} {BANK_AXES[letter]}" for letter, n in lengths if letter != "1")
        is_open = "P" in layout and "D" not in layout and self.axes == "auto"
        drops = f"; if P counts drops, add channel.axes={layout.replace('P', 'D')}" * is_open
        return f"{layout} ({words}){drops}"

    def _require_no_offset(self, bank: np.ndarray, usable: np.ndarray) -> None:
        drop, user = np.divmod(usable[:: ceil(len(usable) / SAMPLED_USERS)], bank.shape[2])
        some = _joined(bank[:: ceil(len(bank) / SAMPLED_SUBCARRIERS), drop, user])
        require_no_offset(np.hstack(list(some)), f"the bank {self.path}", "channel.offset")


def _joined(entries: np.ndarray) -> np.ndarray:
    """Complex numbers from a last axis of one value, or of two parts."""
    parts = np.moveaxis(entries, -1, 0)
    return (complex_of(*parts) if len(parts) == 2 else parts[0]).astype(complex)
