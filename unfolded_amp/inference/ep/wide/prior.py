"""A small network over each link's angle-delay grid, in place of a channel model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.ep.prior import WIDTH, perceptron
from unfolded_amp.inference.ep.wide import evidence as inputs
from unfolded_amp.inference.ep.wide.evidence import Atoms, Evidence
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.networks.mixing import Alone, AlongBins, pooled
from unfolded_amp.inference.networks.plane import OverPlane, over_bins
from unfolded_amp.inference.occupied import Occupied
from unfolded_amp.numerics.precision import like

ATOM, CELL = 16, 24  # the widths for an atom or a tap, and for a bin
ATOMS_AT_ONCE = 2**17  # whose features stay in the processor's cache
BOLDEST = 3.0  # the greatest weight on what an atom hears
# The log-odds of the weights on four guesses at an atom's variance. Untrained, the first prevails,
# which is sparse Bayesian learning.
UNTRAINED = (-0.7, -4.0, -9.0, -5.0)


class Proposed(NamedTuple):
    variance: Tensor  # what the surrogate should be
    weight: Tensor  # a factor on an atom's mean


class Opinion(NamedTuple):
    even: Proposed  # [K, S, N, 1] which holds for the empty bins
    atoms: Proposed  # [C, D]
    log_error: Tensor  # [K, S, N] a factor on the bin's expected error
    log_odds: Tensor  # [K] of being active
    log_noise: Tensor  # [B S, 2] factors on the maximum-likelihood noise and on the floor


class EmptyBins(nn.Module):
    """From a bin's own features, what the layers over the atoms would have found in it."""

    def __init__(self) -> None:
        super().__init__()
        self.pooled, self.of_atom = Alone(CELL, 2 * ATOM), nn.Linear(CELL, 5)
        for parameter in self.of_atom.parameters():
            nn.init.zeros_(parameter)


class GridPrior(nn.Module):
    """Looks at neighbouring atoms, then along each bin and delay, then at the user, and back.

    Without the weights for `empty` bins, it needs every bin to count as occupied.
    """

    def __init__(self, empty: bool) -> None:
        super().__init__()
        self.embed_site = perceptron(inputs.SITE_FEATURES)
        self.embed_link = nn.Linear(inputs.LINK_FEATURES, WIDTH)
        self.embed_cell, self.brief = Alone(inputs.CELL_FEATURES, CELL), nn.Linear(WIDTH, CELL)
        self.embed_tap = nn.Linear(inputs.TAP_FEATURES, ATOM)
        self.first = OverPlane(inputs.ATOM_FEATURES, ATOM, reach=2)
        self.second = OverPlane(ATOM, ATOM, reach=1)
        self.from_cell, self.to_cell = nn.Linear(CELL, ATOM), nn.Linear(2 * ATOM, CELL)
        self.from_tap, self.to_tap = nn.Linear(ATOM, ATOM), nn.Linear(2 * ATOM, ATOM)
        self.along_bins, self.along_delays = AlongBins(CELL, 2, 1), AlongBins(ATOM, 2, 1)
        self.summarise = perceptron(WIDTH + 2 * (CELL + ATOM))
        self.gather, self.inform = perceptron(2 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.advise_cell, self.advise_tap = nn.Linear(WIDTH, CELL), nn.Linear(WIDTH, ATOM)
        self.last_cell, self.last_tap = AlongBins(CELL, 1, 1), AlongBins(ATOM, 1, 1)
        self.back_from_cell, self.back_from_tap = nn.Linear(CELL, ATOM), nn.Linear(ATOM, ATOM)
        self.survey, self.compare = perceptron(2 * WIDTH), perceptron(WIDTH)
        self.weigh_noise = perceptron(WIDTH)

        self.of_atom, self.of_cell = nn.Linear(ATOM, 5), nn.Linear(CELL, 6)
        self.of_user, self.of_site = nn.Linear(WIDTH, 3), nn.Linear(WIDTH, 2)
        self.votes = nn.Linear(CELL, 1, bias=False)
        for head in (self.of_atom, self.of_cell, self.of_user, self.of_site, self.votes):
            for parameter in head.parameters():
                nn.init.zeros_(parameter)
        self.empty = EmptyBins() if empty else None

    def forward(self, evidence: Evidence, array: AntennaArray) -> Opinion:
        given, own = evidence.odds, self.of_user.weight
        owners, sites = evidence.owners.to(own.device), self.embed_site(like(evidence.sites, own))
        links = (self.embed_link(like(evidence.links, own)) + owners.spread(sites)).relu()
        cells, taps, *atoms = (
            like(x, own) for x in (evidence.cells, evidence.taps, *evidence.atoms)
        )
        step, found = max(ATOMS_AT_ONCE * len(links) // atoms[0].numel(), 1), []
        for some, row, occupied in evidence.occupied.split(step, own.device):
            theirs, by_user = (
                Atoms(*(x[row] for x in atoms)),
                (x[some] for x in (links, cells, taps)),
            )
            found.append(self._each_user(occupied, theirs, evidence.samples, array, *by_user))
        variance, weight, by_bin, users, votes = map(torch.cat, zip(*found, strict=True))
        *by_cell, log_error = like(by_bin, given)[..., None].unbind(-2)
        means = evidence.even.variance, evidence.even.precision
        even = _proposal(evidence.even, means, (0,) * len(by_cell), tuple(by_cell))

        odds = like(evidence.odds, own)
        chance, counts = odds[:, :1].sigmoid(), owners.counts()[:, None]
        active = owners.sum(chance * users) / (owners.sum(chance) + 1)
        others = self.survey(torch.cat([active, owners.sum(users) / counts], -1))
        news, trust = self.of_user(users + self.compare(users + owners.spread(others))).split(
            [1, 2], -1
        )
        log_odds = (trust.sigmoid() * odds.clamp(-12, 12)).sum(-1) + 2 * news[:, 0] + votes
        noise = self.of_site(self.weigh_noise((sites + others[:, None]).flatten(0, 1)))
        proposed = Proposed(*even), Proposed(like(variance, given), like(weight, given))
        return Opinion(*proposed, log_error[..., 0], like(log_odds, given), like(noise, given))

    def _each_user(
        self,
        occupied: Occupied,
        atoms: Atoms,
        samples: int,
        array: AntennaArray,
        links: Tensor,
        cells: Tensor,
        taps: Tensor,
    ) -> tuple[Tensor, ...]:
        cells = self.embed_cell.rectified(cells, self.brief(links)[:, :, None])
        taps = self.embed_tap(taps).relu()
        across = self.from_cell(occupied.picked(cells)), self.from_tap(taps)
        plane = self.first.rectified(atoms.features(samples), occupied, *across)

        by_bin, by_tap = pooled(plane, 1), over_bins(plane, occupied)
        if self.empty:
            guessed = self.empty.pooled.rectified(cells) * occupied.empty[..., None]
            by_bin = occupied.merged(guessed, by_bin)
            by_tap = by_tap + pad(guessed[..., :ATOM].mean(2, keepdim=True), (0, ATOM))
        cells = cells + self.to_cell(by_bin).view_as(cells)
        cells = self.along_bins.rectified(cells, array=array, residual=True)
        taps = self.along_delays.rectified(taps + self.to_tap(by_tap), residual=True)
        links = links + self.summarise(torch.cat([links, pooled(cells, 2), pooled(taps, 2)], -1))
        users = self.gather(pooled(links, 1))
        votes = self.votes(cells.sum((1, 2)))[:, 0] / 16

        links = (links + self.inform(users)[:, None]).relu()
        cells = self.last_cell.rectified(cells, self.advise_cell(links)[:, :, None], array=array)
        taps = self.last_tap.rectified(taps, self.advise_tap(links)[:, :, None])
        across = self.back_from_cell(occupied.picked(cells)), self.back_from_tap(taps)
        by_atom = self.second.rectified(plane, occupied, *across, head=self.of_atom).unbind(-1)
        by_bin = self.of_cell(cells)
        means = atoms.variance.mean(-1, keepdim=True), atoms.precision.mean(-1, keepdim=True)
        proposed = _proposal(atoms, means, by_atom, occupied.picked(by_bin)[:, :-1].split(1, -1))
        if self.empty:
            by_bin = by_bin + pad(self.empty.of_atom(cells), (0, 1))
        return *proposed, by_bin, users, votes


@elementwise
def _proposal(
    atoms: Atoms, means: tuple[Tensor, ...], own: tuple[Any, ...], by_cell: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """An atom's variance and weight, from the network's outputs for it and for its bin."""
    (v, q, heard, _), (mean_v, mean_q) = atoms, means
    *logs, correction = (first + second for first, second in zip(own, by_cell, strict=True))
    step, keep, jump, even = (
        (odds + at_first).sigmoid() for odds, at_first in zip(logs, UNTRAINED, strict=True)
    )
    # Evening a bin out stops at the resolution, or it would set a floor on the error.
    # Less than all of the old variances is passed on, so only the signal can raise them.
    old = (even / (1 / mean_v + q)).lerp(v, keep)
    variance = old + BOLDEST * heard * (step * v + jump / q)
    # The correction is about as large as the noise, so a strong path's estimate stays exact.
    return variance, 1 + correction.tanh() / (1 + v * mean_q)
