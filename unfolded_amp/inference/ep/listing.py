"""The users that a layer of EP works on, before and after a review of the others."""

from typing import Any, NamedTuple, Self

from torch import Tensor

from unfolded_amp.inference.ep.state import State, Step
from unfolded_amp.inference.shortlist import Shortlist


class Listing(NamedTuple):
    state: State  # of those who stay
    dropped: Tensor  # [B K]
    due: Tensor  # [B] for a review

    @classmethod
    def after(cls, last: Step[Any, Any], index: int, shortlist: Shortlist) -> Self:
        due = last.calm | shortlist.reviews(index)
        now, earlier = (x.view(len(due), -1) for x in (last.state.log_odds, last.earlier_odds))
        kept = shortlist.kept(now, earlier=earlier).flatten()
        return cls(last.state.among(kept.nonzero()[:, 0]), ~kept, due)

    def reviewed(self) -> Tensor:
        """[B K] the dropped users of the frames that are due."""
        return (self.dropped.view(len(self.due), -1) & self.due[:, None]).flatten()

    def recalling(self, users: Tensor) -> State:
        """Those in that mask too."""
        return self.state.among((~self.dropped | users).nonzero()[:, 0])
