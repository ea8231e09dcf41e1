"""The network's inputs. They have no units, and grow slowly with every size."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity, Likelihood
from unfolded_amp.inference.ep.population import (
    MEDIAN,
    STRONG,
    WEAK,
    WEAKEST,
    Population,
    fit_population,
)
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.networks.features import ratio, score
from unfolded_amp.inference.owners import Owners

GROUP_FEATURES, LINK_FEATURES, SITE_FEATURES = 12, 29, 28
ANCHORS = 4
FILLED = 0.2  # the share of the bins that a user fills, in one hypothesis among the features
TINY = 1e-14


class Evidence(NamedTuple):
    """For the candidates. A link is a user at one site."""

    groups: Tensor  # [K, S, N, GROUP_FEATURES]
    links: Tensor  # [K, S, LINK_FEATURES]
    sites: Tensor  # [B S, SITE_FEATURES]
    anchors: Tensor  # [K, S, ANCHORS] logs of guesses at a link's power
    reference: Tensor  # [K, S, N] the power that the group seems to have
    log_ratio: Tensor  # [K] of being one of the population, against silence
    chance: Tensor  # [K] of being active, by the last layer
    prior_odds: Tensor  # [B] the log of the odds that any user is active


class _Sums(NamedTuple):
    """Over a link's groups."""

    reference: Tensor
    variance: Tensor
    share: Tensor
    rescaled: Tensor  # the energy, over the misfit of its group
    own_ratio: Tensor  # the log-likelihood ratio of filling some groups, at the link's own level
    median_ratio: Tensor  # and at that of the median active user


def gather_evidence(
    problem: Problem, state: State, cavity: Cavity, owners: Owners, layer: int
) -> Evidence:
    users, dtype, slots = state.candidates, problem.dtype, problem.pilots.shape[-2]
    level, log_odds = state.level[users], state.log_odds[users]
    gains = None if problem.gains is None else problem.gains[users].to(dtype)
    link, chance = cavity.likelihood.pooled(), log_odds.sigmoid()
    scale = torch.ones_like(level) if gains is None else gains
    population = fit_population(level, chance, scale, link, owners)
    atoms = tuple(population.atoms[..., place, None] for place in (WEAKEST, WEAK, MEDIAN, STRONG))
    heard = problem.heard(cavity.variance.shape[1:]) + TINY
    by_site = heard, cavity.posterior.fit.to(dtype), state.noise_variance.to(dtype)[:, None] / slots

    groups, reference, terms = _group_features(
        level,
        cavity.variance,
        cavity.likelihood,
        (cavity.observed, cavity.resolution, cavity.share),
        (*map(owners.by_link, by_site), atoms[2]),
    )
    sums = _Sums(*terms.sum(2, keepdim=True).unbind(-1))
    links, anchors = _link_features(
        level,
        link,
        sums,
        (*atoms, population.log_ratio, population.level),
        (scale, gains is not None, reference.shape[-1]),
        (
            owners.by_link(heard.mean(-1, keepdim=True)),
            level.sum(1, keepdim=True),
            log_odds[:, None, None],
        ),
        state.structure.by_link[users].split(1, -1),
    )
    active_users = state.log_odds.sigmoid().view(owners.frames, -1).sum(1)
    return Evidence(
        groups=groups,
        links=links[:, :, 0],
        sites=_site_features(problem, state, cavity, owners, population, heard, layer),
        anchors=anchors[:, :, 0],
        reference=reference,
        log_ratio=population.log_ratio.sum((1, 2)),
        chance=chance,
        prior_odds=((active_users + 0.5) / (owners.users - active_users + 2)).log(),
    )


@elementwise
def _group_features(
    level: Tensor,
    variance: Tensor,
    group: Likelihood,
    means: tuple[Tensor, ...],
    context: tuple[Tensor, ...],
) -> tuple[list[Tensor], Tensor, list[Tensor]]:
    """And the power that the group seems to have, and the terms of `_Sums`."""
    (observed, resolution, share), (heard, fit, slot_noise, median) = means, context
    error, total, fit = group.standard_error(), resolution + variance, fit + TINY
    reference = ((observed - resolution).relu() + error).clamp_max(4 * heard) + TINY
    # Where many users share a misfit, each would otherwise claim all of it.
    rescaled = group._replace(energy=group.energy / fit)
    narrow = group.log_ratio(level / FILLED)
    features = [
        ratio(reference, level),
        ratio(error, level),
        ratio(variance + 0.03 * error, error),
        ratio(resolution, slot_noise),
        ratio(observed + 0.05 * total, total),
        ratio(variance + 0.01 * level, level),
        score(group.standard_score()),
        score(rescaled.standard_score()),
        score(group.log_ratio(level)),
        score(narrow),
        share,
        ratio(fit, 1),
    ]
    ratios = _if_sparse(narrow), _if_sparse(group.log_ratio(median / FILLED))
    return features, reference, [reference, variance, share, rescaled.energy, *ratios]


def _if_sparse(log_ratio: Tensor) -> Tensor:
    """The same for a group that is filled with the chance FILLED."""
    odds = log_ratio + math.log(FILLED / (1 - FILLED))
    return odds.relu() + (-odds.abs()).exp().log1p() + math.log(1 - FILLED)


@elementwise
def _link_features(
    level: Tensor,
    link: Likelihood,
    sums: _Sums,
    population: tuple[Tensor, ...],
    facts: tuple[Tensor, float, float],
    context: tuple[Tensor, ...],
    structure: tuple[Tensor, ...],
) -> tuple[list[Tensor], list[Tensor]]:
    """And the anchors."""
    weakest, weak, median, strong, as_active, typical = population
    (scale, told, bins), (heard, of_user, log_odds) = facts, context
    error, seeming = link.standard_error(), sums.reference / bins
    features = [
        score(link.standard_score()),
        score(link._replace(energy=sums.rescaled).standard_score()),
        link.standard_score().clamp(-8, 8) / 4,
        *map(score, (link.log_ratio(level), as_active, sums.own_ratio, sums.median_ratio)),
        *(ratio(level, each) for each in (error, seeming, typical, weakest, weak, median, strong)),
        *(ratio(each, median) for each in (error, seeming)),
        ratio(error, weakest),
        ratio(level, heard),
        ratio(level, of_user),
        ratio(sums.variance / bins + 0.01 * level, level),
        told * ratio(scale, error),
        told * ratio(scale, level),
        told * score(link.log_ratio(scale)),
        link.samples().log() / 4,
        sums.share / bins,
        score(log_odds),
        log_odds.sigmoid(),
        *(score(2 * each) for each in structure),
    ]
    guesses = level, seeming, typical, told * scale + (1 - told) * seeming
    return features, [each.log() for each in guesses]


def _site_features(
    problem: Problem,
    state: State,
    cavity: Cavity,
    owners: Owners,
    population: Population,
    heard: Tensor,
    layer: int,
) -> Tensor:
    subcarriers, slots, users = problem.pilots.shape[-3:]
    array, antennas = problem.array, problem.received.shape[-1]
    chance, solved = state.log_odds.sigmoid().view(owners.frames, -1), cavity.posterior
    counts, structure = owners.counts(), state.structure
    atoms = population.atoms[counts.cumsum(0) - counts, :1]  # of each frame's first link
    sizes = subcarriers / 3, antennas / array.sites / 32, slots / 20, array.sites, users / 300
    facts = [
        *(math.log(size) / 2 for size in sizes),
        *(array.rows > 1, array.polarisations > 1, array.calibrated),
        *(each is not None for each in (problem.gains, problem.noise_variance)),
        2 / (layer + 1),
    ]
    by_site = solved.fit.mean(-1), solved.noise_ratio, solved.floor, state.noise_variance
    crowd = counts, chance.sum(1) + 0.5, (chance * (1 - chance)).sum(1)
    (measured,) = _measured(
        (heard.mean(-1).view(-1, array.sites), owners.sum(cavity.share.mean(-1))),
        (*(each[:, None] for each in crowd), atoms[..., STRONG], atoms[..., WEAK]),
        (*structure.typical.split(1, 1), structure.standard_error[:, :1]),
        tuple(each.view(-1, array.sites) for each in by_site),
        (users, slots, subcarriers * slots * antennas / array.sites),
    )
    return torch.cat([heard.new_tensor(facts).expand(len(heard), -1), measured.flatten(0, 1)], -1)


@elementwise
def _measured(
    by_site: tuple[Tensor, ...],
    crowd: tuple[Tensor, ...],
    structure: tuple[Tensor, ...],
    solved: tuple[Tensor, ...],
    sizes: tuple[Any, ...],
) -> tuple[list[Tensor]]:
    (heard, taken), (candidates, active_users, doubt, strong, weak) = by_site, crowd
    (fit, noise_ratio, floor, noise), (users, slots, entries) = solved, sizes
    features = [
        (candidates / users).log() / 2,
        *(ratio(active_users, each) for each in (users / 10, slots, 20)),
        ratio(doubt + 0.03, active_users),
        ratio(strong, weak),
        *(score(3 * each) for each in structure[:2]),
        ratio(structure[2], 0.1),
        ratio(fit + TINY, 1),
        score((fit - 1) * entries.sqrt()),
        score(10 * (noise_ratio + TINY).log()),
        ratio(noise, floor),
        noise / floor,
        ratio(noise, heard) / 2,
        ratio(heard, 1),
        taken / slots,
    ]
    return (features,)
