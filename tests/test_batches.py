"""The plain layers take a batch as one, and give each frame what it would get alone."""

import pytest
import torch
from conftest import frames, nmse_db
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_amp as ua
from unfolded_amp.receivers.losses import Loss

SCHEMES = {
    "turbo": {"rounds": 3, "iterations": 30},
    "neural_amp": {},
    "angular": {"iterations": 60},
}


class Count(TorchDispatchMode):
    """On a GPU, each operation is a launch, and each read-back a wait."""

    def __init__(self):
        super().__init__()
        self.operations = self.read_backs = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.operations += 1
        self.read_backs += function.__name__.startswith(("_local_scalar", "nonzero", "equal"))
        return function(*arguments, **keywords or {})


def uneven(trials, dtype=torch.complex64):
    return frames(trials, 10, dtype, activity=0.12, snr_db=20)


def counted(work, trials):
    frame = uneven(trials)
    with Count() as count:
        work(frame)
    return count


@pytest.mark.parametrize("name", SCHEMES)
def test_sixteen_frames_issue_few_more_operations_than_one(name):
    receiver = ua.receiver(name, fused=False, **SCHEMES[name])
    one, many = (counted(receiver.run_on, trials) for trials in (1, 16))
    assert many.operations <= 3 * one.operations
    assert many.read_backs <= many.operations / 20


def test_so_does_a_step_of_training():
    receiver = ua.receiver("neural_amp", learn=True)

    def step(frame):
        receiver.training_loss(frame, Loss(channel=1, detection=1), 0).backward()

    assert counted(step, 16).operations <= 1.5 * counted(step, 1).operations
    gradients = [each.grad.flatten() for each in receiver.parameters() if each.grad is not None]
    assert 0 < torch.cat(gradients).norm() < torch.inf


@pytest.mark.parametrize("name", SCHEMES)
def test_a_frames_result_does_not_depend_on_its_neighbours(name):
    receiver, frame = ua.receiver(name, **SCHEMES[name]).double(), uneven(5, torch.complex128)
    frame.received[1] = 0
    together = receiver.run_on(frame)
    assert len(set(together.active.sum(1).tolist())) > 2
    for trial in (0, 2, 3, 4):
        alone = receiver(frame.received[trial], frame.pilots[trial])
        assert nmse_db(together.channel[trial], alone.channel) < -120
        for field in ("active", "status", "iterations"):
            assert torch.equal(getattr(together, field)[trial], getattr(alone, field)), field
    assert not together.active[1].any()
