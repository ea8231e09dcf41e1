"""Antennas' gains and phases, which smear every user over all angular bins."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_amp.inference.radio.fault import EVIDENCE, PRIORS, Signal
from unfolded_amp.inference.radio.residual import Residual
from unfolded_amp.numerics.signals import power, to_antennas

WIDEST = 1.2  # nepers: an antenna that is weaker still would bring mostly noise
LONGEST_STEP = 0.4  # radians rms: a step takes exp(jφ) for 1 + jφ, and a long one can run away
AGREEMENT, LIKENESS = 7.0, 0.06  # in standard errors, and as a correlation
FEWEST_COLUMNS = 6


class Gains(NamedTuple):
    logs: Tensor  # [panels, rows, columns] complex, with a mean of zero over each panel

    @classmethod
    def fit(cls, residual: Residual, before: Self | None) -> Self | None:
        if not residual.has_bins() or len(residual.found) < 2:
            return before
        array, antennas = residual.problem.array, residual.problem.received.shape[-1]
        shape = (-1, *array.shape(antennas)[2:])
        # Each user's part in the gradient of the likelihood, by antenna.
        u, channel = (to_antennas(each, array) for each in residual.channels())
        parts = 2 * (u * channel.conj()).sum(0)
        parts = parts.unflatten(-1, shape)
        if not before and not _users_agree(parts):
            return None

        # [subcarriers or bands, delays, users, M]
        q = residual.active.sensitivity
        q, v = (
            each.reshape(*each.shape[:2], antennas, -1).movedim(-1, 1)
            for each in (q, residual.variance[residual.found][None].to(q))
        )
        # A gain that ripples j times across the panel moves power by j bins. So the information is
        # diagonal in j: the users' variances against their sensitivities j bins away.
        spectra = (torch.fft.fft2(each.sum(0).unflatten(-1, shape)) for each in (v, q))
        moved = torch.fft.ifft2((next(spectra) * next(spectra).conj()).real.sum((0, 1))).real
        still, size = moved[:, :1, :1], moved[0].numel()
        old = before.logs if before else torch.zeros_like(parts[0])
        now, pull = (
            torch.fft.fft2(torch.stack([each.real, each.imag]), norm="ortho")
            for each in (old, parts.sum(0))
        )
        # A phase, unlike a magnitude, cannot be seen where the powers are even.
        information = (
            2 / size * torch.stack([moved + still, moved - still]).maximum(0.1 * still + 1e-12)
        )
        estimates = now + pull / information
        estimates[..., 0, 0] = 0
        means, evidence = zip(*map(_shrunk, estimates, information), strict=True)
        if sum(evidence) < EVIDENCE:
            return None
        magnitudes, phases = torch.fft.ifft2(torch.stack(means), norm="ortho").real
        step = phases - old.imag
        phases = old.imag + step / (step.square().mean().sqrt() / LONGEST_STEP).clamp_min(1)
        heard = power(residual.signal.received / residual.signal.gains).mean((0, 1))
        magnitudes = _untapered(magnitudes, (heard + 1e-20).log().view_as(magnitudes) / 2)
        return cls(torch.complex(magnitudes.clamp(-WIDEST, WIDEST), phases))

    def undo(self, signal: Signal) -> Signal:
        return signal._replace(gains=(-self.logs).exp().flatten())

    def report(self, signal_power: Tensor, noise: Tensor) -> dict[str, Tensor]:
        return {
            "antenna_gain_db": 20 * self.logs.real.exp().log10().flatten(),
            "antenna_phase_deg": _levelled(self.logs.imag).rad2deg().flatten(),
        }


def _levelled(phases: Tensor) -> Tensor:
    """A ramp across a panel only turns every path's angle, so the fit takes any that suits it."""

    def ramp(size: int) -> Tensor:
        return torch.arange(size).to(phases)[:, None]

    return torch.cat([_detrended(panel, panel, ramp) for panel in phases.split(1)])


def _untapered(gains: Tensor, heard: Tensor) -> Tensor:
    """Where paths leak between bins, the fit would also taper the array, since that leaks less.

    That makes the noise uneven. The antennas' amplitudes show no taper, and so measure it.
    """

    def tapers(size: int) -> Tensor:
        window = (torch.pi * torch.arange(1, size + 1) / (size + 1)).sin().to(gains)
        return torch.stack([window, window.log()], 1)

    return _detrended(gains, gains - heard, tapers)


def _detrended(values: Tensor, measured: Tensor, basis: Callable[[int], Tensor]) -> Tensor:
    """Less the fit to `measured` of the shapes [size, count], along rows and along columns."""
    for axis in (1, 2):
        shapes = basis(values.shape[axis])
        shapes = shapes - shapes.mean(0)
        trend = shapes @ torch.linalg.pinv(shapes, atol=1e-3) @ measured.mean((0, 3 - axis))
        values = values - trend.view(-1, *[1] * (2 - axis))
    return values


def _users_agree(parts: Tensor) -> bool:
    """Whether different users pull each antenna the same way, as their own channels would not.

    Leakage between bins makes them all pull towards a taper, which is smooth but for the edges.
    """
    if parts.shape[-1] < FEWEST_COLUMNS:
        return False
    rough = torch.view_as_real(parts[..., 1:-1].diff(2)).flatten(1)
    rough = rough / (rough.norm(dim=1, keepdim=True) + 1e-30)
    products = (rough @ rough.T).triu(1)
    pairs = len(rough) * (len(rough) - 1) / 2
    score = float(products.sum() / (2 * pairs / rough.shape[1]) ** 0.5)
    return bool(score > AGREEMENT and products.sum() / pairs > LIKENESS)


def _shrunk(estimates: Tensor, information: Tensor) -> tuple[Tensor, float]:
    """Their posterior means and its evidence against zero, under the likeliest normal prior."""
    priors = PRIORS.to(information)[:, None]
    snr = priors * information.flatten()
    scores = (estimates.abs().square() * information).flatten()
    evidence, best = ((scores * snr / (1 + snr) - snr.log1p()).sum(1) / 2).max(0)
    return estimates * (snr[best] / (1 + snr[best])).view_as(information), float(evidence)
