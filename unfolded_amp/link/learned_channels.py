"""EP's Gaussian step and learned prior, with the symbols' means as further pilots.

Those means were decided from the same signal. The terms that allow for it are those of BiG-AMP
(Parker, Schniter and Cevher, 2014). The detector then sees each slot through channels that were
estimated without that slot, so that a symbol does not confirm itself.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.inference.cavity import Cavity, leave_out
from unfolded_amp.inference.ep.layer import EpLayer
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.ep.structure import measure_structure
from unfolded_amp.inference.gaussian import Posterior, Problem
from unfolded_amp.inference.products import quadratic_forms, whitened_pilots
from unfolded_amp.inference.shortlist import activity_statistic
from unfolded_amp.link.given_channels import LOUD, QUIETEST, GivenChannels, on_grid, view_of
from unfolded_amp.link.loop import View, Words
from unfolded_amp.numerics.signals import power

DAMPING = 0.3
LAYER = 6  # the index at which the prior is asked
FLOOR = 0.03  # of a user's mean power: the least that each bin starts with
RECALL, KEEP = 3.0, 1.0  # `activity_statistic`s; the first is beyond ln K
LACKING = 0.7  # the share of its pilot's expected amplitude without which a candidate leaves
MOST_NEW = 6  # in one round
SURE = 12.0  # the log-odds of a user whose packet has come
SWOLLEN = 1.2  # the channels' power, where the signal's is 1
NULL = 1e6  # the noise of a channel use that holds nothing


class Solved(NamedTuple):
    """With Σ = D + X V Xᴴ on each subcarrier and group, for the pilots and symbols X."""

    correlation: Tensor  # [P, C, M] the channel over its variance
    sensitivity: Tensor  # [P, C, groups] xᴴ Σ⁻¹ x
    whitened: Tensor  # [P, T, M] w = Σ⁻¹ y
    precision: Tensor  # [P, T, groups] the diagonal λ of Σ⁻¹
    of_pilots: Tensor  # [P, groups, G, G] its block for the pilots' slots
    left: Tensor  # [P, T, M] what channels that were estimated without each slot leave of it
    noise: Tensor  # [P, T, M] in that, beside the symbols' own doubt
    usual: Tensor  # [P, 1, M] the data's median of that
    matched: Tensor  # [P, T, C] through those channels


class LearnedChannels(NamedTuple):
    problem: Problem  # whose signal goes on through the data
    centred: Tensor  # [P, 1, 1] whether a subcarrier has lost its mean, with a DC offset
    prior: EpLayer
    unknown: Callable[[Tensor], Words]
    state: State
    excess: Tensor  # [groups] the noise that missed users add to the data
    levels: Tensor  # [P, T, 1] what a tone or a burst adds
    # From the last round:
    channel: Tensor  # [P, C, M]
    error: Tensor  # [P, C, groups] its variance
    left: Tensor  # [P, T - G, M] the data, less the symbols' means through `channel`, plus those
    noise: Tensor  # of the detector
    kept: Tensor  # [C] the candidates that do not seem silent
    newcomers: tuple[Tensor, Tensor] | None = None  # their indices and variances
    calm: int = 0  # rounds in which all that were kept had been delivered
    onsager: bool = True

    @classmethod
    def following(
        cls,
        given: GivenChannels,
        problem: Problem,
        centred: Tensor,
        prior: EpLayer,
        unknown: Callable[[Tensor], Words],
        words: Words,
    ) -> Self:
        (_, slots, users), sites = problem.pilots.shape, problem.array.sites
        noise = given.noise.median(0).values[0]
        floor = 0.3 * noise.view(sites, -1).quantile(0.1, 1).clamp_min(QUIETEST)
        variance = power(given.channel).mean(0)
        variance = variance * (1 + noise / (variance.sum(0) + noise))
        variance = variance.unflatten(1, (sites, -1)) + QUIETEST
        flat = variance.mean(2, keepdim=True)

        pilot_phase = problem._replace(received=problem.received[:, :slots])
        everyone = flat.new_zeros(users, sites, 1).index_copy(0, words.users, flat).float()
        cavity = leave_out(pilot_phase.solve(everyone, floor), everyone, torch.float32)
        structure = measure_structure(cavity, slots)
        fine = problem.array.calibrated and not structure.ruled_out()
        variance = variance + FLOOR * flat if fine else flat
        odds = torch.full((users,), -8.0).index_fill(0, words.users, 3.0).float()
        state = State(variance, floor, odds, everyone + QUIETEST, words.users, structure)

        groups = variance.shape[1:].numel()
        error = (variance.flatten(1) / 2 - _by_group(power(given.channel), groups)).relu()
        by_use = given.noise / given.weights[..., None].clamp_min(1e-3)
        misfit = pilot_phase.received - _turned(problem, words) @ given.channel
        by_row = torch.cat([power(misfit), by_use], 1).mean(2, keepdim=True)
        levels = (by_row - LOUD * noise.mean()).relu()
        own = 0.1 * _by_group(noise, groups), levels, given.channel, error, given.data, by_use
        return cls(problem, centred, prior, unknown, state, *own, words.users >= 0)

    def explains(self, words: Words) -> bool:
        """Newcomers get one hearing, since a slight misfit can point to new ones without end."""
        waiting = self.newcomers is None or len(self.newcomers[0]) > 0
        quiet = self.excess.mean() < self.state.noise_variance.mean()
        return self.calm > 1 + waiting and bool(quiet)

    def sent(self, words: Words) -> Tensor:
        """[P, T, C], after the front end."""
        sent = torch.cat([_turned(self.problem, words), on_grid(words.mean, len(self.left))], 1)
        return sent - sent.mean(1, keepdim=True) * self.centred

    def observe(self, words: Words) -> tuple[Self, Words, View]:
        slots, symbols = self.problem.pilots.shape[1], on_grid(words.mean, len(self.left))
        gradient = (self.left - symbols @ self.channel) / self.noise
        now, words = self._revised(words)
        if not len(words.users):
            return now._replace(calm=3, kept=words.delivered), words, View(*[gradient] * 3)
        sent, doubt = now.sent(words), on_grid(words.variance, len(self.left))
        for _ in range(1 if self.newcomers else 2):
            variance, solved = now.state.variance.flatten(1), now._solve(sent, doubt, gradient)
            by_bin = variance.repeat_interleave(self.left.shape[-1] // variance.shape[1], 1)
            # The Onsager terms take the channels to differ. With parallel ones they run away.
            if now.onsager and power(solved.correlation * by_bin).mean((0, 2)).sum() > SWOLLEN:
                now = now._replace(onsager=False)
                solved = now._solve(sent, doubt, gradient)
            now = now._learn(solved, words)

        channel = solved.correlation * by_bin
        weights = (solved.usual / solved.noise).mean(2)
        view = view_of(channel, solved.usual, solved.matched[:, slots:], weights[:, slots:])
        # Symbols can fit any signal. But then the channel that they give does not fit the pilot.
        pilots = sent[:, :slots] * weights[:, :slots, None]
        expected = (
            (pilots * sent[:, :slots].conj()).sum(1) * view.gram.diagonal(0, 1, 2)
        ).real.sum(0)
        lacking = -(pilots.conj() * solved.matched[:, :slots]).real.sum((0, 1))
        kept = now.kept & (lacking < LACKING * expected)
        return (
            now._replace(
                channel=channel,
                error=variance * (1 - variance * solved.sensitivity).relu(),
                left=solved.left[:, slots:] + on_grid(words.mean, len(sent)) @ channel,
                noise=solved.usual / weights[:, slots:, None],
                kept=kept,
                calm=self.calm + 1 if words.delivered[kept].all() else 0,
            ),
            words,
            view,
        )

    def _revised(self, words: Words) -> tuple[Self, Words]:
        """Without the candidates that the last round found silent, and with its newcomers."""
        if self.newcomers is None:
            return self, words
        (users, variance), kept = self.newcomers, self.kept | words.delivered
        odds = self.state.log_odds.index_fill(0, words.users[~kept], -8).index_fill(0, users, 0)
        words = words.of(kept).joined(self.unknown(users))
        state = self.state._replace(
            variance=torch.cat([self.state.variance[kept], variance]),
            log_odds=odds,
            candidates=words.users,
        )
        error = variance.flatten(1).expand(len(self.error), -1, -1)
        return self._replace(
            state=state,
            channel=pad(self.channel[:, kept], (0, 0, 0, len(users))),
            error=torch.cat([self.error[:, kept], error], 1),
        ), words

    def _solve(self, sent: Tensor, doubt: Tensor, gradient: Tensor) -> Solved:
        received, slots = self.problem.received, self.problem.pilots.shape[1]
        variance, groups = self.state.variance.flatten(1), len(self.excess)
        spread = doubt @ power(self.channel)
        # A symbol's mean has taken up part of its slot's noise, and leans towards its channel.
        restored = torch.cat([0 * received[:, :slots], self.onsager * spread * gradient], 1)
        pull = self.onsager * -self.channel * (doubt.mT @ (self.noise + spread).reciprocal())

        floor = self.state.noise_variance.repeat_interleave(groups // self.problem.array.sites)
        noise = floor + self.levels + NULL * ~received.any(2, keepdim=True)
        unsure = _by_group(spread, groups)
        noise[:, slots:] += self.excess + unsure + doubt @ self.error
        parts = sent, received + restored, noise, pull, restored, pad(unsure, (0, 0, slots, 0))
        found = map(partial(_solve, variance, floor, slots), *parts)
        return Solved(*map(torch.stack, zip(*found, strict=True)))

    def _learn(self, solved: Solved, words: Words) -> Self:
        problem, state, slots = self.problem, self.state, self.problem.pilots.shape[1]
        shape, groups = state.variance.shape[1:], len(self.excess)
        heard, expected = _by_group(power(solved.whitened), groups), solved.precision
        fit = _by_group((problem.received.conj() * solved.whitened).real.mean((0, 1)), groups)
        heard_by_site, by_site = (
            each.mean(0).unflatten(1, shape).mean(2) for each in (heard, expected)
        )
        sums = fit.view(shape), heard_by_site.sum(0) / by_site.sum(0), 1 / by_site.mean(0)

        def cavity(u: Tensor, q: Tensor, variance: Tensor) -> Cavity:
            posterior = Posterior(u.unflatten(2, (*shape, -1)), q.unflatten(2, shape), *sums)
            return leave_out(posterior, variance.float(), torch.float32)

        own = cavity(*solved[:2], state.variance)
        level = state.variance.mean(2, keepdim=True) / _chance(state.log_odds[words.users], 0.1)
        state = state._replace(level=state.level.index_copy(0, words.users, level.float()))
        sizes = problem._replace(pilots=problem.pilots[:, :1].expand(-1, heard.shape[1], -1))
        belief = self.prior(sizes, state._replace(variance=own.variance), own, LAYER)
        odds = belief.log_odds.where(~words.delivered, SURE)
        wanted = (belief.power * _chance(odds, 0.05)).double()

        # The likelihood's fixed-point steps: the pilots give the noise, and the data any excess.
        step = heard_by_site[:slots].sum(0) / by_site[:slots].sum(0)
        noise = (state.noise_variance * step.clamp(0.3, 3)).clamp_min(QUIETEST)
        step = (heard[:, slots:].sum((0, 1)) / expected[:, slots:].sum((0, 1))).clamp(0.3, 3)
        excess = (state.noise_variance[:, None] + self.excess.view(shape)) * step.view(shape)
        usual = 1 / expected.mean(2, keepdim=True)
        levels = self.levels + (heard.mean(2, keepdim=True) * usual - 1) * usual

        pilots, silent = problem.pilots, state.variance.new_zeros(len(state.log_odds), *shape)
        u = pilots.mH @ solved.whitened[:, :slots]
        others = cavity(u, quadratic_forms(pilots, solved.of_pilots), silent)
        # Against the usual silent user, since so many samples would show any slight misfit.
        usual_snr = others.likelihood.snr().median(0).values.clamp_min(1)
        likelihood = others.likelihood._replace(energy=others.likelihood.energy / usual_snr)
        statistic = activity_statistic(likelihood).index_fill(0, words.users, -math.inf)
        best, users = statistic.topk(min(MOST_NEW, len(statistic)))
        users = users[best > RECALL + math.log(len(statistic))]
        seen = (others.observed - others.resolution)[users].relu().double() + QUIETEST
        return self._replace(
            state=state._replace(
                variance=wanted.sqrt().lerp(state.variance.sqrt(), DAMPING).square() + 1e-14,
                noise_variance=noise,
                log_odds=state.log_odds.index_copy(0, words.users, odds),
            ),
            excess=(excess - noise[:, None]).relu().flatten(),
            levels=levels * (levels > (LOUD - 1) * (usual - self.levels)) * (usual < NULL / 2),
            newcomers=(users, seen / 2 + FLOOR * seen.mean(2, keepdim=True)),
            kept=(activity_statistic(own.likelihood) > KEEP) & (odds > -SURE / 3),
        )


def _solve(
    variance: Tensor,
    floor: Tensor,
    slots: int,
    sent: Tensor,
    received: Tensor,
    noise: Tensor,
    pull: Tensor,
    restored: Tensor,
    unsure: Tensor,
) -> Solved:
    """One subcarrier. `pull` is added to the gradient of each channel's log-prior."""
    groups = noise.shape[1]

    def by_bin(values: Tensor) -> Tensor:
        return values.repeat_interleave(received.shape[1] // groups, -1)

    white = whitened_pilots(sent, variance, noise)  # Σ⁻¹ X [groups, T, C]
    shares, prior = (white * sent.conj()).real, by_bin(variance)
    centred = (received - sent @ (prior * pull)).unflatten(1, (groups, -1)).transpose(0, 1)
    u = pull + (white.mH @ centred).transpose(0, 1).flatten(1)
    whitened = (received - sent @ (prior * u)) / by_bin(noise)
    precision = (1 - (shares @ variance.T[..., None])[..., 0].T).clamp_min(1e-12) / noise
    explained = (white[:, :slots] * variance.T[:, None]) @ sent[:slots].mH
    of_pilots = (torch.eye(slots) - explained) / noise[:slots].T[:, None]

    misfit, beside = whitened / by_bin(precision), by_bin((1 / precision - unsure).maximum(floor))
    left, usual = misfit - restored, beside[slots:].median(0, keepdim=True).values
    # Without its slot, a channel is less by its variance times Σ⁻¹x times the misfit.
    own = (misfit.conj() * left / usual).unflatten(1, (groups, -1)).sum(2)
    echo = torch.einsum("gtc,tg->tc", white * variance.T[:, None], own)
    matched = left / usual @ (prior * u).mH - echo
    return Solved(
        u,
        shares.sum(1).T.clamp_min(1e-12),
        whitened,
        precision,
        of_pilots,
        left,
        beside,
        usual,
        matched,
    )


def _turned(problem: Problem, words: Words) -> Tensor:
    """The candidates' pilots, as their frequency offsets leave them."""
    return problem.pilots[..., words.users] * words.rotation[:, : problem.pilots.shape[1]].T


def _by_group(values: Tensor, groups: int) -> Tensor:
    return values.unflatten(-1, (groups, -1)).mean(-1)


def _chance(log_odds: Tensor, least: float) -> Tensor:
    return log_odds.sigmoid().clamp_min(least)[:, None, None]
