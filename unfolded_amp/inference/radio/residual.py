"""What the Gaussian step leaves of a frame. Every fault's likelihood is read from it.

A pilot that nobody sent is a probe: its u and q say how much of it the frame holds beyond Σ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_amp.inference.gaussian import Posterior, Problem, Users
from unfolded_amp.inference.radio.fault import Signal, ramp
from unfolded_amp.numerics.signals import power, to_antennas

# The share of a ramp that other paths over the delays cannot mimic. Exact probes, which cost a few
# layers' time, give 0.75 to 0.85 on a solved frame.
UNMIMICKED = 0.75


@dataclass(frozen=True)
class Residual:
    problem: Problem  # with the faults undone as they are known so far
    signal: Signal  # from which that was made
    users: Tensor  # the candidates' indices
    variance: Tensor  # theirs, [candidates, S, N]
    noise_variance: Tensor  # [S]
    found: Tensor  # the places among them of those that seem active

    def has_bins(self) -> bool:
        delays = self.problem.delays
        return self.variance.shape[-1] > (delays.size if delays else 1)

    @cached_property
    def _look(self) -> Callable[[Users], Posterior]:
        pilots = self.problem.pilots[..., self.users]
        subcarriers, slots, count = pilots.shape
        own = pilots[..., self.found]
        ramped = own * ramp(pilots) / slots
        units = torch.eye(slots).to(pilots).expand(subcarriers, -1, -1)
        constant = self.signal.weights.expand(subcarriers, slots, 1)
        probes = torch.cat([pilots, ramped, own + ramped, own + 1j * ramped, units, constant], -1)
        candidates = torch.arange(count, device=pilots.device)
        problem = self.problem._replace(pilots=probes)
        return problem.solver(self.variance, self.noise_variance, candidates)

    @cached_property
    def active(self) -> Posterior:
        """Of the pilots s of the users that were found."""
        return self._look(self.found)

    def channels(self) -> tuple[Tensor, Tensor]:
        """Their sᴴ Σ⁻¹ r, and their posterior means. Both are [P, K, M], if there are bins."""
        u = self.active.correlation.flatten(2)
        return u, u * self.variance[self.found].flatten(1)

    def ramp_score(self) -> tuple[Tensor, Tensor]:
        """The likelihood's gradient for a ramp of 1/G turns a slot on each, and its information."""
        count, (u, q, *_) = len(self.found), self.active
        # Of a, their pilots times that ramp; then of s + a; then of s + ja.
        ramped = self._look(slice(len(self.users), len(self.users) + 3 * count))
        v, (q_ramped, *mixed) = self.variance[self.found].to(q), ramped.sensitivity.chunk(3, 1)
        cross = torch.complex(*(each - q - q_ramped for each in mixed)) / 2  # aᴴ Σ⁻¹ s
        # Only the part of the ramp that a change of the channel could not mimic.
        own_power = power(u).sum(-1)
        along = (ramped.correlation[:, :count] * u.conj()).sum(-1) - cross / q * own_power
        information = v.square() * own_power * (q_ramped - power(cross) / q)
        return 2 * (v * along).sum((0, 2, 3)), 2 * information.sum((0, 2, 3))

    def constant(self) -> tuple[Tensor, Tensor]:
        """The u and q [P, 1, M] of a pilot that was heard as all ones."""
        return _by_column(self._look(slice(-1, None)))

    @cached_property
    def by_bin(self) -> tuple[Tensor, Tensor]:
        """w = Σ⁻¹ r, and the diagonal λ of Σ⁻¹, which is its variance. Both are [P, G, M].

        Given the rest of the frame, a sample holds a disturbance of w/λ, give or take 1/λ.
        """
        return _by_column(self._look(slice(-self.problem.pilots.shape[1] - 1, -1)))

    def by_antenna(self) -> tuple[Tensor, Tensor]:
        (whitened, precision), array = self.by_bin, self.problem.array
        panels = precision.unflatten(-1, (array.sites * array.polarisations, -1))
        even = panels.mean(-1, keepdim=True).expand_as(panels).flatten(-2)
        return to_antennas(whitened, array), even

    def bin_noise(self) -> Tensor:
        """[M] of the site and of any interferer."""
        antennas, extra = self.problem.received.shape[-1], self.problem.bin_noise
        own = self.noise_variance.repeat_interleave(antennas // len(self.noise_variance))
        return own if extra is None else own + extra

    @cached_property
    def columns(self) -> float:
        return independent_columns(self.by_bin[0].flatten(0, 1))

    @cached_property
    def root(self) -> Tensor:
        """[P, G, G] Cholesky's, of the mean Σ of all sites."""
        pilots = self.problem.pilots[..., self.users]
        covariance = (pilots * self.variance.mean((1, 2))) @ pilots.mH
        covariance.diagonal(0, 1, 2).add_(self.noise_variance.mean() + 1e-9)
        root: Tensor = torch.linalg.cholesky_ex(covariance).L
        return root

    def whiten(self, values: Tensor) -> Tensor:
        whitened: Tensor = torch.linalg.solve_triangular(self.root, values, upper=False)
        return whitened


class WideResidual(Residual):
    """Over delays, a probe would be needed for each row. But there the rows' λ are all alike."""

    def constant(self) -> tuple[Tensor, Tensor]:
        (whitened, precision), weights = self.by_bin, self.signal.weights
        u, q = weights * whitened, weights.square() * precision
        return u.sum(1, keepdim=True), q.sum(1, keepdim=True)

    def channels(self) -> tuple[Tensor, Tensor]:
        pilots, channel = self._found()
        return pilots.mH @ self.by_bin[0], channel

    def ramp_score(self) -> tuple[Tensor, Tensor]:
        pilots, channel = self._found()
        (whitened, precision), phases = self.by_bin, ramp(pilots) / pilots.shape[1]
        # About the middle of the user's energy: a common turn is a change of its channel.
        energy = power(pilots) * (precision @ power(channel).mT)
        phases = phases - (energy * phases).sum((0, 1)) / energy.sum((0, 1)).clamp_min(1e-30)
        along = pilots.conj() * phases * (whitened @ channel.mH)
        return 2 * along.sum((0, 1)), 2 * UNMIMICKED * (energy * phases.square()).sum((0, 1))

    def _found(self) -> tuple[Tensor, Tensor]:
        """The pilots and channels of the users that were found."""
        return self.problem.pilots[..., self.users[self.found]], self._fitted[0][:, self.found]

    @cached_property
    def by_bin(self) -> tuple[Tensor, Tensor]:
        (received, pilots), (channel, precision) = self.problem[:2], self._fitted
        whitened = (received - pilots[..., self.users] @ channel) / self.bin_noise()
        return whitened, precision.expand(whitened.shape)

    @cached_property
    def _fitted(self) -> tuple[Tensor, Tensor]:
        """The candidates' posterior means [P, K, M], and each bin's mean λ [M]."""
        delays, antennas = self.problem.delays, self.problem.received.shape[-1]
        assert delays
        look, sums = self.problem.bands(self.variance, self.noise_variance, self.users)
        found = look(self.users, 1)
        variance = self.variance.view(len(self.users), -1, delays.size, 1)
        means, trace = found.correlation(delays.size) * variance, sums[2].flatten()
        channels = delays.synthesise(means.mT.flatten(2, 3))
        return channels, trace.repeat_interleave(antennas // len(trace))


def independent_columns(rows: Tensor) -> float:
    """Of [..., rows, M]. They are fewer than M if the rows resemble each other."""
    rows, (count, antennas) = normalize(rows, dim=-1), rows.shape[-2:]
    likeness = power(rows @ rows.mH if count < antennas else rows.mH @ rows).sum((-2, -1)).mean()
    return min(max(count * (count - 1) / max(float(likeness) - count, 1e-9), 1), antennas)


def _by_column(solved: Posterior) -> tuple[Tensor, Tensor]:
    u = solved.correlation
    return u.flatten(2), solved.sensitivity[..., None].expand(u.shape).flatten(2)
