"""The exact posterior under a Gaussian surrogate prior.

The M columns of a frame fall into groups that share a variance for each user: one for a site, or
one for each of its angular bins. Groups are indexed [S, N], by site and within it.

Subcarriers are independent, unless there is a grid of `Delays`. Then each group has a variance for
every delay, so that N counts (bin, delay) atoms, and bands take the place of the subcarriers.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.lagged import Correlations, FusedBand, PlainBand, SolvedBands, mean_sums
from unfolded_amp.inference.products import (
    FEW_MATRICES,
    MIN_SENSITIVITY,
    inverted,
    parts,
    products_of,
    whitened_sums,
)
from unfolded_amp.numerics.fusing import blank, is_fusing
from unfolded_amp.numerics.signals import power

AT_ONCE = 2**18  # entries of a posterior, which stay in the processor's cache
MIN_NOISE = 1e-10  # of the signal's power
JITTER = 1e-12  # of a group's power: outweighs the rounding of Σ
FEW_ACTIVE = 0.9  # for each slot: up to this, a smaller system repays the change of basis

Users = Tensor | slice  # their indices
EVERYONE = slice(None)
Look = Callable[[Users], tuple[Tensor, Tensor]]  # gives their u and q


class Posterior(NamedTuple):
    """With Σ = σI + S diag(v) Sᴴ. An entry's mean is v u, and its variance is v (1 - q v)."""

    correlation: Tensor  # u = sᴴ Σ⁻¹ r [P, K, S, N, columns of a group]
    sensitivity: Tensor  # q = sᴴ Σ⁻¹ s [P, K, S, N]
    fit: Tensor  # rᴴ Σ⁻¹ r / G [S, groups]: 1 where the scale of Σ has the greatest likelihood
    noise_ratio: Tensor  # |Σ⁻¹ r|² / tr Σ⁻¹ [S]: 1 where σ has
    floor: Tensor  # G / tr Σ⁻¹ [S]: near σ if the users leave any direction free

    @classmethod
    def from_sums(cls, u: Tensor, q: Tensor, sums: Tensor, groups: torch.Size) -> "Posterior":
        """From u by column and q by group."""
        return cls.of_groups(u.unflatten(-1, (*groups, -1)), q.unflatten(-1, groups), sums)

    @classmethod
    def of_groups(cls, u: Tensor, q: Tensor, sums: Tensor) -> "Posterior":
        """With the subcarriers' mean `whitened_sums` [3, S, groups]."""
        fit, energy, trace = sums[0], *sums[1:].mean(2)
        return cls(u, q, fit, noise_ratio=energy / trace, floor=1 / trace)

    def of(self, users: Users) -> "Posterior":
        u, q = _picked(self.correlation, self.sensitivity, users)
        return self._replace(correlation=u, sensitivity=q)


class Problem(NamedTuple):
    """One frame, in double precision, and in the units of a signal and pilots of unit power."""

    received: Tensor  # [P, G, M] by angular bin
    pilots: Tensor  # [P, G, K]
    array: AntennaArray
    gains: Tensor | None  # [K, S, 1], if known
    noise_variance: Tensor | None  # if known
    dtype: torch.dtype  # of the evidence
    delays: Delays | None = None  # if the subcarriers are tied together
    bin_noise: Tensor | None = None  # [M] what an interferer adds to the noise of each angular bin

    def frames(self) -> int:
        return 1

    def some(self, frames: list[int]) -> "Problem":
        """Of a `Batch`."""
        return self

    def heard(self, groups: tuple[int, ...]) -> Tensor:
        """The signal's mean power in each of the groups [S, N] of each frame, as [B S, N]."""
        by_bin = power(self.received).mean((-3, -2))
        return by_bin.view(self.frames() * groups[0], groups[1], -1).mean(-1).to(self.dtype)

    def solve(self, variance: Tensor, noise: Tensor, users: Users = EVERYONE) -> Posterior:
        """The Gaussian step, as if there were only these users, whose variances those are."""
        pilots, noise = self.pilots[..., users], self._noise(noise)
        return posterior(self.received, pilots, variance, noise, self.delays)

    def solver(self, variance: Tensor, noise: Tensor, users: Users) -> Callable[[Users], Posterior]:
        """Like `solve`, but it can look at the other users too."""
        return solver(self.received, self.pilots, users, variance, self._noise(noise), self.delays)

    def bands(self, variance: Tensor, noise: Tensor, users: Tensor) -> SolvedBands:
        """The same over delays, but short of the DFTs that would give every atom's u and q."""
        assert self.delays
        system = self.received, self.pilots[..., users], variance, self._noise(noise), self.delays
        bands, span = list(_bands(*system)), self.delays.span()

        def look(users: Tensor, lags: int) -> Correlations:
            pilots = self.pilots[..., users]
            return Correlations.of_bands([each.look(pilots, span, lags) for each in bands])

        return SolvedBands(look, mean_sums([each.sums for each in bands], len(noise), self.delays))

    def _noise(self, of_site: Tensor) -> Tensor:
        if self.bin_noise is None:
            return of_site
        return of_site[:, None] + self.bin_noise.view(len(of_site), -1)

    def chunks(self, users: Tensor) -> Iterator[Tensor]:
        """Those users, a few at a time."""
        subcarriers, _, antennas = self.received.shape[-3:]
        rows = len(self.delays.bands) * self.delays.size if self.delays else subcarriers
        return filter(len, users.split(max(AT_ONCE // (rows * antennas), 1)))


def variances_of(users: Tensor, variance: Tensor, owners: Tensor) -> Tensor:
    """From those of the `owners`, whose indices rise. Anyone else has none."""
    places = torch.searchsorted(owners, users).clamp_max(len(owners) - 1)
    others = (owners[places] != users).nonzero()[:, 0]
    return variance.index_select(0, places).index_fill_(0, others, 0)


def posterior(
    received: Tensor, pilots: Tensor, variance: Tensor, noise: Tensor, delays: Delays | None = None
) -> Posterior:
    """For R = S W + N, with R [P, G, M], S [P, G, K], variances [K, S, N] and noise [S], or by bin.

    It needs double precision: a near user can stand 80 dB above the noise.
    """
    return solver(received, pilots, EVERYONE, variance, noise, delays)(EVERYONE)


def solver(
    received: Tensor,
    pilots: Tensor,
    active: Users,
    variance: Tensor,
    noise: Tensor,
    delays: Delays | None,
) -> Callable[[Users], Posterior]:
    """The `posterior` of any users, from one Σ⁻¹. Only the `active` users have a variance."""
    if delays is None:
        atoms, diagonal = _system(variance, noise, pilots.real.dtype, 1)
        look, sums = _by_subcarrier(received, pilots, active, atoms, diagonal)
    else:
        look, sums = _by_band(received, pilots, active, variance, noise, delays)
    shape = variance.shape[1:]
    sums = sums.view(3, shape[0], -1) / len(pilots)
    return lambda users: Posterior.from_sums(*look(users), sums, shape)


def _system(
    variance: Tensor, noise: Tensor, dtype: torch.dtype, size: int
) -> tuple[Tensor, Tensor]:
    """The variances [K, atoms], of which a group has `size`, and Σ's diagonal [groups, 1, 1]."""
    atoms = variance.flatten(1).to(dtype)
    return atoms, diagonal_of(noise, atoms.sum(0), variance.shape[1], size).view(-1, 1, 1)


def diagonal_of(noise: Tensor, totals: Tensor, sites: int, size: int) -> Tensor:
    """Σ's [sites, groups], from all users' variance in each atom, of which a group has `size`."""
    return noise.reshape(sites, -1) + JITTER * totals.view(sites, -1, size).sum(-1)


def _bands(
    received: Tensor, pilots: Tensor, variance: Tensor, noise: Tensor, delays: Delays
) -> Iterator[PlainBand | FusedBand]:
    atoms, diagonal = _system(variance, noise, pilots.real.dtype, delays.size)
    Kind = FusedBand if _is_batched(diagonal) and len(diagonal) == received.shape[-1] else PlainBand
    return (Kind(received, pilots, atoms, diagonal, band) for band in delays.bands)


def _by_band(
    received: Tensor, pilots: Tensor, active: Users, variance: Tensor, noise: Tensor, delays: Delays
) -> tuple[Look, Tensor]:
    def by_atom(solved: PlainBand | FusedBand, users: Users) -> tuple[Tensor, Tensor]:
        u, q = solved.look(pilots[..., users], delays.span(), delays.span()).by_atom(delays.size)
        return u.flatten(2), q.flatten(2)

    looks, sums = list[Look](), list[Tensor]()
    for solved in _bands(received, pilots[..., active], variance, noise, delays):
        # If all users have a variance, they are looked at now, so only one Σ⁻¹ is held at a time.
        own = partial(by_atom, solved)
        looks.append(partial(_picked, *own(active)) if active is EVERYONE else own)
        sums.append(solved.sums)

    def look(users: Users) -> tuple[Tensor, Tensor]:
        found = zip(*(each(users) for each in looks), strict=True)
        u, q = (torch.cat(each) if each[1:] else each[0] for each in found)
        return u, q

    return look, torch.stack(sums).sum(0)


def _by_subcarrier(
    received: Tensor, pilots: Tensor, active: Users, atoms: Tensor, diagonal: Tensor
) -> tuple[Look, Tensor]:
    subcarriers, slots, users = pilots.shape
    if isinstance(active, Tensor):
        atoms = atoms.new_zeros(users, atoms.shape[1]).index_copy(0, active, atoms)
    # Filled in place: small results kept between large temporaries would fragment the heap.
    u, q = (
        (blank if is_fusing() else each.new_empty)(subcarriers, users, size, dtype=each.dtype)
        for each, size in ((received, received.shape[-1]), (atoms, atoms.shape[1]))
    )
    if _is_batched(diagonal) and 0 < (heard := atoms.any(1)).sum() <= FEW_ACTIVE * slots:
        sums = _solve_in_span(received, pilots, heard, atoms, diagonal, u, q)
    else:
        sums = _solve(received, pilots, atoms, diagonal, u, q)
    return partial(_picked, u, q), sums


def _picked(u: Tensor, q: Tensor, users: Users) -> tuple[Tensor, Tensor]:
    if isinstance(users, slice):
        return u[:, users], q[:, users]
    return u.index_select(1, users), q.index_select(1, users)


def _is_batched(diagonal: Tensor) -> bool:
    """Whether many groups share each subcarrier's pilots, and no gradient is wanted."""
    return is_fusing() and len(diagonal) >= FEW_MATRICES


def _solve_in_span(
    received: Tensor,
    pilots: Tensor,
    active: Tensor,
    atoms: Tensor,
    diagonal: Tensor,
    u: Tensor,
    q: Tensor,
) -> Tensor:
    """`_solve` in the span of the active users' pilots. Outside it, Σ is the noise alone."""
    basis, slots = torch.linalg.qr(pilots[..., active]).Q, pilots.shape[1]
    signal, seen = basis.mH @ received, basis.mH @ pilots
    sums = _solve(signal, seen, atoms, diagonal, u, q)

    rest, unseen = received - basis @ signal, pilots - basis @ seen
    precision, inside = 1 / diagonal.flatten(), basis.shape[-1] / slots
    rest = rest.unflatten(-1, (len(precision), -1))
    u.baddbmm_(unseen.mH, (rest * precision[:, None]).flatten(2))
    q += power(unseen).sum(1)[..., None] * precision
    left = power(rest).mean((1, 3)).sum(0)
    outside = left * precision, left * precision.square(), (1 - inside) * len(pilots) * precision
    return inside * sums + torch.stack(outside)


def _solve(
    received: Tensor, pilots: Tensor, atoms: Tensor, diagonal: Tensor, u: Tensor, q: Tensor
) -> Tensor:
    """Fills u and q, and returns the `whitened_sums` of all subcarriers."""
    if _is_batched(diagonal) and len(diagonal) == received.shape[-1]:
        return _solve_fused(received, pilots, atoms, diagonal, u, q)
    active = _nonzero(atoms)
    atoms, diagonal = (each.expand(len(pilots), *each.shape) for each in (atoms[active], diagonal))
    return solve_plain(received, pilots, atoms, diagonal, u, q, active).sum(1)


def solve_plain(
    received: Tensor,
    pilots: Tensor,
    atoms: Tensor,
    diagonal: Tensor,
    u: Tensor,
    q: Tensor,
    active: Users = EVERYONE,
) -> Tensor:
    """The same by subcarrier, for atoms [P, active, groups] and a diagonal [P, groups, 1, 1]."""
    groups, sums = atoms.shape[-1], []
    for some in parts(len(pilots), groups * pilots.shape[1] ** 2 * 4):
        products = products_of(pilots[some], groups)
        signal = received[some].unflatten(-1, (groups, -1)).movedim(2, 1)  # [P, groups, G, columns]
        inverse = inverted(products.of(active).covariance(atoms[some]), diagonal[some])
        whitened = inverse @ signal
        u[some] = products.correlations(whitened)
        q[some] = products.quadratic(inverse).clamp_min(MIN_SENSITIVITY)
        sums.append(whitened_sums(signal, whitened, inverse))
    return torch.cat(sums, 1)


def _solve_fused(
    received: Tensor, pilots: Tensor, atoms: Tensor, diagonal: Tensor, u: Tensor, q: Tensor
) -> Tensor:
    from unfolded_amp.kernels.gaussian import solve  # Numba takes a while to import

    given = received, pilots, torch.arange(len(atoms)), atoms, diagonal.flatten()
    arrays = (each.resolve_conj().contiguous().numpy() for each in given)
    sums = solve(*arrays, MIN_SENSITIVITY, u.numpy(), q.numpy(), 0)
    return torch.from_numpy(sums) / pilots.shape[1]


def _nonzero(atoms: Tensor) -> Tensor | slice:
    """Those who add to Σ, if they are few enough to be worth picking."""
    users = atoms.any(1).index_fill(0, atoms.new_zeros(1, dtype=torch.int64), True).nonzero()[:, 0]
    return users if 2 * len(users) < len(atoms) else slice(None)
