"""Coded compressed sensing, as in Fengler, Haghighatshoar, Jung and Caire (arXiv:1910.11266)."""

import math
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor

from unfolded_amp.inference.covariance import load_kernel, maximum_likelihood
from unfolded_amp.link.polar import hashed
from unfolded_amp.link.unsourced.code import (
    HEADROOM,
    CodeSettings,
    UnsourcedCode,
    as_binary,
    as_number,
    checked_messages,
    checked_signal,
)
from unfolded_amp.numerics.threads import parallel_map
from unfolded_amp.receivers.inputs import Array

BRANCHING = 0.7  # the mean number of ways in which a false path goes on; below 1, they die out
TAIL = 2  # sections of parity alone, which end the last false paths
TOLERANCE = 5e-3


class CcsSettings(CodeSettings):
    section_bits: Annotated[int, Field(ge=2, le=16)] | None = None  # J; by default 12 or more
    parity_bits: PositiveInt | None = None  # in each section but the first; by default for the load
    iterations: PositiveInt = 10  # sweeps of the covariance detector

    def sizes(self) -> tuple[int, int]:
        """A section's bits, and its parity bits."""
        parity = self.parity_bits or max(math.ceil(math.log2(2.5 * self.design()[1])), 5)
        return self.section_bits or min(max(12, parity + 3), 16), parity

    def profile(self) -> list[int]:
        """The message's bits in each section."""
        width, parity = self.sizes()
        whole, rest = divmod(self.bits - (first := min(width, self.bits)), width - parity)
        return [first, *[width - parity] * whole, *[rest] * bool(rest), *[0] * TAIL]

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        width, parity = self.sizes()
        if parity >= width:
            raise ValueError(f"{parity} parity bits leave no data in a section of {width} bits")
        sections = len(self.profile())
        if (self.uses // sections) ** 2 <= (self.active or 1):
            raise ValueError(
                f"uses={self.uses} gives each of {sections} sections {self.uses // sections}, but "
                f"a covariance needs over √Ka = {math.sqrt(self.active or 1):.1f}"
            )
        return self


class Ccs(UnsourcedCode):
    """Each section of a message picks a column. A tree code stitches those that were detected.

    Model: that of `covariance`, in each section. No channel is estimated.
    Assumes: many antennas, and at most about the load that it is designed for.
    Settings: `CcsSettings`. Those that are left out follow from the load.
    Shapes: `encode` takes [Ka, bits] to [Ka, uses], and `decode` [uses, M] to [found, bits].
    """

    Settings = CcsSettings
    settings: CcsSettings

    def load_kernels(self) -> None:
        load_kernel()

    def encode(self, messages: Array) -> Tensor:
        bits, settings = checked_messages(messages, self.settings), self.settings
        profile, columns = settings.profile(), self._columns()
        indices = [
            self._index(bits[:, : sum(profile[:section])], as_number(own), section)
            for section, own in enumerate(bits.split(profile, 1))
        ]
        words = columns.T[torch.stack(indices, 1)].flatten(1)
        words = words * math.sqrt(HEADROOM * settings.uses / words.shape[1])
        return torch.nn.functional.pad(words, (0, settings.uses - words.shape[1])).to(
            torch.complex64
        )

    def decode(self, received: Array, noise_variance: float | None = None) -> Tensor:
        signal, noise = checked_signal(received, noise_variance, self.settings)
        profile, columns = self.settings.profile(), self._columns()
        most = math.floor(BRANCHING * 2 ** self.settings.sizes()[1])
        known = torch.tensor(noise) if noise else None

        def detected(heard: Tensor) -> Tensor:
            sweeps = self.settings.iterations
            powers = maximum_likelihood(heard[None], columns[None], sweeps, TOLERANCE, known).powers
            return powers > powers.topk(most + 1).values[-1]

        paths, sections = torch.zeros(1, 0).bool(), signal.split(len(columns))[: len(profile)]
        for section, listed in enumerate(parallel_map(detected, sections)):
            ways = torch.arange(2 ** profile[section])
            path, way = listed[self._index(paths[:, None], ways, section)].nonzero().T
            paths = torch.cat([paths[path], as_binary(way, profile[section])], 1)
        return paths.to(torch.uint8)

    def _index(self, earlier: Tensor, own: Tensor, section: int) -> Tensor:
        """A section's column: its own bits, after pseudo-random parities of all `earlier` ones."""
        count = self.settings.sizes()[0] - self.settings.profile()[section]
        keys = np.arange(earlier.shape[-1]) + (section << 20)
        checks = torch.from_numpy((hashed(keys, count) >> 63).astype(np.int64))
        return as_number(earlier.long() @ checks % 2) + (own << count)

    def _columns(self) -> Tensor:
        return _columns(
            self.settings.uses // len(self.settings.profile()), self.settings.sizes()[0]
        )


@lru_cache(2)
def _columns(uses: int, bits: int) -> Tensor:
    """[uses, 2^bits], of unit size and pseudo-random phases."""
    return torch.from_numpy(np.exp(2j * np.pi * (hashed(np.arange(uses), 2**bits) / 2.0**64)))
