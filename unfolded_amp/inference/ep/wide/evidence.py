"""The wideband network's inputs. They have no units, and grow slowly with every size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Cavity, Likelihood
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.evidence import TINY
from unfolded_amp.inference.ep.population import MEDIAN, WEAK, fit_population
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.ep.wide.cavity import GridCavity
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.networks.features import ratio, score
from unfolded_amp.inference.occupied import Occupied
from unfolded_amp.inference.owners import Owners

ATOM_FEATURES, CELL_FEATURES, TAP_FEATURES, LINK_FEATURES, SITE_FEATURES = 8, 11, 5, 17, 25
FAINT = 1e-5  # of a bin's resolution: the least variance that counts


class Atoms(NamedTuple):
    """Each is [C, D] for the occupied bins, or [K, S, N, 1] for all bins' mean atoms.

    They are pooled over the bands.
    """

    variance: Tensor  # v
    precision: Tensor  # q
    heard: Tensor  # |u|²/q: 1 on average if Σ is right, and where v has the greatest likelihood
    snr: Tensor  # the same with the atom's own prior left out

    def features(self, samples: int) -> Tensor:
        """They are many, so they are formed for a few users at a time."""
        means = self.variance.mean(-1, keepdim=True), self.precision.mean(-1, keepdim=True)
        return _atom_features(self, means, samples**0.5)[0]


@elementwise
def _atom_features(atoms: Atoms, means: tuple[Tensor, ...], root: float) -> tuple[list[Tensor]]:
    v, q, heard, snr = atoms
    features = [
        score((heard - 1) * root),
        (heard + 0.03).log() / 2,
        heard.clamp_max(8) / 2 - 0.5,
        snr.log1p() / 2,
        (v * q + 1e-3).log() / 2 + 2,
        2 * (v * q),
        (v / means[0] + 0.01).log() / 2,
        (q / means[1]).log() / 2,
    ]
    return (features,)


class Bins(NamedTuple):
    """Each is [K, S, N], and a sum over the delays."""

    power: Tensor  # v
    precision: Tensor  # q
    taken: Tensor  # the dimensions that v takes up
    filled: Tensor  # and those that it would fill
    observed: Tensor  # |u|²
    gain: Tensor  # what v adds to the log-likelihood


class Evidence(NamedTuple):
    """For the candidates. A tap is a link's delay, over all its bins."""

    owners: Owners
    occupied: Occupied
    even: Atoms  # which hold for the empty bins
    atoms: Atoms
    bins: Bins
    cells: Tensor  # [K, S, N, CELL_FEATURES]
    taps: Tensor  # [K, S, D, TAP_FEATURES]
    links: Tensor  # [K, S, LINK_FEATURES]
    sites: Tensor  # [B, S, SITE_FEATURES]
    odds: Tensor  # [K, 2] the log-odds by the last layer, and by EP
    samples: int  # of each atom


def gather_evidence(
    problem: Problem, delays: Delays, state: State, cavity: GridCavity, layer: int
) -> Evidence:
    assert state.opening_odds is not None
    owners = state.owners()
    users, dtype, occupied, size = state.candidates, problem.dtype, cavity.occupied, delays.size
    even, even_terms = _atoms(cavity.even, lambda each: each[..., None], size)
    atoms, terms = _atoms(cavity.atoms, lambda each: each[:, 0], size)
    sums = occupied.merged(
        size * torch.cat(even_terms, -1), torch.stack([each.sum(-1) for each in terms], -1)
    ).unbind(-1)
    by_bin, link = Bins(*sums[:6]), Likelihood(*sums[6:]).pooled()
    powers, sharpness, taken, filled = by_bin.power, by_bin.precision / size, *by_bin[2:4]
    odds = torch.stack([state.log_odds[users], state.opening_odds[users]], -1)
    chance = odds[:, 0].sigmoid()

    bands, _, _, bins, columns = cavity.posterior.correlation.shape
    by_site = (
        problem.heard(powers.shape[1:]) + TINY,
        cavity.posterior.fit + TINY,
        state.noise_variance[:, None],
    )
    width, (signal, fit, noise) = delays.width(), (owners.by_link(x.to(dtype)) for x in by_site)
    level, excess = powers.mean(-1, keepdim=True), by_bin.observed / by_bin.precision - 1
    loudest = occupied.merged(cavity.loudest, atoms.snr.amax(-1))
    cells = [
        ratio(powers, level),
        ratio(powers, signal),
        ratio(powers * sharpness, 1),
        ratio(taken, 1),
        ratio(taken, width),
        ratio(filled + TINY, taken),
        ratio(loudest + 0.1, math.log(width) + 1),
        score(excess * (len(delays.indices) * columns) ** 0.5),
        ratio(sharpness * noise, width * problem.pilots.shape[-2]),
        ratio(_over_mean(sharpness), 1),
        ratio(fit, 1).expand_as(powers),
    ]

    profile, by_tap, claimed = (occupied.by_delay(even_terms[i], terms[i]) for i in (0, 2, 3))
    profile, weight = _over_mean(profile), (taken / (1 + taken))[..., None]
    surplus = occupied.by_delay(
        weight * (even.heard - 1), occupied.picked(weight) * (atoms.heard - 1)
    )
    common = (
        owners.sum(chance[:, None, None] * profile) / (owners.sum(chance) + TINY)[:, None, None]
    )
    taps = [
        ratio(profile + 0.01, 1),
        owners.spread(ratio(common + 0.01, 1)).expand_as(profile),
        ratio(by_tap + 0.01, 1),
        ratio(claimed + TINY, by_tap),
        score(surplus / (weight.square().sum(2) + TINY).sqrt()),
    ]

    gains = None if problem.gains is None else problem.gains[users].to(dtype)
    scale, told = (torch.ones_like(level), 0.0) if gains is None else (gains, 1.0)
    if_sent = state.level[users] * size
    typical = fit_population(if_sent, chance, scale, link, owners).atoms
    error = width / sharpness.mean(-1, keepdim=True) / (len(delays.indices) * bins * columns) ** 0.5
    links = [
        *(ratio(if_sent, typical[..., each, None]) for each in (WEAK, MEDIAN)),
        ratio(error, typical[..., MEDIAN, None]),
        *(ratio(if_sent, each) for each in (error, level, if_sent.sum(1, keepdim=True))),
        ratio(level, signal.mean(-1, keepdim=True)),
        told * ratio(scale, if_sent),
        told * ratio(scale, error),
        ratio(taken.sum(-1, keepdim=True), 1),
        ratio(filled.sum(-1, keepdim=True) + TINY, taken.sum(-1, keepdim=True)),
        score(by_bin.gain.sum(-1, keepdim=True) * bands * columns),
        score(link.standard_score()),
        ratio(loudest.amax(-1, keepdim=True) + 0.1, math.log(bins * width) + 1),
        *(each[:, None, None].expand_as(level) for each in (*score(odds).T, chance)),
    ]
    return Evidence(
        owners=owners,
        occupied=occupied,
        even=even,
        atoms=atoms,
        bins=by_bin,
        cells=torch.stack(cells, -1),
        taps=torch.stack(taps, -1),
        links=torch.cat(links, -1),
        sites=_site_features(problem, delays, state, cavity, owners, taken, layer),
        odds=odds,
        samples=bands * columns,
    )


def _atoms(
    cavity: Cavity, shaped: Callable[[Tensor], Tensor], size: int
) -> tuple[Atoms, tuple[Tensor, ...]]:
    """And the terms of `Bins`, then those of their `Likelihood`."""
    given = cavity.variance, cavity.resolution, cavity.observed, *cavity.likelihood
    surrogate, resolution, observed, *likelihood = map(shaped, given)
    q, heard, snr = _heard(surrogate, resolution, observed, Likelihood(*likelihood))
    v, *shares = _shares(surrogate, q, heard, snr, size * q.mean(-1, keepdim=True))
    return Atoms(v, q, heard, snr), (v, q, *shares, *likelihood)


@elementwise
def _heard(
    variance: Tensor, resolution: Tensor, observed: Tensor, atom: Likelihood
) -> tuple[Tensor, ...]:
    """The last three fields of `Atoms`."""
    q = 1 / (resolution + variance)
    return q, observed * q, atom.snr()


@elementwise
def _shares(
    variance: Tensor, q: Tensor, heard: Tensor, snr: Tensor, sharpness: Tensor
) -> tuple[Tensor, ...]:
    """v, and the terms of the last four fields of `Bins`."""
    v = variance + FAINT / sharpness
    share = v * q
    return v, share, share * heard, heard * q, snr * share + (-share.clamp_max(1 - 1e-6)).log1p()


def _site_features(
    problem: Problem,
    delays: Delays,
    state: State,
    cavity: GridCavity,
    owners: Owners,
    taken: Tensor,
    layer: int,
) -> Tensor:
    (slots, users), solved, structure = problem.pilots.shape[-2:], cavity.posterior, state.structure
    bands, _, sites, bins, columns = solved.correlation.shape
    by_site = solved.fit.mean(-1), solved.noise_ratio, solved.floor, state.noise_variance
    fit, noise_ratio, floor, noise = (each.view(-1, sites) for each in by_site)
    width, chance = delays.width(), state.log_odds.sigmoid().view(owners.frames, -1)
    active, doubt = chance.sum(1, keepdim=True) + 0.5, (chance * (1 - chance)).sum(1, keepdim=True)
    sizes = width / 10, bands, slots / 6, bins / 16, columns, delays.size / width / 3
    facts = [
        *(math.log(size) / 2 for size in sizes),
        *(problem.array.rows > 1, sites > 1, problem.noise_variance is not None),
        2 / (layer + 1),
    ]
    measured = [
        (owners.counts()[:, None].to(taken) / users).log() / 3,
        *(ratio(active, each) for each in (users / 10, slots, slots * width)),
        ratio(doubt + 0.03, active),
        *score(2 * structure.typical).split(1, 1),
        ratio(structure.standard_error[:, :1] + 1e-3, 0.1),
        ratio(fit + TINY, 1),
        score((fit - 1) * (len(delays.indices) * slots * bins * columns) ** 0.5),
        score(10 * (noise_ratio + TINY).log()),
        ratio(noise, floor),
        noise / floor,
        ratio(noise, 1) / 2,
        2 * owners.sum(taken.mean(-1)) / (slots * width),
    ]
    entries = [*taken.new_tensor(facts), *(each.to(taken) for each in measured)]
    return torch.stack(torch.broadcast_tensors(*entries), -1)


def _over_mean(values: Tensor) -> Tensor:
    return values / values.mean(-1, keepdim=True)
