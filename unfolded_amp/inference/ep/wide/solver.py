"""The layers over angle and delay, on a frame that EP has been through."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeVar

import torch
from torch import Tensor

from unfolded_amp.inference.ep.network import Propagation
from unfolded_amp.inference.ep.state import State, Step, advance, change
from unfolded_amp.inference.ep.wide.cavity import GridCavity, SolvedGrid
from unfolded_amp.inference.ep.wide.layer import GridBelief, GridStep
from unfolded_amp.inference.ep.wide.schedule import (
    CLEARED,
    FALL,
    GOAL,
    HASTY,
    STILL,
    Schedule,
    looks_easy,
)

Record = TypeVar("Record")


@dataclass
class AngleDelayEp(Propagation[GridBelief, GridCavity]):
    """If `isolated`, a gradient passes only to the next layer's means."""

    first: State
    schedule: Schedule  # which is hasty only for a lone frame
    everywhere: bool  # every bin counts as occupied

    def init(self) -> GridStep:
        return self._first(self.first, None)

    def step(self, last: GridStep, index: int) -> GridStep:
        problem, schedule, due = (
            self.problem,
            self.schedule,
            last.calm | self.schedule.shortlist.reviews(index),
        )
        odds, earlier = (x.view(len(due), -1) for x in (last.state.log_odds, last.earlier_odds))
        listed = schedule.shortlist.kept(odds, earlier=earlier).flatten()
        state = last.state.among(listed.nonzero()[:, 0])
        solved = SolvedGrid(problem, state)

        @cache
        def recalled(everyone: bool = False) -> Tensor:
            dropped = ~listed & (due | everyone).repeat_interleave(odds.shape[1])
            return dropped & (
                solved.review(dropped, rough=schedule is HASTY) > schedule.shortlist.bar
            )

        if due.any():
            fresh = state.log_odds.where(~recalled(), state.log_odds.clamp_min(schedule.fresh_odds))
            state = state.among((listed | recalled()).nonzero()[:, 0])._replace(log_odds=fresh)
        cavity = solved.cavity(state, self.everywhere)
        before, seen = (_detached(state), _detached(cavity)) if self.isolated else (state, cavity)
        belief = self.layer(problem, before, seen, index)
        state, pace = advance(problem, before, belief, cavity, last.pace)
        calm = (change(before, state, cavity, problem) < schedule.tolerance) & (index > 0)
        settled = calm & due
        step = Step(before.candidates, cavity, belief, state, pace, before.log_odds, calm, settled)
        if schedule is HASTY and index:
            return self._in_haste(last, step, index, recalled if due else partial(recalled, True))
        return step

    def _in_haste(
        self, last: GridStep, step: GridStep, index: int, recalled: Callable[[], Tensor]
    ) -> GridStep:
        """It ends once it falls behind, or is calm and a review under the same Σ finds nobody."""
        error = step.belief.error.mean()
        still = (error > STILL * last.belief.error.mean()) & (index > 1)
        calm = still & (step.calm | (error > GOAL))  # so far from the goal, a user may be missing
        behind = error > max(FALL**index, GOAL) or not looks_easy(self.problem, step.state)
        ended = behind or (calm and not recalled().any())
        if ended:  # Those who left early still have the odds of that time.
            odds, kept = step.state.log_odds, step.candidates
            odds = (odds - CLEARED).index_copy(0, kept, odds[kept])
            step = step._replace(state=step.state._replace(log_odds=odds))
        return step._replace(calm=calm, settled=torch.full_like(calm, bool(ended)))


def _detached(record: Record) -> Record:
    if not isinstance(record, tuple):
        return record if record is None else record.detach()  # type: ignore[attr-defined]
    return type(record)(*map(_detached, record))
