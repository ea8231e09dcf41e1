"""A small network over groups, links and users, in place of a model of the channel.

The names of its weights, which checkpoints hold, say `cell` for a group.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_amp.core.array import AntennaArray
from unfolded_amp.inference.ep.evidence import (
    ANCHORS,
    GROUP_FEATURES,
    LINK_FEATURES,
    SITE_FEATURES,
    Evidence,
)
from unfolded_amp.inference.networks.elementwise import elementwise
from unfolded_amp.inference.networks.mixing import Alone, AlongBins, pooled
from unfolded_amp.inference.owners import Owners
from unfolded_amp.numerics.precision import like

WIDTH = 48  # for a link, a user or a site


class Opinion(NamedTuple):
    """The network's spike and slab for each group, and its corrections to Bayes' rule."""

    log_odds: Tensor  # [K] of being active; the next four hold if so
    log_slab: Tensor  # [K, S, N] its variance
    filled: Tensor  # [K, S, N] the log-odds of the slab
    log_power: Tensor  # [K, S, N] a factor on the group's expected power
    log_error: Tensor  # [K, S] a factor on the link's expected error
    log_noise: Tensor  # [B S, 2] factors on the maximum-likelihood noise and on the floor


def perceptron(inputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH))


class LearnedPrior(nn.Module):
    """Looks at neighbouring groups, then at the whole user, then at the other users, and back."""

    def __init__(self, width: int, by_bin: bool) -> None:
        super().__init__()
        self.embed_site, self.embed_link = (
            perceptron(SITE_FEATURES),
            nn.Linear(LINK_FEATURES, WIDTH),
        )
        self.embed_cell, self.brief = Alone(GROUP_FEATURES, width), nn.Linear(WIDTH, width)
        self.near, self.far, self.last = (
            AlongBins(width, n, n) if by_bin else Alone(width, width) for n in (1, 2, 1)
        )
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

    def forward(self, evidence: Evidence, array: AntennaArray, owners: Owners) -> Opinion:
        given, owners = evidence.groups, owners.to(self.of_user.weight.device)
        evidence = Evidence(*(like(each, self.of_user.weight) for each in evidence))
        sites = self.embed_site(evidence.sites).unflatten(0, (owners.frames, -1))
        links = (self.embed_link(evidence.links) + owners.spread(sites)).relu()
        groups = self.embed_cell.rectified(evidence.groups, self.brief(links)[:, :, None])
        groups = self.near.rectified(groups, array=array, residual=True)
        groups = self.far.rectified(groups, array=array, residual=True)

        summary = pooled(groups, 2)
        mean = summary[..., : groups.shape[-1]]
        links = links + self.summarise(torch.cat([links, summary], -1))
        users = self.gather(pooled(links, 1))
        chance, counts = evidence.chance[:, None], owners.counts()[:, None]
        active = owners.sum(chance * users) / (owners.sum(chance) + 1)
        others = self.survey(torch.cat([active, owners.sum(users) / counts], -1))
        users = users + self.compare(users + owners.spread(others))

        # Log-likelihood ratios add up over the groups and the sites.
        votes = self.link_votes(links) + self.cell_votes(mean) * groups.shape[2] / 16
        own, trust = self.of_user(users).unbind(-1)
        log_odds = trust.sigmoid() * evidence.log_ratio.clamp(-16, 16)
        log_odds = owners.spread(evidence.prior_odds) + log_odds + 2 * own + votes.sum((1, 2))

        overall = torch.cat([owners.sum(links) / counts[..., None], sites + others[:, None]], -1)
        noise = self.of_site(self.weigh_noise(overall.flatten(0, 1)))
        links = (links + self.inform(users)[:, None]).relu()
        blend, factor, log_power, log_error, filled = self.of_link(links).split(
            [ANCHORS, 1, 1, 1, 1], -1
        )
        log_level = (blend.softmax(-1) * evidence.anchors).sum(-1, keepdim=True) + factor
        groups = self.last.rectified(groups, self.advise(links)[:, :, None], array=array)
        by_group = self.of_cell(groups).unbind(-1)
        slab, filled, power = _priors(evidence.reference, by_group, log_level, filled, log_power)
        opinion = Opinion(log_odds, slab, filled, power, log_error[..., 0], noise)
        return Opinion(*(like(each, given) for each in opinion))


@elementwise
def _priors(
    reference: Tensor, own: tuple[Tensor, ...], log_level: Tensor, filled: Tensor, log_power: Tensor
) -> tuple[Tensor, ...]:
    """A group's fields of the `Opinion`, from its `own` outputs and those of its link."""
    log_slab = log_level.lerp(reference.log(), own[0].sigmoid()) + own[1]
    return log_slab, filled + 2 * own[2], (log_power + own[3]) / 2
