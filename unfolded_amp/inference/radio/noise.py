"""Noise that is not even: impulses, DC offsets, and a level for each slot of each subcarrier."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import excess_power
from unfolded_amp.inference.radio.fault import EVIDENCE, Signal
from unfolded_amp.inference.radio.residual import Residual, independent_columns
from unfolded_amp.numerics.signals import power, to_angular, to_antennas

ROUNDING = 1e-10  # of the signal's power: a floor on the noise, below which nothing is a fault
QUIET = 0.3  # the least share of the slots, or of the subcarriers, that has the usual noise
IMPULSE = 9.0  # times the usual power: the bar for each, once the frame is known to have some
MATERIAL = 2.5  # the least ratio of noise levels that fading or a rough Σ would not give
LOUD = 5.0  # times a quiet row's power, signal included
USUAL_SNR = 30.0  # which turns that into a first guess at its level
STEP = 0.8  # of Newton's, since samples that share a subcarrier are moved at once


class Impulses(NamedTuple):
    """Each struck sample is replaced by what the rest of the frame predicts for it."""

    values: Tensor  # [P, G, M]

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        whitened, precision = residual.by_antenna()
        old = before.values * residual.signal.factor() if before else torch.zeros_like(whitened)
        misfit = power(whitened) / precision + ROUNDING * precision
        # Against its own row and antenna too: noise all along those is another fault.
        usual = _usual(misfit, 2).maximum(_usual(misfit.flatten(0, 1), 0))
        usual = usual.maximum(_usual(misfit.flatten(), 0))
        scores = power(old + whitened / precision) * precision / usual
        if (scores - math.log(scores.numel()) - 2).relu().sum() < EVIDENCE:
            return None
        # Σ⁻¹ spreads an impulse over the slots of its antenna, so only the worst of them is new.
        worst = misfit == misfit.amax(1, keepdim=True)
        values = (old + STEP * whitened / precision).where(old != 0, worst * whitened / precision)
        return cls(values * (scores > IMPULSE) / residual.signal.factor())

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(received=signal.received - self.values)

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        return {"impulses": self.values.count_nonzero((0, 2))}


def _usual(powers: Tensor, axis: int) -> Tensor:
    """The mean of exponential values, from their median."""
    return powers.median(axis, keepdim=True).values / math.log(2)


class DcOffset(NamedTuple):
    """A constant for each antenna, on some subcarriers."""

    values: Tensor  # [P, 1, M]

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        array, (u, q) = residual.problem.array, residual.constant()
        whitened, precision = residual.by_bin
        old = to_angular(before.values * residual.signal.gains, array) if before else 0
        values = old + u / q
        usual = (power(whitened) / precision + ROUNDING * precision).mean((1, 2))
        snr = (power(values) * q).mean((1, 2)) / usual
        kept = (residual.columns * excess_power(snr) > EVIDENCE) & (snr > MATERIAL)
        if not kept.any():
            return None
        # What is left has the power that Σ expects there. Zeros would pass for a lower noise.
        left = (power(values).mean(2, keepdim=True) * q).clamp_min(1).rsqrt()
        removed = values * (1 - left) * kept[:, None, None]
        return cls(to_antennas(removed, array) / residual.signal.gains)

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(received=signal.received - self.values)

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        return {"dc_offset": power(self.values).mean((1, 2)) / signal_power.mean()}


class Levels(NamedTuple):
    """The noise of each row, over the usual. Weighting the rows makes it white again."""

    values: Tensor  # [P, G]

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        if residual.problem.delays:
            return before
        whitened, precision = residual.by_bin
        old = before.values if before else torch.ones_like(precision[..., 0])
        # The likelihood's fixed-point step, less what all the quiet rows share.
        levels = old * (power(whitened).sum(-1) / precision.sum(-1) + ROUNDING * precision.mean())
        kept = _stand_out(levels, residual.columns)
        if not before and not residual.has_bins():
            # False users can hide rows that are louder than the signal itself.
            received, pilots = residual.problem[:2]
            heard = power(received).mean(-1) / (power(pilots).mean(-1) + 1e-3) + ROUNDING
            heard = heard / heard.quantile(QUIET)
            loud = _stand_out(heard, independent_columns(received)) & (heard > LOUD)
            # But a pilot that lies wholly within them, as a short one does, is the likelier cause.
            loud &= (pilots[~loud].any(0) | ~pilots.flatten(0, 1).any(0)).all()
            levels, kept = levels.where(~loud, USUAL_SNR * heard), kept | loud
        if kept.all() or not kept.any():
            return None
        return cls((levels / levels[~kept].mean()).clamp_min(1).where(kept, 1))

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(weights=self.values.rsqrt()[..., None])

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        of_subcarrier = self.values.median(1, keepdim=True).values
        beyond = (self.values - of_subcarrier) * (self.values > MATERIAL * of_subcarrier)
        return {
            "subcarrier_noise": (of_subcarrier[:, 0] - 1) * noise / signal_power.mean(),
            "slot_noise": beyond.mean(0) * noise / signal_power.mean(),
        }


def _stand_out(levels: Tensor, columns: float) -> Tensor:
    """The rows that do alone, or with their slot or their subcarrier."""
    found = torch.zeros_like(levels, dtype=torch.bool)
    # Medians, so that one row does not taint the rest.
    for pooled in (levels, *(levels.median(n, keepdim=True).values for n in (0, 1))):
        rows = levels.numel() / pooled.numel()
        ratio = pooled / pooled.quantile(0.5 if rows == 1 else QUIET, interpolation="lower")
        # Two samples' likelihood ratio: the quiet level is estimated too.
        others = max(QUIET * pooled.numel(), 1)
        paid = (1 + others) * ((ratio + others) / (1 + others)).log() - ratio.log()
        paid = paid * columns * max(rows / 4, 1)
        found |= (paid > EVIDENCE + math.log(pooled.numel())) & (ratio > MATERIAL)
    return found
