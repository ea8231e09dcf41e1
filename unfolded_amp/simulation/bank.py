"""Channels drawn from a file of measured or ray-traced users."""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_amp.captures.formats import read_variables
from unfolded_amp.captures.variables import find, join_parts, listing
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Share
from unfolded_amp.simulation.channels import ChannelModel

ORDERS = {2: ("KM", "MK"), 3: ("KMP", "KPM", "PKM")}


class Bank(ChannelModel):
    """Channels from a file of measured or ray-traced users.

    Model: each frame takes distinct users from the bank, but none that is all zero.
    Assumes: a bank with more subcarriers than the system gives evenly spaced ones; a bank with
        no subcarrier axis fades flat.
    Settings: the fields below; `path` is required.
    Shapes: the file holds K, M and perhaps P, in the order `axes`; `draw` gives [P, Ka, M].
    """

    path: str
    variable: str | None = None
    axes: str = "auto"  # or the letters of its axes: K users, M antennas, P subcarriers
    part: tuple[Share, Share] = (0, 1)  # which users to use; keeps training and test apart
    normalise: bool = True  # each user to unit mean power, as by perfect power control

    @cached_property
    def vectors(self) -> np.ndarray:
        variables = join_parts(read_variables(Path(self.path).expanduser()))
        name = self.variable or (next(iter(variables)) if len(variables) == 1 else None)
        name = find(variables, "channel", name, option="channel.variable")
        if name is None:
            raise InputError(f"{self.path}: name one of {listing(variables)} with channel.variable")
        if not np.isfinite(variables[name]).all():
            raise InputError(f"{self.path}: {name} holds NaN or infinite values")
        return variables[name]

    def fingerprint(self) -> dict[str, Any]:
        return {"sha256": hashlib.sha256(self.vectors.tobytes()).hexdigest()}

    def check(self, users: int, antennas: int, subcarriers: int) -> None:
        self._arranged(users, antennas, subcarriers)

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        bank, usable = self._arranged(users, antennas, subcarriers)
        spaced = np.arange(subcarriers) * len(bank) // subcarriers
        fading = bank[:, random.choice(usable, users, replace=False)][spaced].astype(complex)
        if not self.normalise:
            return fading
        rms = np.sqrt((np.abs(fading) ** 2).mean((0, 2), keepdims=True))
        return fading / np.where(rms > 0, rms, 1)

    def _arranged(
        self, users: int, antennas: int, subcarriers: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bank as [P, K, M], and the indices of the users to draw from."""
        order = self._order(antennas, subcarriers)
        bank = self.vectors if "P" in order else self.vectors[..., None]
        bank = bank.transpose([f"{order}P".index(letter) for letter in "PKM"])
        usable = np.flatnonzero(bank.any((0, 2)))
        usable = usable[round(self.part[0] * len(usable)) : round(self.part[1] * len(usable))]
        if len(usable) < users:
            raise InputError(
                f"{self.path} offers {len(usable)} users, fewer than system.active={users}"
            )
        return bank, usable

    def _order(self, antennas: int, subcarriers: int) -> str:
        shape = self.vectors.shape
        orders = ORDERS.get(len(shape), ()) if self.axes == "auto" else (self.axes,)
        lengths = {
            order: dict(zip(order, shape, strict=True))
            for order in orders
            if sorted(order) == sorted("KMP"[: max(len(shape), 2)]) and len(order) == len(shape)
        }
        fitting = [
            order
            for order, length in lengths.items()
            if length["M"] == antennas and length.get("P", subcarriers) >= subcarriers
        ]
        fitting = [order for order in fitting if lengths[order].get("P") == subcarriers] or fitting
        if len(fitting) != 1:
            problem = f"fits both {' and '.join(fitting)}" if fitting else "does not fit"
            raise InputError(
                f"{self.path}: a bank of shape {list(shape)} {problem} for system.antennas="
                f"{antennas} and system.subcarriers={subcarriers}; set those, or channel.axes to "
                "the order of its K users, M antennas and P subcarriers, such as KMP"
            )
        return fitting[0]
