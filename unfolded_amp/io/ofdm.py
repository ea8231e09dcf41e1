"""From time samples to OFDM symbols."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
import scipy.fft
from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt, model_validator

from unfolded_amp.core.settings import Settings

Read = Callable[[int, int], np.ndarray]  # [count, M] from a first sample, with zeros past the ends

DATATYPES = r"c([iu]8|(f32|f64|[iu](16|32))_[lb]e)"  # SigMF's complex ones
MAX_FFT = 2**16


def _listed(given: Any) -> Any:
    """One number or several, among which "-6..5" stands for those twelve."""
    numbers: list[Any] = []
    for each in np.ravel(np.array(given, object)).tolist():
        span = re.fullmatch(r"(-?\d{1,5})\.\.(-?\d{1,5})", each) if isinstance(each, str) else None
        numbers += range(int(span[1]), int(span[2]) + 1) if span else [each]
    return numbers


Several = BeforeValidator(_listed)


class Ofdm(Settings):
    """Where a recording's frames lie, and how they are modulated. Lengths are in samples."""

    fft_size: Annotated[int, Field(ge=1, le=MAX_FFT)]
    cyclic_prefix: Annotated[list[NonNegativeInt], Several, Field(min_length=1)]  # in turn
    subcarriers: Annotated[list[int], Several, Field(min_length=1)]  # FFT bins, with DC at 0
    start: Annotated[list[NonNegativeInt], Several, Field(min_length=1)] = [0]  # of each frame
    period: PositiveInt | None = None  # further frames follow the start at this distance
    frames: PositiveInt | None = None  # the most that are read
    antennas: PositiveInt | None = None  # of raw IQ, as is the next
    datatype: str | None = None
    check: bool = True  # whether the samples are tested against all this

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        size = self.fft_size
        if max(self.cyclic_prefix) > size:
            raise ValueError(f"cyclic_prefix={max(self.cyclic_prefix)} exceeds fft_size={size}")
        if not all(-size / 2 <= each < size for each in self.subcarriers):
            raise ValueError(f"subcarriers lie from {-(size // 2)} to {size - 1}, with DC at 0")
        if len(set(self.indices())) < len(self.subcarriers):
            raise ValueError("subcarriers holds one FFT bin twice")
        if self.datatype and not re.fullmatch(DATATYPES, self.datatype):
            raise ValueError(f"datatype={self.datatype}: use one such as cf32_le, ci16_le or cu8")
        if self.period and len(self.start) > 1:
            raise ValueError("period needs one start: give it, or the list of every frame's start")
        return self

    def indices(self) -> list[int]:
        """The subcarriers' places in frequency, where the FFT's upper half is negative."""
        half = self.fft_size // 2
        return [(each + half) % self.fft_size - half for each in self.subcarriers]

    def ends(self, slots: int) -> np.ndarray:
        """Of each symbol, from the frame's start."""
        return np.cumsum(np.resize(self.cyclic_prefix, slots) + self.fft_size)

    def demodulate(self, read: Read, start: int, slots: int) -> np.ndarray:
        """[P, G, M], by a unitary FFT."""
        ends = self.ends(slots)
        symbols = read(start, int(ends[-1]))[ends[:, None] + np.arange(-self.fft_size, 0)]
        return np.asarray(
            scipy.fft.fft(symbols, axis=1, norm="ortho")[:, self.subcarriers]
        ).swapaxes(0, 1)
