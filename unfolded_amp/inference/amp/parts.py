"""The two parts of an AMP layer that can be replaced, and what they are given and return."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.amp_constants import MIN_VARIANCE, Constants
from unfolded_amp.core.array import AntennaArray
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import Rebuildable
from unfolded_amp.inference.amp.state import Prior
from unfolded_amp.numerics.signals import power

NUDGE = 0.01  # of the noise's deviation: the step over which a slope is measured


class Observation(NamedTuple):
    """What AMP has made of the signal: each entry on its own, as `value` = x + CN(0, `variance`).

    Model: lines 4 to 6 of Algorithm 1.
    Assumes: units in which the signal and the pilots have unit mean power.
    Settings: none.
    Shapes: [B, P, K, M] unless stated. M counts antennas or angular bins, by the domain.
    """

    field: Tensor  # C/D
    precision: Tensor  # 1/D; unlike C and D, these two stay finite for a user with no pilot
    prior: Prior  # γ, μ, τ and σ from the layer before
    signal_power: Tensor  # |Y|², [B, P, G, M]
    residual_power: Tensor  # |Y - Z|², the same
    factor_variance: Tensor  # V, the same
    constants: Constants
    array: AntennaArray
    layer: int  # from 0
    memory: tuple[Tensor, ...]  # that the layer before returned
    left_out: int = 0  # users of the frame that are not among these K
    present: Tensor | None = None  # [B, K] for a denoiser that `takes_padding`: the true users

    @property
    def variance(self) -> Tensor:
        return self.precision.clamp_min(MIN_VARIANCE).reciprocal()

    @property
    def value(self) -> Tensor:
        return self.field * self.variance


class Denoised(NamedTuple):
    """What a denoiser returns. Only the mean is needed.

    Model: the posterior of each entry.
    Assumes: that `variance`, if given, is D times the mean's slope, as a true posterior's is.
        The Onsager term rests on that.
    Settings: none.
    Shapes: [B, P, K, M] unless stated.
    """

    mean: Tensor
    variance: Tensor | None = None  # by default from the measured slope
    # That the entry is not zero; P and M may be 1. By default the share of C that is kept.
    belief: Tensor | None = None
    slab: tuple[Tensor, Tensor] | None = None  # the next prior's μ and τ; by default they stay
    noise_variance: Tensor | None = None  # the next σ, [B, P, 1, M]; by default from EM, (34)
    memory: tuple[Tensor, ...] = ()  # for the next layer; each has the batch axis first


class Denoiser(Rebuildable):
    """Estimates the entries from their `Observation`. A subclass implements `forward`.

    Model: the subclass's.
    Assumes: that any random draws are from torch's CPU generator, if its slope is to be measured.
    Settings: the subclass's constructor's.
    Shapes: an `Observation` in; the mean [B, P, K, M] out, or a `Denoised`.
    """

    # Whether its sums over the users heed `seen.present`, so that a batch can run as one.
    takes_padding: ClassVar[bool] = False

    def forward(self, seen: Observation) -> Tensor | Denoised:
        raise InputError(f"{type(self).__name__} must define forward(self, seen)")


class Refinement(Rebuildable):
    """Turns the beliefs π into the next layer's prior γ. A subclass implements `forward`.

    Model: the subclass's, of which entries are zero together.
    Assumes: nothing.
    Settings: the subclass's constructor's.
    Shapes: [B, P, K, M] in; the same out, where P and M may be 1.
    """

    def forward(self, belief: Tensor) -> Tensor:
        raise InputError(f"{type(self).__name__} must define forward(self, belief)")


def completed(denoiser: Denoiser, seen: Observation) -> Denoised:
    """Its answer, with a variance and a belief where it gave none."""
    draws, found = torch.get_rng_state(), _answer(denoiser, seen)
    if found.variance is None:
        found = found._replace(variance=seen.variance * _slope(denoiser, seen, found.mean, draws))
    if found.belief is None:
        # A posterior mean is the belief times the slab's mean, which is near C where it matters.
        kept = (found.mean * seen.value.conj()).real / (power(seen.value) + MIN_VARIANCE)
        found = found._replace(belief=kept.clamp(0, 1))
    return found


def _answer(denoiser: Denoiser, seen: Observation) -> Denoised:
    found = denoiser(seen)
    found = found if isinstance(found, Denoised) else Denoised(found)
    mean, shape = found.mean, seen.field.shape
    if not (isinstance(mean, Tensor) and mean.shape == shape and mean.is_complex()):
        raise InputError(
            f"{type(denoiser).__name__} must return a complex mean of shape {list(shape)}, "
            "alone or in a ua.Denoised"
        )
    name = type(denoiser).__name__
    if found.variance is not None:
        found = found._replace(
            variance=by_entry(found.variance, f"{name}'s variance", seen).expand(mean.shape)
        )
    for field in ("belief", "noise_variance"):
        if (values := found._asdict()[field]) is not None:
            by_entry(values, f"{name}'s {field}", seen)
    return found


def by_entry(values: Tensor, what: str, seen: Observation) -> Tensor:
    shape = seen.field.shape
    fits = isinstance(values, Tensor) and values.ndim == len(shape) and not values.is_complex()
    if not (fits and all(own in (1, size) for own, size in zip(values.shape, shape, strict=True))):
        raise InputError(f"{what} must be real, of shape {list(shape)} or with 1 on some axes")
    return values


def _slope(denoiser: Denoiser, seen: Observation, mean: Tensor, draws: Tensor) -> Tensor:
    """Re ∂mean/∂C, from nudging all entries at once, in two directions at right angles.

    That is exact for a denoiser that treats them apart. Otherwise the random phases make the
    neighbours' effects cancel in V's sum over the users.
    """
    random = torch.Generator().manual_seed(seen.layer)
    phase = torch.sgn(torch.randn(mean.shape[1:], dtype=mean.dtype, generator=random)).to(mean)
    step = NUDGE * seen.variance.detach().sqrt()

    def along(direction: Tensor) -> Tensor:
        nudged = seen._replace(field=seen.field + direction * (step * seen.precision))
        torch.set_rng_state(draws)  # or dropout's changes would pass for a slope
        return ((_answer(denoiser, nudged).mean - mean) * direction.conj()).real / step

    return (along(phase) + along(1j * phase)) / 2
