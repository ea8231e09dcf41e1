"""What EP believes of a frame, or of a batch, between two layers, and how a belief moves that."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.gaussian import MIN_NOISE, Posterior, Problem, variances_of
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.owners import Owners

SWING = 0.05  # the least `_pull` that counts as an overshoot


class State(NamedTuple):
    variance: Tensor  # v [candidates, S, N] of the surrogate prior
    noise_variance: Tensor  # σ [B S]
    log_odds: Tensor  # [B K] of being active
    level: Tensor  # [B K, S, 1] each link's mean power, if its user is active
    candidates: Tensor  # the rising indices of the users that are not ruled out
    structure: Structure
    opening_odds: Tensor | None = None  # [B K] by the EP that the layers over delays follow

    def owners(self) -> Owners:
        frames = len(self.noise_variance) // self.level.shape[1]
        return Owners.of(self.candidates, frames, len(self.log_odds) // frames)

    def among(self, users: Tensor) -> "State":
        """With those candidates. One who returns has no variance."""
        if torch.equal(users, self.candidates):
            return self
        variance = variances_of(users, self.variance, self.candidates)
        return self._replace(variance=variance, candidates=users)


class Proposal(Protocol):
    """What the solver reads of a layer's belief."""

    @property
    def log_odds(self) -> Tensor: ...
    @property
    def power(self) -> Tensor: ...
    @property
    def noise_variance(self) -> Tensor: ...
    def variance(self) -> Tensor: ...


class Solved(Protocol):
    """And of the Gaussian step before it."""

    @property
    def posterior(self) -> Posterior: ...
    @property
    def sensitivity(self) -> Tensor: ...


AnyBelief = TypeVar("AnyBelief", bound=Proposal, covariant=True)
AnyCavity = TypeVar("AnyCavity", bound=Solved, covariant=True)


class Pace(NamedTuple):
    """The share of the way that a layer moves each frame, [B].

    All users answer a common misfit at once, and so may overshoot. It slows while they do.
    """

    share: Tensor
    most: Tensor
    pull: Tensor

    def after(self, pull: Tensor) -> "Pace":
        swung = (pull * self.pull < 0) & (pull.abs() > (self.pull.abs() / 2).clamp_min(SWING))
        share = (0.5 * self.share).where(swung, 1.2 * self.share)
        return Pace(share.minimum(self.most), self.most, pull)


class Step(NamedTuple, Generic[AnyBelief, AnyCavity]):
    """A layer's input, its belief, and the state that follows."""

    candidates: Tensor
    cavity: AnyCavity
    belief: AnyBelief
    state: State
    pace: Pace
    earlier_odds: Tensor  # [B K] before the layer
    calm: Tensor  # [B] the layer changed next to nothing
    settled: Tensor  # [B] and no review is due

    def same_decisions(self) -> bool:
        return torch.equal(self.earlier_odds > 0, self.state.log_odds > 0)


def advance(
    problem: Problem, state: State, belief: Proposal, cavity: Solved, pace: Pace
) -> tuple[State, Pace]:
    users, wanted, owners = state.candidates, belief.variance(), state.owners()
    pace = pace.after(_pull(state.variance, wanted, cavity, owners))
    known = problem.noise_variance
    noise = belief.noise_variance if known is None else known.repeat_interleave(problem.array.sites)
    return state._replace(
        variance=_damped(state.variance, wanted, owners.spread(pace.share)[:, None, None])[0],
        noise_variance=noise.clamp_min(MIN_NOISE),
        log_odds=state.log_odds.index_copy(0, users, belief.log_odds),
        level=state.level.index_copy(0, users, belief.power.mean(-1, keepdim=True)),
    ), pace


@elementwise
def _damped(now: Tensor, wanted: Tensor, share: Tensor) -> tuple[Tensor]:
    # Damping amplitudes, not powers, lets a silent user's variance fall twice as fast.
    return ((now + 1e-30).sqrt().lerp(wanted.sqrt(), share).square(),)


@torch.no_grad()
def _pull(now: Tensor, wanted: Tensor, cavity: Solved, owners: Owners) -> Tensor:
    """The growth of Σ that the belief asks for, over the users' part of it."""
    taken, asked = (owners.dot(cavity.sensitivity, each) for each in (now, wanted))
    return (asked - taken) / (taken + now[0].numel())


@torch.no_grad()
def change(before: State, after: State, cavity: Solved, problem: Problem) -> Tensor:
    """Of the shares q v, per slot, and of the noise's and the users' chances."""
    step, owners = (after.variance - before.variance).abs_(), after.owners()
    moved = owners.dot(cavity.sensitivity, step) / (step[0].numel() * problem.pilots.shape[-2])
    noise = (after.noise_variance - before.noise_variance).abs() / cavity.posterior.floor
    chances = (after.log_odds.sigmoid() - before.log_odds.sigmoid()).abs()
    return moved + noise.view(len(moved), -1).mean(1) + chances.view(len(moved), -1).amax(1) / 5
