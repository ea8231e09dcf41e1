"""The driver, the shortlist, and the hooks of a user's receiver."""

import torch

import unfolded_amp as ua
from unfolded_amp.inference.driver import RUNNING, iterate, solve, with_reason
from unfolded_amp.inference.shortlist import Shortlist
from unfolded_amp.receivers import optional


class Scaling:
    """Multiplies by its factors, until the value is below 0.2 or above 10."""

    max_steps, opening = 5, 0

    def __init__(self, factors):
        self.factors = torch.tensor(factors)

    def init(self):
        return torch.ones_like(self.factors)

    def step(self, state, index):
        return state * self.factors

    def terminate(self, before, after):
        status = torch.where(after > 10, ua.Status.DIVERGED, RUNNING)
        return status.masked_fill(after < 0.2, ua.Status.CONVERGED)


def test_the_frames_of_a_batch_end_one_by_one_in_their_last_sound_state():
    state, steps, status = solve(Scaling([0.5, 1.0, 4.0]))
    assert state.tolist() == [0.125, 1, 4]
    assert steps.tolist() == [3, 5, 2]
    assert status.tolist() == [ua.Status.CONVERGED, ua.Status.MAX_ITERATIONS, ua.Status.DIVERGED]


def test_a_run_stops_when_its_solver_does_unless_all_steps_are_wanted():
    assert [int(run.steps) for run in iterate(Scaling([0.5]))] == [1, 2, 3]
    assert len(list(iterate(Scaling([0.5]), stop=False))) == 5


def test_divergence_outranks_a_bad_fit_and_that_outranks_convergence():
    estimate = ua.Estimate(*[None] * 4, torch.tensor([2, 0, 1, 1]), None, {})
    assert with_reason(estimate, torch.tensor([4, 4, 4, 0])).status.tolist() == [2, 6, 6, 1]


def test_a_shortlist_keeps_the_likely_and_recalls_by_bar_or_by_rank():
    policy = Shortlist(least=0.0, fewest=1, first_review=6, review_every=4)
    score, statistic = torch.tensor([-3.0, 2, -1, -2]), torch.tensor([4.0, 9, 1, 5])
    assert [index for index in range(12) if policy.reviews(index)] == [6, 10]
    assert policy.kept(score).tolist() == policy.kept(score - 9).tolist() == [0, 1, 0, 0]
    assert policy.kept(score, earlier=torch.tensor([1.0, -1, -1, -1])).tolist() == [1, 1, 0, 0]
    assert policy._replace(bar=3.0).kept(score, lambda _: statistic).tolist() == [1, 1, 0, 1]
    assert policy._replace(recalled=1).kept(score, lambda _: statistic).tolist() == [0, 1, 0, 1]


class Plain(ua.Receiver):
    def unroll(self, received, pilots):
        channel = pilots.mH @ received / pilots.shape[-2]
        yield ua.Stage(channel, channel.abs().mean((1, 3)).log())


class Hooked(Plain):
    def slot_limit(self):
        return 7

    def for_training(self, frame):
        return ua.receiver("spatial")


def test_a_receiver_takes_part_in_an_optional_protocol_by_defining_its_method():
    plain, hooked = Plain(), Hooked()
    frame = ua.Simulator(ua.System(users=8, active=2, antennas=2)).frames(range(1), 4)
    assert (optional.slot_limit(plain), optional.slot_limit(hooked)) == (None, 7)
    assert optional.for_training(plain, frame) is plain
    assert optional.for_training(hooked, frame).display_name() == "spatial"
