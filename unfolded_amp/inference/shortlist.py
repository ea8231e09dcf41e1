"""Which users a layer works on. Most are silent, and leaving them out saves most of its time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Likelihood

# From the mask of the dropped users to test statistics, which need hold only for those.
Review = Callable[[Tensor], Tensor]


def activity_statistic(groups: Likelihood, own: Tensor | None = None) -> Tensor:
    """The GLRT's [K], over sites and bins. For a silent user, P(it exceeds t) is about exp(-t).

    The groups may bring their `own` statistics [K, S, N], of a finer test.
    """
    by_link, own = groups.pooled().statistic()[..., 0], groups.statistic() if own is None else own
    by_group = own.amax(-1) - math.log(groups.energy.shape[-1])
    return torch.maximum(by_link, by_group).amax(-1) - math.log(by_link.shape[-1])


class Shortlist(NamedTuple):
    """Drops the users whose score is low. A review recalls those that the signal points to."""

    least: float  # the score that keeps a user
    fewest: int  # the best so many stay, whatever their scores
    first_review: int  # a layer's index
    review_every: int
    # A review recalls all whose test statistic exceeds the bar. It also recalls the highest few:
    # so many, or that share of the users kept, if it is more.
    bar: float = math.inf
    recalled: int = 0
    recalled_share: float = 0.0

    def reviews(self, index: int) -> bool:
        return index >= self.first_review and (index - self.first_review) % self.review_every == 0

    @torch.no_grad()
    def kept(
        self, score: Tensor, review: Review | None = None, earlier: Tensor | None = None
    ) -> Tensor:
        """The mask of the users to keep, by their `score` [..., K] or an `earlier` one."""
        users, best = score.shape[-1], score if earlier is None else score.maximum(earlier)
        kept = (best >= self.least).scatter(-1, score.topk(min(self.fewest, users)).indices, True)
        if not review:
            return kept
        statistic = review(~kept).masked_fill(kept, -math.inf)
        recalled = statistic > self.bar
        if self.recalled:
            count = self.recalled_share * kept.sum(-1, keepdim=True)
            ranks = statistic.argsort(dim=-1, descending=True, stable=True).argsort(-1)
            recalled |= ranks < count.long().clamp_min(self.recalled)
        return kept | recalled


def padded(kept: Tensor) -> tuple[Tensor, Tensor | None]:
    """From masks [B, K]: as many indices as any frame needs, and which of them are not padding."""
    counts = kept.sum(1).tolist()
    users = (~kept).byte().argsort(dim=1, stable=True)[:, : max(counts)]
    return users, None if min(counts) == max(counts) else kept.gather(1, users)
