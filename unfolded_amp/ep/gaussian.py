"""The exact posterior under a Gaussian stand-in prior.

The M columns of a frame fall into cells that share a variance for each user: one cell for a site,
or one for each of its angular bins. Cells are indexed [S, N], by site and within it.

Subcarriers are independent, unless there is a grid of `Delays`. Then each cell has a variance for
every delay, so that N counts (bin, delay) atoms, and bands take the place of the subcarriers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.ep.delays import Delays, Lagged
from unfolded_amp.numerics.fusing import is_fusing
from unfolded_amp.numerics.signals import power

PASSING_ENTRIES = 2**21  # of any temporary that is formed a part at a time
JITTER = 1e-12  # of a cell's power: outweighs the rounding of Σ
MIN_SENSITIVITY = 1e-12
FEW_CELLS = 8  # up to which the users' outer products are not worth forming
FEW_SENDERS = 0.9  # for each slot: up to this, a smaller system repays the change of basis
FEW_MATRICES = 4  # below which the kernel's lanes would idle


class Posterior(NamedTuple):
    """With Σ = σI + S diag(v) Sᴴ. An entry's mean is v u, and its variance is v (1 - q v)."""

    correlation: Tensor  # u = sᴴ Σ⁻¹ r [P, K, S, N, columns of a cell]
    sensitivity: Tensor  # q = sᴴ Σ⁻¹ s [P, K, S, N]
    fit: Tensor  # rᴴ Σ⁻¹ r / G [S, cells]: 1 where the scale of Σ has the greatest likelihood
    noise_ratio: Tensor  # |Σ⁻¹ r|² / tr Σ⁻¹ [S]: 1 where σ has
    floor: Tensor  # G / tr Σ⁻¹ [S]: near σ if the users leave any direction free

    def of(self, users: Tensor) -> "Posterior":
        return self._replace(
            correlation=self.correlation[:, users], sensitivity=self.sensitivity[:, users]
        )


def posterior(
    received: Tensor, pilots: Tensor, variance: Tensor, noise: Tensor, delays: Delays | None = None
) -> Posterior:
    """For R = S W + N, with R [P, G, M], S [P, G, K], variances [K, S, N] and noise [S].

    It needs double precision: a near user can stand 80 dB above the noise.
    """
    subcarriers, _, users = pilots.shape
    atoms, shape = variance.flatten(1), variance.shape[1:]
    totals = variance.sum(0).unflatten(1, (-1, delays.size if delays else 1)).sum(-1)
    diagonal = (noise[:, None] + JITTER * totals).reshape(-1, 1, 1)

    # Filled in place: small results kept between large temporaries would fragment the heap.
    rows = len(delays.bands) if delays else subcarriers
    u = received.new_empty(rows, users, atoms.shape[1] * received.shape[-1] // len(diagonal))
    q = atoms.new_empty(rows, *atoms.shape)
    few = FEW_SENDERS * pilots.shape[1]
    if _is_batched(diagonal, delays) and 0 < (senders := atoms.any(1)).sum() <= few:
        fit, energy, trace = _solve_in_span(received, pilots, senders, atoms, diagonal, u, q)
    else:
        fit, energy, trace = _solve(received, pilots, atoms, diagonal, delays, u, q)
    energy, trace = (each.view_as(totals).mean(1) / subcarriers for each in (energy, trace))
    return Posterior(
        correlation=u.unflatten(-1, (*shape, -1)),
        sensitivity=q.unflatten(-1, shape),
        fit=fit.view_as(totals) / subcarriers,
        noise_ratio=energy / trace,
        floor=1 / trace,
    )


def _is_batched(diagonal: Tensor, delays: Delays | None) -> bool:
    """Whether many cells share each subcarrier's pilots, and no gradient is wanted."""
    return is_fusing() and not delays and len(diagonal) >= FEW_MATRICES


def _solve_in_span(
    received: Tensor,
    pilots: Tensor,
    senders: Tensor,
    atoms: Tensor,
    diagonal: Tensor,
    u: Tensor,
    q: Tensor,
) -> tuple[Tensor, ...]:
    """`_solve` in the span of the senders' pilots. Outside it, Σ is the noise alone."""
    basis, slots = torch.linalg.qr(pilots[..., senders]).Q, pilots.shape[1]
    signal, seen = basis.mH @ received, basis.mH @ pilots
    fit, energy, trace = _solve(signal, seen, atoms, diagonal, None, u, q)

    rest, unseen = received - basis @ signal, pilots - basis @ seen
    precision, inside = 1 / diagonal.flatten(), basis.shape[-1] / slots
    rest = rest.unflatten(-1, (len(precision), -1))
    u.baddbmm_(unseen.mH, (rest * precision[:, None]).flatten(2))
    q += power(unseen).sum(1)[..., None] * precision
    left = power(rest).mean((1, 3)).sum(0)
    return (
        inside * fit + left * precision,
        inside * energy + left * precision.square(),
        inside * trace + (1 - inside) * len(pilots) * precision,
    )


def _solve(
    received: Tensor,
    pilots: Tensor,
    atoms: Tensor,
    diagonal: Tensor,
    delays: Delays | None,
    u: Tensor,
    q: Tensor,
) -> tuple[Tensor, ...]:
    """Fills u and q. Returns each cell's rᴴ Σ⁻¹ r, |Σ⁻¹ r|² and tr Σ⁻¹, over G."""
    columns = received.unflatten(-1, (len(diagonal), -1)).movedim(2, 1)  # [P, cells, G, columns]
    if _is_batched(diagonal, delays) and columns.shape[-1] == 1:
        return tuple(_solve_fused(received, pilots, atoms, diagonal, u, q))
    fit = energy = trace = atoms.new_zeros(len(diagonal))
    senders = _senders(atoms)
    for row, some, products in _systems(pilots, len(diagonal), delays):
        signal = products.stack(columns[some])
        inverse = _inverse(products.of(senders).covariance(atoms[senders]), diagonal)
        whitened, joined = inverse @ signal, signal.shape[2] // pilots.shape[1]
        u[row] = products.correlations(whitened)
        q[row] = products.quadratic(inverse).clamp_min(MIN_SENSITIVITY)
        fit = fit + joined * (signal.conj() * whitened).real.mean((2, 3)).sum(0)
        energy = energy + joined * power(whitened).mean((2, 3)).sum(0)
        trace = trace + joined * inverse.diagonal(0, -2, -1).real.mean(-1).sum(0)
    return fit, energy, trace


def _solve_fused(
    received: Tensor, pilots: Tensor, atoms: Tensor, diagonal: Tensor, u: Tensor, q: Tensor
) -> Tensor:
    from unfolded_amp.kernels.gaussian import solve  # Numba takes a while to import

    given = received, pilots, atoms, diagonal.flatten()
    arrays = (each.resolve_conj().contiguous().numpy() for each in given)
    return torch.from_numpy(solve(*arrays, MIN_SENSITIVITY, u.numpy(), q.numpy())) / pilots.shape[1]


def _senders(atoms: Tensor) -> Tensor | slice:
    """Those who add to Σ, if they are few enough to be worth picking."""
    users = atoms.any(1).index_fill(0, atoms.new_zeros(1, dtype=torch.int64), True).nonzero()[:, 0]
    return users if 2 * len(users) < len(atoms) else slice(None)


def _inverse(covariance: Tensor, diagonal: Tensor) -> Tensor:
    """Of the two together. It may overwrite the covariance."""
    size = covariance.shape[-1]
    if is_fusing() and covariance.shape[:2].numel() >= FEW_MATRICES:
        from unfolded_amp.kernels.inverse import invert  # Numba takes a while to import

        matrices, floors = covariance.contiguous(), diagonal.flatten().repeat(len(covariance))
        invert(matrices.view(-1, size, size).numpy(), floors.numpy())
        return matrices
    identity = torch.eye(size, dtype=diagonal.dtype, device=diagonal.device)
    inverse: Tensor = torch.linalg.inv_ex(covariance + diagonal * identity).inverse
    return (inverse + inverse.mH) / 2  # as the products assume


def _systems(
    pilots: Tensor, cells: int, delays: Delays | None
) -> Iterator[tuple[slice, slice | Tensor, "_Direct | Lagged"]]:
    """Those that are solved together: their place in the posterior, and their subcarriers."""
    if delays:
        for index, band in enumerate(delays.bands):
            yield slice(index, index + 1), band.positions, Lagged(pilots, delays, band)
    else:
        for some in _parts(len(pilots), cells * pilots.shape[1] ** 2 * 4):
            yield some, some, (_Direct if cells <= FEW_CELLS else _Packed)(pilots[some])


def _parts(count: int, entries_each: int) -> list[slice]:
    step = max(PASSING_ENTRIES // max(entries_each, 1), 1)
    return [slice(first, first + step) for first in range(0, max(count, 1), step)]


class _Direct:
    """S diag(v) Sᴴ [P, cells, G, G] and sᴴ A s [P, K, cells], a cell at a time."""

    def __init__(self, pilots: Tensor) -> None:
        self.pilots = pilots

    def of(self, users: Tensor | slice) -> "_Direct":
        return self if isinstance(users, slice) else type(self)(self.pilots[..., users])

    def stack(self, columns: Tensor) -> Tensor:
        return columns

    def correlations(self, whitened: Tensor) -> Tensor:
        return self.pilots.mH @ whitened.movedim(1, 2).flatten(2)

    def covariance(self, variance: Tensor) -> Tensor:
        return torch.stack([(self.pilots * own) @ self.pilots.mH for own in variance.T], 1)

    def quadratic(self, matrices: Tensor) -> Tensor:
        forms = ((self.pilots.conj() * (own @ self.pilots)).real for own in matrices.unbind(1))
        return torch.stack([each.sum(1) for each in forms], -1)


class _Packed(_Direct):
    """The same for all cells at once, as real products with each user's s sᴴ.

    A Hermitian matrix is packed as its real plus its imaginary part, which loses nothing
    and keeps inner products.
    """

    def __init__(self, pilots: Tensor) -> None:
        subcarriers, self.slots, users = pilots.shape
        self.pilots, self.groups = pilots, _parts(users, subcarriers * self.slots**2)
        self.kept = packed_outer_products(pilots) if len(self.groups) == 1 else None

    def covariance(self, variance: Tensor) -> Tensor:
        terms = (variance[users].T @ outer.mT for users, outer in self._outer_products())
        packed = sum(terms, torch.tensor(0.0)).unflatten(-1, (self.slots, self.slots))
        return torch.complex(packed + packed.mT, packed - packed.mT) / 2

    def quadratic(self, matrices: Tensor) -> Tensor:
        packed = (matrices.real + matrices.imag).flatten(-2).mT
        return torch.cat([outer.mT @ packed for _, outer in self._outer_products()], 1)

    def _outer_products(self) -> Iterator[tuple[slice, Tensor]]:
        for users in self.groups:
            kept = self.kept
            yield users, packed_outer_products(self.pilots[..., users]) if kept is None else kept


def packed_outer_products(pilots: Tensor) -> Tensor:
    """Each user's packed s sᴴ, [..., G², K]."""
    real, imag = pilots.real.contiguous(), pilots.imag.contiguous()
    packed = real[..., None, :] * (real - imag)[..., None, :, :]
    return packed.addcmul_(imag[..., None, :], (real + imag)[..., None, :, :]).flatten(-3, -2)
