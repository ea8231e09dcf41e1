"""The exact posterior under a Gaussian surrogate prior, for each subcarrier and angular bin."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.numerics.signals import power

# In floats. A system with more forms them anew, for one subcarrier and a few users at a time.
KEPT_OUTER_PRODUCTS, PASSING_OUTER_PRODUCTS = 2**25, 2**21
JITTER = 3e-6  # of a bin's power: outweighs the rounding of Σ in single precision


class Posterior(NamedTuple):
    """With Σ = σI + S diag(v) Sᴴ. An entry's mean is v u, and its variance is v (1 - q v)."""

    correlation: Tensor  # u = sᴴ Σ⁻¹ r [B, P, K, M]
    sensitivity: Tensor  # q = sᴴ Σ⁻¹ s [B, P, K, M]
    noise_ratio: Tensor  # |Σ⁻¹ r|² / tr Σ⁻¹ [B, 1, 1]: 1 where σ has the greatest likelihood


class GaussianModel:
    """R = S W + N for a signal [B, P, G, M] and pilots [B, P, G, K] of unit power.

    A Hermitian matrix is packed as its real plus its imaginary part, which loses nothing
    and keeps inner products. Both Σ and q are then real products with the packed s sᴴ.
    """

    def __init__(self, received: Tensor, pilots: Tensor) -> None:
        self.received, self.pilots = received, pilots
        self.bin_power = power(received).mean((1, 2))[:, None]  # [B, 1, M]
        small = pilots.numel() * pilots.shape[-2] <= KEPT_OUTER_PRODUCTS
        self._kept = _outer_products(pilots) if small else None

    def posterior(self, variance: Tensor, noise_variance: Tensor) -> Posterior:
        """For prior variances [B, K, M], shared by the subcarriers, and noise [B, 1, 1]."""
        batch, subcarriers, _, users = self.pilots.shape
        # Filled in place: small results kept between large temporaries would fragment the heap.
        u = self.received.new_empty(batch, subcarriers, users, self.received.shape[-1])
        q = u.real.new_empty(u.shape)
        energy = trace = q.new_zeros(batch)
        step = 1 if self._kept is None else subcarriers
        for some in (slice(first, first + step) for first in range(0, subcarriers, step)):
            whitened, inverse = self._solve(some, variance, noise_variance)
            u[:, some] = self.pilots[:, some].mH @ whitened.mT
            packed = (inverse.real + inverse.imag).flatten(-2).mT
            for group, outer in self._outer(self.pilots[:, some]):
                q[:, some, group] = (outer.mT @ packed).clamp_min(1e-9)
            energy = energy + power(whitened).sum((1, 2, 3))
            trace = trace + inverse.diagonal(0, -2, -1).real.sum((1, 2, 3))
        return Posterior(u, q, (energy / trace)[:, None, None])

    def _outer(self, pilots: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Groups of users with their outer products."""
        if self._kept is not None:
            yield slice(None), self._kept
            return
        batch, _, slots, users = pilots.shape
        step = max(PASSING_OUTER_PRODUCTS // (batch * slots**2), 1)
        for group in (slice(first, first + step) for first in range(0, users, step)):
            yield group, _outer_products(pilots[..., group])

    def _solve(
        self, subcarriers: slice, variance: Tensor, noise_variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Σ⁻¹ r and Σ⁻¹, for each bin."""
        received, pilots = self.received[:, subcarriers].mT, self.pilots[:, subcarriers]
        slots = pilots.shape[-2]
        terms = (variance[:, None, users].mT @ outer.mT for users, outer in self._outer(pilots))
        packed = sum(terms, torch.tensor(0.0)).unflatten(-1, (slots, slots))  # [B, P, M, G, G]
        covariance = torch.complex(packed + packed.mT, packed - packed.mT) / 2
        diagonal = noise_variance + JITTER * variance.sum(1, keepdim=True)
        identity = torch.eye(slots, dtype=packed.dtype, device=packed.device)
        covariance = covariance + diagonal[..., None, None] * identity
        inverse = torch.linalg.inv_ex(covariance).inverse
        # Rounding leaves it slightly off Hermitian, and the packing would carry that into q.
        inverse = (inverse + inverse.mH) / 2

        # One step of refinement: the inverse alone limits single precision to about -30 dB.
        whitened = _apply(inverse, received)  # [B, P, M, G]
        return whitened + _apply(inverse, received - _apply(covariance, whitened)), inverse


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def _outer_products(pilots: Tensor) -> Tensor:
    """Each user's packed s sᴴ, [B, P, G², K]."""
    real, imag = pilots.real, pilots.imag
    packed = real[:, :, :, None] * (real - imag)[:, :, None]
    return packed.addcmul_(imag[:, :, :, None], (real + imag)[:, :, None]).flatten(2, 3)
