"""Undoes, over the pilots and the data, the radio's faults that the pilot receiver has found."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.numerics.signals import power

IMPULSE = 8.0  # times the usual power of a channel use's samples


class FrontEnd(NamedTuple):
    """Noise that differs between slots or subcarriers is left to the loop, as are offsets."""

    signal: Tensor  # [P, T, M] of unit power
    gains: Tensor  # [M] by which that was divided
    jammed: Tensor  # [M, directions] that were projected out
    centred: Tensor  # [P, 1, 1] the subcarriers that lost their mean

    @classmethod
    def of(cls, heard: Tensor, faults: Mapping[str, Tensor]) -> "FrontEnd":
        none = heard.real.new_zeros(1)
        decibels, degrees = (faults.get(f"antenna_{x}", none) for x in ("gain_db", "phase_deg"))
        gains = 10 ** (decibels.double() / 20) * (1j * degrees.double().deg2rad()).exp()
        centred = (faults.get("dc_offset", none) > 0)[:, None, None]
        signal = heard - heard.mean(1, keepdim=True) * centred
        if faults.get("impulses", none).any():
            usual = power(signal).median(2, keepdim=True).values / math.log(2)
            signal = signal * (power(signal) <= IMPULSE * usual)
        rows, level = (signal / gains).flatten(0, 1), faults.get("interference", none).mean()
        jammed = rows.new_zeros(rows.shape[1], 0)
        if level > 0:
            _, values, directions = torch.linalg.svd(rows, full_matrices=False)
            shares = values.square().cumsum(0) / values.square().sum()
            jammed = directions[: int((shares < 0.8 * level / (1 + level)).sum()) + 1].mH
        signal = cls(signal, gains, jammed, centred).corrected(signal)
        unit = power(signal).mean().sqrt().clamp_min(1e-150)
        return cls(signal / unit, gains * unit, jammed, centred)

    def corrected(self, values: Tensor) -> Tensor:
        values = values / self.gains
        return values - values @ self.jammed @ self.jammed.mH
