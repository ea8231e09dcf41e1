"""The network's inputs. They have no units, and grow slowly with every size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_amp.ep.cavity import Cavity
from unfolded_amp.ep.population import MEDIAN, STRONG, WEAK, WEAKEST, Population, fit_population
from unfolded_amp.ep.state import Problem, State
from unfolded_amp.numerics.learning import ratio, score
from unfolded_amp.numerics.signals import power

CELL_FEATURES, LINK_FEATURES, SITE_FEATURES = 12, 29, 28
ANCHORS = 4
FILLED = 0.2  # the share of the bins that a user fills, in one hypothesis among the features
TINY = 1e-14


class Evidence(NamedTuple):
    """For the candidates. A link is a user at one site."""

    cells: Tensor  # [K, S, N, CELL_FEATURES]
    links: Tensor  # [K, S, LINK_FEATURES]
    sites: Tensor  # [S, SITE_FEATURES]
    anchors: Tensor  # [K, S, ANCHORS] logs of guesses at a link's power
    reference: Tensor  # [K, S, N] the power that the cell seems to have
    log_ratio: Tensor  # [K] of being one of the population, against silence
    chance: Tensor  # [K] of being active, by the last layer
    prior_odds: Tensor  # the log of the odds that any user is active


def gather_evidence(problem: Problem, state: State, cavity: Cavity, layer: int) -> Evidence:
    users, dtype = state.candidates, problem.dtype
    level, log_odds = state.level[users], state.log_odds[users]
    variance, noise = state.variance[users].to(dtype), state.noise_variance.to(dtype)[:, None]
    gains = None if problem.gains is None else problem.gains[users].to(dtype)
    cell, link = cavity.likelihood, cavity.likelihood.pooled()
    scale = torch.ones_like(level) if gains is None else gains
    population = fit_population(level, log_odds.sigmoid(), scale, link)
    weakest, weak, median, strong = (
        population.atoms[..., place, None] for place in (WEAKEST, WEAK, MEDIAN, STRONG)
    )

    slots = problem.pilots.shape[1]
    heard = power(problem.received).mean((0, 1)).view(*variance.shape[1:], -1).mean(-1).to(dtype)
    heard, fit = heard + TINY, cavity.posterior.fit.to(dtype) + TINY
    error, link_error = cell.standard_error(), link.standard_error()
    reference = (cavity.observed - cavity.resolution).relu() + error
    reference = torch.minimum(reference, 4 * heard) + TINY
    seeming = reference.mean(-1, keepdim=True)
    # Where many users share a misfit, each would otherwise claim all of it.
    rescaled = cell._replace(energy=cell.energy / fit)
    narrow = cell.log_ratio(level / FILLED)
    total = cavity.resolution + variance
    cells = [
        ratio(reference, level),
        ratio(error, level),
        ratio(variance + 0.03 * error, error),
        ratio(cavity.resolution * slots, noise),
        ratio(cavity.observed + 0.05 * total, total),
        ratio(variance + 0.01 * level, level),
        score(cell.standard_score()),
        score(rescaled.standard_score()),
        score(cell.log_ratio(level)),
        score(narrow),
        cavity.share,
        ratio(fit, 1).expand_as(variance),
    ]

    told = float(gains is not None)
    links = [
        score(link.standard_score()),
        score(rescaled.pooled().standard_score()),
        link.standard_score().clamp(-8, 8) / 4,
        score(link.log_ratio(level)),
        score(population.log_ratio),
        score(_sparse_log_ratio(narrow)),
        score(_sparse_log_ratio(cell.log_ratio(median / FILLED))),
        *(ratio(level, each) for each in (link_error, seeming, population.level)),
        *(ratio(level, each) for each in (weakest, weak, median, strong)),
        *(ratio(each, median) for each in (link_error, seeming)),
        ratio(link_error, weakest),
        ratio(level, heard.mean(-1, keepdim=True)),
        ratio(level, level.sum(1, keepdim=True)),
        ratio(variance.mean(-1, keepdim=True) + 0.01 * level, level),
        told * ratio(scale, link_error),
        told * ratio(scale, level),
        told * score(link.log_ratio(scale)),
        link.samples().log() / 4,
        cavity.share.mean(-1, keepdim=True),
        *(each[:, None, None].expand_as(level) for each in (score(log_odds), log_odds.sigmoid())),
        score(2 * state.structure.by_link[users]),
    ]
    guesses = level, seeming, population.level, seeming if gains is None else gains
    senders = state.log_odds.sigmoid().sum()
    return Evidence(
        cells=torch.stack(cells, -1),
        links=torch.cat(links, -1),
        sites=_site_features(problem, state, cavity, population, heard, layer),
        anchors=torch.cat(guesses, -1).log(),
        reference=reference,
        log_ratio=population.log_ratio.sum((1, 2)),
        chance=log_odds.sigmoid(),
        prior_odds=((senders + 0.5) / (len(state.log_odds) - senders + 2)).log(),
    )


def _site_features(
    problem: Problem,
    state: State,
    cavity: Cavity,
    population: Population,
    heard: Tensor,
    layer: int,
) -> Tensor:
    subcarriers, slots, users = problem.pilots.shape
    array, antennas = problem.array, problem.received.shape[-1]
    chance, atoms = state.log_odds.sigmoid(), population.atoms[0, 0]
    senders, noise = chance.sum() + 0.5, state.noise_variance
    solved, fit = cavity.posterior, cavity.posterior.fit.mean(-1)
    sizes = subcarriers / 3, antennas / array.sites / 32, slots / 20, array.sites, users / 300
    facts = [
        *(math.log(size) / 2 for size in sizes),
        *(array.rows > 1, array.polarisations > 1, array.calibrated),
        *(each is not None for each in (problem.gains, problem.noise_variance)),
        2 / (layer + 1),
        math.log(len(state.candidates) / users) / 2,
    ]
    measured = [
        *(ratio(senders, each) for each in (users / 10, slots, 20)),
        ratio((chance * (1 - chance)).sum() + 0.03, senders),
        ratio(atoms[STRONG], atoms[WEAK]),
        *score(3 * state.structure.typical),
        ratio(state.structure.standard_error[0], 0.1),
        ratio(fit + TINY, 1),
        score((fit - 1) * (subcarriers * slots * antennas / array.sites) ** 0.5),
        score(10 * (solved.noise_ratio + TINY).log()),
        ratio(noise, solved.floor),
        noise / solved.floor,
        ratio(noise, heard.mean(-1)) / 2,
        ratio(heard.mean(-1), 1),
        cavity.share.mean(-1).sum(0) / slots,
    ]
    columns = [*heard.new_tensor(facts), *(each.to(heard) for each in measured)]
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def _sparse_log_ratio(by_cell: Tensor) -> Tensor:
    """If each cell is filled independently, with the chance FILLED."""
    filled = softplus(by_cell + math.log(FILLED / (1 - FILLED))) + math.log(1 - FILLED)
    return filled.sum(-1, keepdim=True)
