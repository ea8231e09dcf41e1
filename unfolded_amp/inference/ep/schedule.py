"""Which runs of EP each frame of a batch gets: the plain one, with its faults undone, and again."""

from functools import partial

import torch

from unfolded_amp.inference.cavity import Cavity
from unfolded_amp.inference.driver import Run
from unfolded_amp.inference.ep.impaired import Corrected, CorrectingEp, Ep, refit, solve_with_faults
from unfolded_amp.inference.ep.layer import Belief
from unfolded_amp.inference.ep.small_cells import is_due, second_opinion
from unfolded_amp.inference.ep.state import Step
from unfolded_amp.inference.ep.together import of_frames, solve_together
from unfolded_amp.inference.gaussian import Problem
from unfolded_amp.inference.radio.model import Radio


def solve_frames(ep: Ep, heard: Problem, sampler: bool) -> list[Run[Corrected]]:
    runs = _solve_impaired(ep, heard)
    states = [run.state for run in runs if sampler]
    due = [b for b, x in enumerate(states) if is_due(x.radio.heard, x.step.state.log_odds)]
    ideal = [b for b in due if states[b].radio.is_ideal()]
    for frames in filter(None, (ideal, *([b] for b in due if b not in ideal))):
        radio = states[frames[0]].radio.without_bins()._replace(heard=heard.some(frames))
        for place, run in _reconsidered(ep, radio, [states[b].step for b in frames]).items():
            runs[frames[place]] = run
    return runs


def _solve_impaired(ep: Ep, heard: Problem) -> list[Run[Corrected]]:
    """As for an ideal radio, unless a frame shows a fault at the start or once it is solved."""
    first = CorrectingEp(Radio(heard, {}), ep).init()
    # The bins' many variances can hide a gross fault, and only they can show a slight one.
    radios = [refit(of_frames(first, [b])) for b in range(heard.frames())]
    runs = solve_together(ep, first, [b for b, radio in enumerate(radios) if not radio.faults])
    for b, radio in enumerate(radios):
        if b in runs and runs[b].state.step.state.variance.shape[-1] > 1:
            radio = refit(runs[b].state)
        run = solve_with_faults(ep, radio) or runs.get(b)
        runs[b] = run or solve_together(ep, first, [b])[b]
    return [runs[b] for b in range(len(radios))]


def _reconsidered(
    ep: Ep, radio: Radio, last: list[Step[Belief, Cavity]]
) -> dict[int, Run[Corrected]]:
    """The layers again, for the frames in which the sampler's log-odds replace the network's."""
    first, odds, overruled = CorrectingEp(radio, ep).init(), [x.state.log_odds for x in last], []
    for b, own in enumerate(odds):
        if (verdict := second_opinion(*of_frames(first, [b])[1:], own)) is not None:
            odds[b] = verdict
            overruled.append(b)
    state = first.step.state._replace(log_odds=torch.cat(odds))
    first = first._replace(step=first.step._replace(state=state, earlier_odds=state.log_odds))
    return solve_together(partial(ep, fixed=True), first, overruled)
