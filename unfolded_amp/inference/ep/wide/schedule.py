"""How soon the layers over delays take over from EP, drop a user, and stop.

On many subcarriers, a few paths stand out so clearly that all of that can come sooner. A harder
frame would lose by it. So haste is an attempt, which stands only if the frame proves easy.
"""

import math
from typing import NamedTuple

from unfolded_amp.inference.ep.network import SHORTLIST
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.state import State
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.shortlist import Shortlist

MANY_SUBCARRIERS = 32
# An easy frame has at most so many active users for each dimension of a band. A link's delays are
# at most that uneven against a bin's, or its paths leak between the bins.
FEW_USERS, SHARED_DELAYS = 0.5, 0.5
# Its expected error, over the signal's power, falls by this factor in each layer, to the goal.
FALL, GOAL = 0.6, 0.01
STILL = 0.8  # and it has settled only once a layer leaves more of it than this
CLEARED = 5.0  # nats against a dropped user in whom the last review finds nothing


class Schedule(NamedTuple):
    opening: EpSettings  # of the EP before the layers
    opening_shortlist: Shortlist
    shortlist: Shortlist
    tolerance: float  # on the change of Σ in one layer, relative to itself
    fresh_odds: float = -math.inf  # the least log-odds of a user whom a review recalls
    sampler: bool = True  # whether a small cell's opening gets a second opinion


# Below that tolerance, the layers begin to fit interference.
USUAL = Schedule(EpSettings(), SHORTLIST, SHORTLIST._replace(first_review=4, review_every=5), 0.045)
TRAINING = USUAL._replace(sampler=False)  # most of its frames are small, but stand for large ones
HASTY = Schedule(
    opening=EpSettings(iterations=6),
    opening_shortlist=SHORTLIST._replace(least=-5.0, first_review=10),
    shortlist=SHORTLIST._replace(least=-4.0, first_review=1, review_every=10),
    tolerance=0.09,
    fresh_odds=-2.0,  # or its old ones would drop it again
)


def looks_easy(problem: Problem, state: State) -> bool:
    assert problem.delays
    (of_bin, of_link), active = state.structure.typical[0], state.log_odds.sigmoid().sum()
    few = active <= FEW_USERS * problem.pilots.shape[1] * problem.delays.width()
    return bool(few and of_link <= SHARED_DELAYS * of_bin)
