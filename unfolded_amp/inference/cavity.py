"""What the signal says of each user's power in each group, with its own prior left out."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.gaussian import Posterior, Problem
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.numerics.fusing import blank, is_fusing
from unfolded_amp.numerics.linear import fewest_columns
from unfolded_amp.numerics.signals import power

MIN_UNEXPLAINED = 1e-9  # of 1 - q v, which rounding hides below this


class Likelihood(NamedTuple):
    """Of a power x, from entries observed as C in noise of variance D. Each field is a sum.

    It is that of `samples` equal observations with the same slope and curvature at x = 0.
    """

    precision: Tensor  # 1/D
    information: Tensor  # 1/D²
    energy: Tensor  # |C|²/D²

    def pooled(self) -> "Likelihood":
        """Of one power for all the groups of a site."""
        return Likelihood(*(each.sum(-1, keepdim=True) for each in self))

    def samples(self) -> Tensor:
        return self.precision.square() / self.information

    def snr(self) -> Tensor:
        """About 1 for a silent user."""
        return self.energy / self.precision

    def standard_error(self) -> Tensor:
        """That of a silent user's estimated power."""
        return self.information.rsqrt()

    def standard_score(self) -> Tensor:
        return (self.energy - self.precision) * self.standard_error()

    def log_ratio(self, level: Tensor) -> Tensor:
        """Of that power against none."""
        gain = level * (self.information / self.precision)
        return self.samples() * (self.snr() * (gain / (1 + gain)) - gain.log1p())

    def statistic(self) -> Tensor:
        """The GLRT's: the greatest `log_ratio`. For a silent user, P(it exceeds t) < exp(-t)."""
        return _statistic(self)[0]


@elementwise
def _statistic(of: Likelihood) -> tuple[Tensor]:
    return (of.samples() * excess_power(of.snr()),)


def excess_power(snr: Tensor) -> Tensor:
    """The greatest log-likelihood ratio of one entry with `snr` times the power of the noise."""
    snr = snr.clamp_min(1)
    return snr - 1 - snr.log()


class Cavity(NamedTuple):
    """Each entry is observed as C = u/q, in noise of variance D = 1/q - v."""

    posterior: Posterior
    variance: Tensor  # v [K, S, N], under which that was taken
    unexplained: Tensor  # 1 - q v [P, K, S, N]
    likelihood: Likelihood  # [K, S, N], as are the rest
    # Means over the group, with the weights of Fisher scoring from v.
    observed: Tensor  # |C|²
    resolution: Tensor  # D
    share: Tensor  # q v: how much of the group's G dimensions the user takes up
    sensitivity: Tensor  # q

    def among(self, rows: Tensor, sites: Tensor) -> "Cavity":
        """Of those candidates of a batch, whose frames have those sites."""
        u, q, unexplained = (
            x.index_select(1, rows) for x in (*self.posterior[:2], self.unexplained)
        )
        solved = Posterior(u, q, *(each[sites] for each in self.posterior[2:]))
        variance, *rest = (
            x.index_select(0, rows) for x in (self.variance, *self.likelihood, *self[4:])
        )
        return Cavity(solved, variance, unexplained, Likelihood(*rest[:3]), *rest[3:])

    def left(self) -> Tensor:
        """[P] the posterior variance of all users together."""
        return (self.variance * self.unexplained).sum((1, 2, 3))

    def shrunk(self, variance: Tensor, users: Tensor | slice = slice(None)) -> Tensor:
        """The users' means under a prior of that variance, [P, K, S, N, columns]."""
        u, q = (each[:, users] for each in self.posterior[:2])
        return u * (variance / (self.unexplained[:, users] + variance * q))[..., None]


def cavity_of(problem: Problem, variance: Tensor, noise: Tensor) -> Cavity:
    return leave_out(problem.solve(variance, noise), variance, problem.dtype)


def cavity_of_sites(problem: Problem, variance: Tensor, noise: Tensor, users: Tensor) -> Cavity:
    """Of whole sites, where no channel is wanted. G columns then do for all of a site's."""
    by_site = problem.received.unflatten(-1, (problem.array.sites, -1)).transpose(-3, -2)
    root = fewest_columns(by_site)
    more = by_site.shape[-1] / root.shape[-1]
    fewer = problem._replace(received=root.transpose(-3, -2).flatten(-2) / more**0.5)
    cavity = leave_out(fewer.solve(variance, noise, users), variance, problem.dtype)
    return cavity._replace(likelihood=Likelihood(*(more * each for each in cavity.likelihood)))


def leave_out(posterior: Posterior, variance: Tensor, dtype: torch.dtype) -> Cavity:
    """Only 1 - q v needs double precision. What follows has `dtype`."""
    if is_fusing() and dtype == torch.float32:
        return _fused(posterior, variance)
    columns = posterior.correlation.shape[-1]
    unexplained = (1 - posterior.sensitivity * variance).clamp_min(MIN_UNEXPLAINED).to(dtype)
    energy = power(posterior.correlation.to(dtype.to_complex())).mean(-1)
    q = posterior.sensitivity.to(dtype)
    precision, curvature = q / unexplained, q.square().sum(0)
    terms = precision, precision.square(), energy / unexplained.square()
    return Cavity(
        posterior=posterior,
        variance=variance,
        unexplained=unexplained,
        likelihood=Likelihood(*(columns * each.sum(0) for each in terms)),
        observed=energy.sum(0) / curvature,
        resolution=(q * unexplained).sum(0) / curvature,
        share=1 - unexplained.mean(0),
        sensitivity=q.mean(0),
    )


def of_silent_users(posterior: Posterior, dtype: torch.dtype) -> Likelihood:
    """They have no variance to leave out."""
    none = torch.zeros_like(posterior.sensitivity[0], dtype=dtype)
    return leave_out(posterior, none, dtype).likelihood


def _fused(posterior: Posterior, variance: Tensor) -> Cavity:
    from unfolded_amp.kernels.cavity import leave_out  # Numba takes a while to import

    u, q = torch.view_as_real(posterior.correlation), posterior.sensitivity
    given = (each.contiguous().numpy() for each in (u.flatten(1), q.flatten(1), variance.flatten()))
    unexplained, fields = blank(len(q), *variance.shape), blank(7, *variance.shape)
    leave_out(*given, MIN_UNEXPLAINED, unexplained.flatten(1).numpy(), fields.flatten(1).numpy())
    return Cavity(posterior, variance, unexplained, Likelihood(*fields[:3]), *fields[3:])
