"""A small network over cells, links and users, in place of a model of the channel."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.ep.evidence import ANCHORS, CELL_FEATURES, LINK_FEATURES, SITE_FEATURES, Evidence
from unfolded_amp.numerics.learning import AlongBins
from unfolded_amp.numerics.precision import like

WIDTH = 48  # for a link, a user or a site


class Opinion(NamedTuple):
    """The network's prior for each cell, a spike and a slab, and its corrections to Bayes' rule."""

    log_odds: Tensor  # [K] of being active; the next four hold if so
    log_slab: Tensor  # [K, S, N] its variance
    filled: Tensor  # [K, S, N] the log-odds of the slab
    log_power: Tensor  # [K, S, N] a factor on the cell's expected power
    log_error: Tensor  # [K, S] a factor on the link's expected error
    log_noise: Tensor  # [S, 2] factors on the likeliest noise and on the floor


class Alone(nn.Linear):
    """The same where a site is one cell."""

    def __init__(self, width: int, *_: int) -> None:
        super().__init__(width, width)

    def forward(self, cells: Tensor, array: AntennaArray | None = None) -> Tensor:
        return super().forward(cells)


def perceptron(inputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH))


class LearnedPrior(nn.Module):
    """Looks at neighbouring cells, then at the whole user, then at the other users, and back."""

    def __init__(self, mixing: type[AlongBins] | type[Alone], width: int) -> None:
        super().__init__()
        self.embed_site, self.embed_link = (
            perceptron(SITE_FEATURES),
            nn.Linear(LINK_FEATURES, WIDTH),
        )
        self.embed_cell, self.brief = nn.Linear(CELL_FEATURES, width), nn.Linear(WIDTH, width)
        self.near, self.far, self.last = (mixing(width, n, n) for n in (1, 2, 1))
        self.summarise, self.gather = perceptron(2 * width + WIDTH), perceptron(2 * WIDTH)
        self.survey, self.compare = perceptron(2 * WIDTH), perceptron(WIDTH)
        self.inform, self.advise = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, width)
        self.weigh_noise = perceptron(2 * WIDTH)

        self.of_user, self.of_link = nn.Linear(WIDTH, 2), nn.Linear(WIDTH, ANCHORS + 4)
        self.of_cell, self.of_site = nn.Linear(width, 4), nn.Linear(WIDTH, 2)
        self.link_votes, self.cell_votes = (nn.Linear(n, 1, bias=False) for n in (WIDTH, width))
        # Untrained, it is empirical Bayes on the users' powers.
        heads = self.of_user, self.of_link, self.of_cell, self.of_site
        for head in (*heads, self.link_votes, self.cell_votes):
            for parameter in head.parameters():
                nn.init.zeros_(parameter)

    def forward(self, evidence: Evidence, array: AntennaArray) -> Opinion:
        given = evidence.cells
        evidence = Evidence(*(like(each, self.of_user.weight) for each in evidence))
        sites = self.embed_site(evidence.sites)
        links = (self.embed_link(evidence.links) + sites).relu()
        cells = (self.embed_cell(evidence.cells) + self.brief(links)[:, :, None]).relu()
        cells = cells + self.near(cells, array).relu()
        cells = cells + self.far(cells, array).relu()

        mean = cells.mean(2)
        links = links + self.summarise(torch.cat([links, mean, cells.amax(2)], -1))
        users = self.gather(torch.cat([links.mean(1), links.amax(1)], -1))
        senders = evidence.chance @ users / (evidence.chance.sum() + 1)
        others = self.survey(torch.cat([senders, users.mean(0)]))
        users = users + self.compare(users + others)

        # Log-likelihood ratios add up over the cells and the sites.
        votes = self.link_votes(links) + self.cell_votes(mean) * cells.shape[2] / 16
        own, trust = self.of_user(users).unbind(-1)
        log_odds = evidence.prior_odds + trust.sigmoid() * evidence.log_ratio.clamp(-16, 16)
        log_odds = log_odds + 2 * own + votes.sum((1, 2))

        noise = self.of_site(self.weigh_noise(torch.cat([links.mean(0), sites + others], -1)))
        links = (links + self.inform(users)[:, None]).relu()
        blend, factor, log_power, log_error, filled = self.of_link(links).split(
            [ANCHORS, 1, 1, 1, 1], -1
        )
        log_level = (blend.softmax(-1) * evidence.anchors).sum(-1, keepdim=True) + factor
        cells = (self.last(cells, array) + self.advise(links)[:, :, None]).relu()
        by_cell = self.of_cell(cells).unbind(-1)
        opinion = Opinion(
            log_odds=log_odds,
            log_slab=log_level.lerp(evidence.reference.log(), by_cell[0].sigmoid()) + by_cell[1],
            filled=filled + 2 * by_cell[2],
            log_power=(log_power + by_cell[3]) / 2,
            log_error=log_error[..., 0],
            log_noise=noise,
        )
        return Opinion(*(like(each, given) for each in opinion))
