"""Learned AMP (Borgerding, Schniter and Rangan, arXiv:1612.01183), for many measurements."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Stage
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.core.weights import WeightsSetting
from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.judging import FitSettings
from unfolded_amp.receivers.weights import fill, tensors_of, weights_of

SAME = 1e-4  # the greatest difference between two copies of a pilot matrix of unit power
ACTIVITY = 0.1  # that the untrained shrinkage assumes
MATRIX_PACE = 0.03  # beside the scalars', since each entry's gradient is far noisier
SHIPPED = (
    "The shipped one is that of system.subcarriers=1 system.pilot_seed=0 slots=58 with 500 users"
)


class LampSettings(FitSettings):
    iterations: PositiveInt = 20
    weights: WeightsSetting = "shipped"


class LampLayers(nn.Module):
    """The tied form: one matrix B for all layers, and five scalars in each."""

    def __init__(self, layers: int, *size: int) -> None:
        super().__init__()
        self.book = nn.Parameter(torch.zeros(*size, 2), requires_grad=False)
        self.change = nn.Parameter(torch.zeros(*size, 2))  # of Bᴴ, from its start
        self.scalars = nn.Parameter(torch.zeros(layers, 5))

    def matrix(self, pilots: Tensor) -> Tensor:
        """B [P, K, G]. It starts as the regularised inverse, with a diagonal of 1 in B S."""
        slots = pilots.shape[-2]
        ridge = slots * torch.eye(slots).to(pilots)
        start = torch.linalg.solve(pilots @ pilots.mH + ridge, pilots)
        start = start / ((start.conj() * pilots).real.sum(-2, keepdim=True) + 1e-12)
        change = torch.view_as_complex(like(self.change, pilots.real))
        return (start + MATRIX_PACE / slots * change).mH

    def forward(self, received: Tensor, pilots: Tensor, count: int) -> Iterator[Stage]:
        batch, subcarriers, slots, antennas = received.shape
        users, matrix = pilots.shape[-1], self.matrix(pilots)
        entries, spread = subcarriers * antennas, power(matrix).sum(-1).mean(0)
        channel, residual = received.new_zeros(batch, subcarriers, users, antennas), received
        scalars = like(self.scalars, received.real)
        for index in range(count):
            slab, offset, *scales = scalars[min(index, len(scalars) - 1)]
            sharpness, scale, onsager = (each.exp() for each in scales)
            observed = channel + matrix @ residual
            noise = power(residual).mean((1, 2, 3))[:, None] * spread + 1e-12

            # The Bernoulli-Gaussian shrinkage, with one belief for all of a user's entries.
            snr = slab.exp() / (ACTIVITY * users) / noise
            gain = snr / (1 + snr)
            heard = gain * power(observed).mean((1, 3)) / noise
            tempered = sharpness / 2
            odds = math.log(ACTIVITY) + 2 * offset + tempered * entries * (heard - snr.log1p())
            belief = odds.sigmoid()
            channel = observed * (scale * gain * belief)[:, None, :, None]
            yield Stage(channel, odds)

            slope = scale * gain * belief * (1 + (1 - belief) * tempered * heard)
            memory = onsager * slope.sum(-1)[:, None, None, None] / slots
            residual = received - pilots @ channel + memory * residual


class Lamp(Receiver):
    """AMP whose matched filter is a matrix that was learned for one pilot matrix.

    Model: a user's entries are all zero, or all Gaussian with one variance for every user.
    Assumes: the pilots that it was trained on, at any scale. It refuses others. Its activity and
        its SNR are those of its training too.
    Settings: `LampSettings`; `iterations` and `weights`, which hold the pilot matrix.
    Shapes: [..., P, G, M] and [..., P, G, K] in; an `Estimate` of [..., P, K, M] out.
    """

    Settings = LampSettings
    settings: LampSettings
    training_defaults: ClassVar[dict[str, float]] = {"learning_rate": 0.03, "detection": 0.3}

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.layers: LampLayers | None = None
        if (tensors := tensors_of(self.settings.weights, "lamp")) is not None:
            book, scalars = (tensors.get(name, torch.empty(0)) for name in ("book", "scalars"))
            if (book.ndim, scalars.ndim) != (4, 2) or not len(scalars):
                raise InputError("the weights do not fit: they are not those of a lamp")
            self.layers = LampLayers(len(scalars), *book.shape[:3]).requires_grad_(False)
            fill(dict(self.layers.named_parameters()), tensors)

    def current_settings(self) -> dict[str, Any]:
        return super().current_settings() | (_weights(self.layers) if self.layers else {})

    def for_training(self, frame: Frame) -> Receiver:
        """An untrained one takes on the frame's pilot matrix."""
        layers, book = self.layers, normalise(frame.pilots[0])[0]
        if layers is None:
            book = book[:1] if (book == book[0]).all() else book
            layers = LampLayers(self.settings.iterations, *book.shape)
            layers.book.data.copy_(torch.view_as_real(book))
        other = Lamp(**dict(self.settings) | _weights(layers))
        assert other.layers
        other.layers.requires_grad_().book.requires_grad_(False)
        return other

    def unroll(self, received: Received, pilots: Pilots) -> Iterator[Stage]:
        (received, signal_unit), (pilots, pilot_unit) = normalise(received), normalise(pilots)
        layers = self._layers_for(pilots.detach())
        for channel, odds in layers(received, pilots[0], self.settings.iterations):
            yield Stage(channel * (signal_unit / pilot_unit), odds)

    def _layers_for(self, pilots: Tensor) -> LampLayers:
        if self.layers is None:
            raise InputError("this lamp is untrained, and has no pilots yet: train it")
        book = torch.view_as_complex(like(self.layers.book, pilots.real))
        fits = pilots.shape[2:] == book.shape[1:] and len(book) in (1, pilots.shape[1])
        if not (fits and (pilots - book).abs().max() < SAME):
            hint = f". {SHIPPED}" * (self.settings.weights == "shipped")
            raise InputError(
                f"lamp serves only the pilots that it was trained on, a matrix of P x G x K = "
                f"{list(book.shape)}, and these are others. Fix yours with system.pilot_seed or "
                f"system.pilot_file, and run train.py model=lamp on them{hint}"
            )
        return self.layers


def _weights(layers: LampLayers) -> dict[str, str]:
    return {"weights": weights_of("lamp", dict(layers.named_parameters()))}
