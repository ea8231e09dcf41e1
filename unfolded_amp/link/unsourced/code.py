"""The two methods of any scheme for unsourced access."""

import inspect
from abc import abstractmethod
from typing import Any, ClassVar

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.settings import Settings
from unfolded_amp.link.packets import as_bits
from unfolded_amp.receivers.catalogue import CODES, build, entry, options
from unfolded_amp.receivers.inputs import Array, as_tensor
from unfolded_amp.receivers.scheme import Scheme

USUAL = {"antennas": 50, "active": 100}  # with the defaults below, the field's test
HEADROOM = 1 - 1e-6  # of the energy, so that no rounding takes the mean power above 1


class CodeSettings(Settings):
    bits: PositiveInt = 100
    uses: PositiveInt = 3200  # complex channel uses
    # What it is designed for. A sweep fills in its system's, and otherwise they are as in USUAL.
    antennas: PositiveInt | None = None
    active: NonNegativeInt | None = None

    def design(self) -> tuple[int, int]:
        """The antennas, and the load."""
        load = USUAL["active"] if self.active is None else max(self.active, 1)
        return self.antennas or USUAL["antennas"], load


class UnsourcedCode(Scheme):
    """One codebook for all users, and a decoder that lists the messages that were sent.

    Model: Y = Σ x(message) hᵀ + N, over users whose channels h stand still for the frame.
    Assumes: codewords with a mean power of at most 1. A subclass implements both methods.
    Settings: `bits`, `uses`, and the `antennas` and the `active` users that it is designed for.
    Shapes: `encode` takes [Ka, bits] to [Ka, uses], and `decode` [uses, M] to [found, bits].
    """

    Settings: ClassVar[type[CodeSettings]] = CodeSettings
    settings: CodeSettings
    told = ("antennas", "active")
    unsourced = True

    @abstractmethod
    def encode(self, messages: Array) -> Array:
        """Each message of 0 and 1 as a complex codeword."""

    @abstractmethod
    def decode(self, received: Array, noise_variance: float | None = None) -> Array:
        """The messages that it finds, in any order. It is not told how many there are."""

    def side_information(self) -> dict[str, bool]:
        taken = inspect.signature(self.decode).parameters.get("noise_variance")
        return {"noise_variance": taken.default is taken.empty} if taken else {}


def unsourced(name: str, **settings: Any) -> UnsourcedCode:
    """`odma` or `ccs`. Keywords are its settings, as `bits`, `uses`, `antennas` and `active`."""
    if name not in options(CODES):
        raise unknown("code", name, options(CODES))
    built: UnsourcedCode = build(entry(CODES, name) | settings)
    built.scheme_name = name
    return built


def checked_messages(messages: Array, settings: CodeSettings) -> Tensor:
    bits = as_bits("messages", messages, "Ka", settings.bits).cpu()
    if bits.ndim > 2:
        raise InputError(f"messages must be [Ka, {settings.bits}], not {list(bits.shape)}")
    return bits


def checked_signal(
    received: Array, noise_variance: Array | float | None, settings: CodeSettings
) -> tuple[Tensor, float]:
    """In double precision at unit power, and the noise in those units: 0, if it is not known."""
    signal = as_tensor("received", received).detach().cpu().to(torch.complex128)
    if signal.ndim != 2 or len(signal) != settings.uses:
        raise InputError(
            f"received must be [uses, M] = [{settings.uses}, M], not {list(signal.shape)}"
        )
    noise = as_tensor("noise_variance", 0.0 if noise_variance is None else noise_variance)
    if noise.numel() != 1 or noise.is_complex() or noise < 0:
        raise InputError(
            f"noise_variance must be one number, at least 0, not {noise_variance!r:.60}"
        )
    unit = float(signal.norm()) / signal.numel() ** 0.5 or 1.0
    return signal / unit, float(noise) / unit**2


def as_number(bits: Tensor) -> Tensor:
    return bits.long() @ 2 ** torch.arange(bits.shape[-1])


def as_binary(numbers: Tensor, length: int) -> Tensor:
    return numbers[..., None] >> torch.arange(length) & 1 > 0
