"""The products and inverses of the Gaussian step by subcarrier. `lagged.py` has those by band."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_amp.numerics.fusing import is_fusing
from unfolded_amp.numerics.signals import power

MIN_SENSITIVITY = 1e-12  # of q
PASSING_ENTRIES = 2**21  # of any temporary that is formed a part at a time
FEW_GROUPS = 8  # up to which the users' outer products are not worth forming
FEW_MATRICES = 4  # below which the kernel's lanes would idle


def whitened_pilots(pilots: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """Σ⁻¹ S [groups, G, K] for variances [K, groups] and a noise [G, groups] that differs by slot.

    It inverts the smaller of Σ and the users' posterior precision.
    """
    if len(pilots) <= len(variance):
        return _inverse_of(pilots, variance, noise) @ pilots
    posterior = _inverse_of(pilots.mH, 1 / noise, 1 / variance)
    return (pilots / noise.T[..., None]) @ posterior / variance.T[:, None]


def _inverse_of(pilots: Tensor, variance: Tensor, diagonal: Tensor) -> Tensor:
    covariance, least = (
        products_of(pilots[None], variance.shape[1]).covariance(variance),
        diagonal.amin(0),
    )
    covariance[0].diagonal(0, 1, 2).add_((diagonal - least).T)
    return inverted(covariance, least[:, None, None])[0]


def quadratic_forms(pilots: Tensor, matrices: Tensor) -> Tensor:
    """sᴴ A s [P, K, groups], for Hermitian matrices [P, groups, G, G]."""
    return products_of(pilots, matrices.shape[1]).quadratic(matrices).clamp_min(MIN_SENSITIVITY)


def products_of(pilots: Tensor, groups: int) -> "_Direct":
    return (_Direct if groups <= FEW_GROUPS else _Packed)(pilots)


def inverted(covariance: Tensor, diagonal: Tensor) -> Tensor:
    """Of the two together. It may overwrite the covariance."""
    size = covariance.shape[-1]
    if is_fusing() and covariance.shape[:2].numel() >= FEW_MATRICES:
        from unfolded_amp.kernels.inverse import invert  # Numba takes a while to import

        matrices, floors = covariance.contiguous(), diagonal.expand(*covariance.shape[:2], 1, 1)
        invert(matrices.view(-1, size, size).numpy(), floors.contiguous().flatten().numpy())
        return matrices
    identity = torch.eye(size, dtype=diagonal.dtype, device=diagonal.device)
    inverse: Tensor = torch.linalg.inv_ex(covariance + diagonal * identity).inverse
    return (inverse + inverse.mH) / 2  # as the products assume


def whitened_sums(signal: Tensor, whitened: Tensor, inverse: Tensor) -> Tensor:
    """Each group's rᴴ Σ⁻¹ r, |Σ⁻¹ r|² and tr Σ⁻¹, over the size of Σ, as [3, P, groups]."""
    fit, energy = (signal.conj() * whitened).real.mean((2, 3)), power(whitened).mean((2, 3))
    return torch.stack([fit, energy, inverse.diagonal(0, -2, -1).real.mean(-1)])


def parts(count: int, entries_each: int) -> list[slice]:
    step = max(PASSING_ENTRIES // max(entries_each, 1), 1)
    return [slice(first, first + step) for first in range(0, max(count, 1), step)]


class _Direct:
    """S diag(v) Sᴴ [P, groups, G, G] and sᴴ A s [P, K, groups], a group at a time."""

    def __init__(self, pilots: Tensor) -> None:
        self.pilots = pilots

    def of(self, users: Tensor | slice) -> "_Direct":
        return self if isinstance(users, slice) else type(self)(self.pilots[..., users])

    def correlations(self, whitened: Tensor) -> Tensor:
        return self.pilots.mH @ whitened.movedim(1, 2).flatten(2)

    def covariance(self, variance: Tensor) -> Tensor:
        each = variance[..., None, :, :].unbind(-1)
        return torch.stack([(self.pilots * own) @ self.pilots.mH for own in each], 1)

    def quadratic(self, matrices: Tensor) -> Tensor:
        forms = ((self.pilots.conj() * (own @ self.pilots)).real for own in matrices.unbind(1))
        return torch.stack([each.sum(1) for each in forms], -1)


class _Packed(_Direct):
    """The same for all groups at once, as real products with each user's s sᴴ.

    A Hermitian matrix is packed as its real plus its imaginary part, which loses nothing
    and keeps inner products.
    """

    def __init__(self, pilots: Tensor) -> None:
        subcarriers, self.slots, users = pilots.shape
        self.pilots, self.chunks = pilots, parts(users, subcarriers * self.slots**2)
        self.kept = packed_outer_products(pilots) if len(self.chunks) == 1 else None

    def covariance(self, variance: Tensor) -> Tensor:
        terms = (variance[..., users, :].mT @ outer.mT for users, outer in self._outer_products())
        packed = sum(terms, torch.tensor(0.0)).unflatten(-1, (self.slots, self.slots))
        return torch.complex(packed + packed.mT, packed - packed.mT) / 2

    def quadratic(self, matrices: Tensor) -> Tensor:
        packed = (matrices.real + matrices.imag).flatten(-2).mT
        return torch.cat([outer.mT @ packed for _, outer in self._outer_products()], 1)

    def _outer_products(self) -> Iterator[tuple[slice, Tensor]]:
        for users in self.chunks:
            kept = self.kept
            yield users, packed_outer_products(self.pilots[..., users]) if kept is None else kept


def packed_outer_products(pilots: Tensor) -> Tensor:
    """Each user's packed s sᴴ, [..., G², K]."""
    real, imag = pilots.real.contiguous(), pilots.imag.contiguous()
    packed = real[..., None, :] * (real - imag)[..., None, :, :]
    return packed.addcmul_(imag[..., None, :], (real + imag)[..., None, :, :]).flatten(-3, -2)
