"""The test of whether an estimate explains its frame."""

import math

import torch

from unfolded_amp.ep.loop import surprise
from unfolded_amp.ep.state import Problem, State

# The `surprise`, beyond ln K, of a user left unexplained. Were Σ exact, 7 would be a chance of
# 1e-3 a frame, but it is fitted, and channels are not Gaussian.
UNEXPLAINED = 12.0
DOUBTFUL = 0.02  # the least chance of being wrong that counts towards the expected errors
# The errors that it may expect: this many, or this share of the users that it found.
TOLERATED, TOLERATED_SHARE = 2.5, 0.1


@torch.no_grad()
def explained(problem: Problem, state: State) -> bool:
    """Whether no silent user's pilot gathers the whitened signal, and few users are in doubt."""
    silent = state.log_odds < 0
    left = surprise(problem.cavity(state.variance, state.noise_variance))[silent]
    if (left > UNEXPLAINED + math.log(len(silent))).any():
        return False
    # With too few slots, many sets of users fit equally well.
    wrong = (-state.log_odds.abs()).sigmoid()
    tolerated = max(TOLERATED, TOLERATED_SHARE * int((~silent).sum()))
    return bool(wrong[wrong > DOUBTFUL].sum() <= tolerated)
