"""A frame with all the faults that it has shown so far."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.fault import Signal
from unfolded_amp.inference.radio.gains import Gains
from unfolded_amp.inference.radio.interference import Interference
from unfolded_amp.inference.radio.known_noise import WrongNoise
from unfolded_amp.inference.radio.noise import DcOffset, Impulses, Levels
from unfolded_amp.inference.radio.offsets import Offsets
from unfolded_amp.inference.radio.residual import Residual
from unfolded_amp.numerics.signals import power, to_angular, to_antennas


class Fault(Protocol):
    @classmethod
    def fit(cls, residual: Residual, before: Any) -> Self | None:
        """One step from the fault as it was known, or None if the evidence does not pay for it."""

    def undo(self, signal: Signal) -> Signal: ...

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        """By the names in `core/faults.py`, given the signal's power [M] and the noise's."""


# The order of their tests. Each may pass for a later one.
KINDS = Impulses, DcOffset, Levels, Offsets, Interference, Gains, WrongNoise
SLIGHT = Offsets, Gains  # which a rough Σ may not show
WITHIN, SWOLLEN = 0.9, 2.0  # a bin's share of an interferer, and its users' power over any other's


class Radio(NamedTuple):
    heard: Problem
    faults: dict[type[Fault], Fault]
    # Factors on the signal and on the pilots, which give the corrected frame unit power.
    scales: tuple[float, float] = (1.0, 1.0)

    def is_ideal(self) -> bool:
        return not self.faults and self.scales == (1, 1)

    def signal(self) -> Signal:
        received = to_antennas(self.heard.received, self.heard.array)
        one = received.real.new_ones(1)
        signal = Signal(received, self.heard.pilots, self.heard.noise_variance, one, one)
        for fault in self.faults.values():
            signal = fault.undo(signal)
        (heard, sent), weights = self.scales, signal.weights
        gains = signal.gains * heard
        received, pilots = signal.received * gains * weights, signal.pilots * (sent * weights)
        return signal._replace(received=received, pilots=pilots, gains=gains)

    def problem(self) -> Problem:
        """What an ideal radio would have heard."""
        given, (heard, sent) = self.heard, self.scales
        if self.is_ideal():
            return given
        signal = self.signal()
        known = signal.noise_variance
        return given._replace(
            received=to_angular(signal.received, given.array),
            pilots=signal.pilots,
            gains=None if given.gains is None else given.gains * (heard / sent) ** 2,
            noise_variance=None if known is None else known * heard**2,
            bin_noise=signal.bin_noise,
        )

    def normalised(self) -> "Radio":
        signal = self._replace(scales=(1.0, 1.0)).signal()
        heard, sent = (float(power(each).mean().clamp_min(1e-20).rsqrt()) for each in signal[:2])
        return self._replace(scales=(heard, sent))

    def without_bins(self) -> "Radio":
        """For a fresh start, which has no groups for the bins' own noise."""
        faults = dict(self.faults)
        if isinstance(fault := faults.get(Interference), Interference):
            faults[Interference] = fault._replace(values=fault.whole, bin_noise=None)
        return self._replace(faults=faults)

    def drowned_share(self) -> float:
        """Of the directions. Sparse channels give some of it back, but no frame shows how much."""
        fault = self.faults.get(Interference)
        directions = fault.directions if isinstance(fault, Interference) else 0
        return directions / self.heard.received.shape[-1]

    def without_interference(self, channel: Tensor) -> Tensor:
        """An interferer within one bin cannot be predicted, so users [P, K, M] take some of it up.

        If they hold far more there than in any other bin, a Wiener filter takes that out.
        """
        if not isinstance(fault := self.faults.get(Interference), Interference):
            return channel
        whole = to_angular(fault.whole * self.signal().factor(), self.heard.array)
        heard, theirs = power(whole).mean((0, 1)), power(channel).sum(1).mean(0)
        free = theirs * (heard * fault.directions < WITHIN * heard.sum())
        kept = (free.mean() / theirs).where(theirs > SWOLLEN * free.max(), 1)
        return channel * kept.to(channel.real)

    def loud_subcarriers(self) -> Tensor:
        """[P] or [1]"""
        return (weights := self.signal().weights).reshape(len(weights), -1).amax(1) < 1

    def report(self, noise_variance: Tensor) -> dict[str, Tensor]:
        """Given the noise of the corrected frame."""
        if not self.faults:
            return {}
        signal = self.signal()
        unit = power(signal.received / signal.gains).mean((0, 1)) / signal.weights.square().mean()
        noise = noise_variance.mean() / self.scales[0] ** 2
        return {k: v for each in self.faults.values() for k, v in each.report(unit, noise).items()}

    @torch.no_grad()
    def refitted(self, residual: Residual) -> "Radio":
        fitted = {kind: kind.fit(residual, before) for kind, before in self.faults.items()}
        return self._replace(faults={kind: each for kind, each in fitted.items() if each})

    @torch.no_grad()
    def with_another(self, residual: Residual, kinds: Iterable[type[Fault]] = KINDS) -> "Radio":
        """With the first new fault that pays. It would mislead the tests of the others."""
        for kind in kinds:
            if kind not in self.faults and (fault := kind.fit(residual, None)):
                return self._replace(faults=self.faults | {kind: fault})
        return self
