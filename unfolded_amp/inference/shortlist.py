"""Which users a layer works on. Most are silent, and leaving them out saves most of its time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_amp.inference.cavity import Likelihood


def activity_statistic(groups: Likelihood) -> Tensor:
    """The GLRT's [K], over sites and bins. For a silent user, P(it exceeds t) is about exp(-t)."""
    by_link = groups.pooled().statistic()[..., 0]
    by_group = groups.statistic().amax(-1) - math.log(groups.energy.shape[-1])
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
    def choose(
        self,
        score: Tensor,
        review: Callable[[Tensor], Tensor] | None = None,
        earlier: Tensor | None = None,
    ) -> Tensor:
        """The rising indices of the users to keep, by their `score` [K] or an `earlier` one.

        `review` takes the mask of the dropped users, and gives statistics [K] that hold for those.
        """
        users, best = len(score), score if earlier is None else score.maximum(earlier)
        kept = (best >= self.least).index_fill(0, score.topk(min(self.fewest, users)).indices, True)
        if review:
            statistic = review(~kept).masked_fill(kept, -math.inf)
            count = min(max(self.recalled, int(self.recalled_share * int(kept.sum()))), users)
            kept = (kept | (statistic > self.bar)).index_fill(
                0, statistic.topk(count).indices, True
            )
        return kept.nonzero()[:, 0]
