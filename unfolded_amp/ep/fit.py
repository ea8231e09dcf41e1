"""The test of whether an estimate explains its frame."""

import math

import torch

from unfolded_amp.ep.loop import surprise
from unfolded_amp.ep.state import Problem, State


@torch.no_grad()
def explained(problem: Problem, state: State) -> bool:
    cavity = problem.cavity(state.variance, state.noise_variance)
    left = surprise(cavity)[state.log_odds < 0]
    return not (left > 2 * math.log(1000 * len(state.log_odds))).any()
