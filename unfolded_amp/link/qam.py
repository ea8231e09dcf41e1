"""Gray-mapped QPSK and 16-QAM, by TS 38.211. A log-likelihood ratio is positive for a 0."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


class Qam:
    """Even bits set the real part and odd ones the imaginary part, so each part is worked alone."""

    def __init__(self, bits: int) -> None:
        self.bits, self._half = bits, bits // 2
        labels = torch.arange(2**self._half)[:, None] >> torch.arange(self._half) & 1
        self._signs = 1 - 2 * labels.float()  # [levels, bits of a part]
        levels = self._signs[:, 0] * (2 - self._signs[:, 1] if bits == 4 else 1)
        self._levels = levels / (2 * levels.square().mean()).sqrt()

    def modulate(self, bits: Tensor) -> Tensor:
        """[..., n Q] to [..., n]"""
        index = (self._by_part(bits).long() << torch.arange(self._half)).sum(-1)
        return torch.view_as_complex(self._levels[index])

    def demodulate(self, heard: Tensor, precision: Tensor) -> Tensor:
        """The bits' ratios [..., n Q], for symbols [..., n] in noise of that inverse variance."""
        fits = self._fits(heard, precision)[..., None]
        zero, one = (fits.where(self._signs == sign, -torch.inf) for sign in (1, -1))
        return (zero.logsumexp(-2) - one.logsumexp(-2)).mT.flatten(-3)

    def moments(self, heard: Tensor, precision: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols' posterior mean and variance, given also the bits' `prior` ratios."""
        chances = (self._fits(heard, precision) + self._prior(prior)).softmax(-1)
        mean = chances @ self._levels
        variance = (chances * (self._levels - mean[..., None]).square()).sum((-2, -1))
        return torch.view_as_complex(mean), variance

    def likelihood(self, heard: Tensor, precision: Tensor) -> Tensor:
        """The log-likelihood of any symbol at all, but for a constant."""
        return self._fits(heard, precision).logsumexp(-1).sum(-1)

    def _fits(self, heard: Tensor, precision: Tensor) -> Tensor:
        """[..., n, 2, levels]"""
        parts = torch.view_as_real(heard)[..., None]
        return precision[..., None, None] * self._levels * (2 * parts - self._levels)

    def _prior(self, llr: Tensor) -> Tensor:
        return logsigmoid(self._by_part(llr)[..., None, :] * self._signs).sum(-1)

    def _by_part(self, bits: Tensor) -> Tensor:
        return bits.unflatten(-1, (-1, self._half, 2)).mT
