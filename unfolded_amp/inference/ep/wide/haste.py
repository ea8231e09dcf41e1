"""A shorter schedule, for one frame at a time.

On many subcarriers, a few paths stand out so clearly that the layers can take over, drop users and
stop sooner. A harder frame would lose by that. So haste is an attempt, which stands only if the
frame proves easy.
"""

import math
from functools import cache

import torch
from torch import Tensor

from unfolded_amp.inference.ep.impaired import Corrected
from unfolded_amp.inference.ep.listing import Listing
from unfolded_amp.inference.ep.network import SHORTLIST
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.structure import Structure
from unfolded_amp.inference.ep.wide.cavity import SolvedGrid
from unfolded_amp.inference.ep.wide.layer import GridStep
from unfolded_amp.inference.ep.wide.occupancy import pilots_repeat
from unfolded_amp.inference.ep.wide.opening import Start
from unfolded_amp.inference.ep.wide.schedule import Schedule
from unfolded_amp.inference.ep.wide.solver import AngleDelayEp
from unfolded_amp.inference.gaussian import Problem

MANY_SUBCARRIERS = 32
# An easy frame has at most so many active users for each dimension of a band. A link's delays are
# at most that uneven against a bin's, or its paths leak between the bins.
FEW_USERS, SHARED_DELAYS = 0.5, 0.5
# Its expected error, over the signal's power, falls by this factor in each layer, to the goal.
FALL, GOAL = 0.6, 0.01
STILL = 0.8  # and it has settled only once a layer leaves more of it than this
RECALLED = 0.5  # users that a review may bring back, for each candidate
FRESH = -2.0  # the least log-odds of a recalled user, whose old ones would drop it again
CLEARED = 5.0  # nats against a dropped user in whom the last review finds nothing

HASTY = Schedule(
    opening=EpSettings(iterations=6),
    opening_shortlist=SHORTLIST._replace(least=-5.0, first_review=10),
    shortlist=SHORTLIST._replace(least=-4.0, first_review=1, review_every=10),
    tolerance=0.09,
)


class HastyEp(AngleDelayEp):
    """It ends once it falls behind, or is calm and a review under the same Σ finds nobody."""

    def step(self, last: GridStep, index: int) -> GridStep:
        listing = Listing.after(last, index, self.schedule.shortlist)
        solved, state = SolvedGrid(self.problem, listing.state), listing.state

        @cache
        def recalled() -> Tensor:
            most = math.ceil(RECALLED * len(listing.state.candidates))
            suspects = solved.standing_out(listing.dropped, most)
            return solved.review(suspects) > self.schedule.shortlist.bar

        if listing.due:
            odds = state.log_odds.clamp_min(FRESH).where(recalled(), state.log_odds)
            state = listing.recalling(recalled())._replace(log_odds=odds)
        step = self._through_layer(last, index, solved, state, listing.due)
        if not index:
            return step

        error, odds = step.belief.error.mean(), step.state.log_odds
        still = (error > STILL * last.belief.error.mean()) & (index > 1)
        calm = still & (step.calm | (error > GOAL))  # so far from the goal, a user may be missing
        easy = _looks_easy(self.problem, odds, step.state.structure)
        ended = not easy or error > max(FALL**index, GOAL) or (calm and not recalled().any())
        if ended:  # Those who left early still have the odds of that time.
            odds = (odds - CLEARED).index_copy(0, step.candidates, odds[step.candidates])
        state, settled = step.state._replace(log_odds=odds), torch.full_like(calm, bool(ended))
        return step._replace(state=state, calm=calm, settled=settled)


def may_hurry(start: Start) -> bool:
    radio, odds = start.radio(), start.found.last.step.state.log_odds
    unfit = radio.faults or start.is_flat() or pilots_repeat(radio.heard.pilots, start.delays)
    return not unfit and _looks_easy(radio.heard, odds, start.structure)


def proved_easy(last: Corrected) -> bool:
    step, state = last.step, last.step.state
    reached = step.calm & step.settled & (step.belief.error.mean() <= GOAL)
    return bool(reached) and _looks_easy(last.problem, state.log_odds, state.structure)


def _looks_easy(problem: Problem, log_odds: Tensor, structure: Structure) -> bool:
    assert problem.delays
    (of_bin, of_link), active = structure.typical[0], log_odds.sigmoid().sum()
    few = active <= FEW_USERS * problem.pilots.shape[1] * problem.delays.width()
    return bool(few and of_link <= SHARED_DELAYS * of_bin)
