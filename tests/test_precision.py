"""Every receiver under autocast, in double precision, and on a device that has none."""

import pytest
import torch
from conftest import frames, needed, nmse_db
from test_edges import SCHEMES, SIZE

import unfolded_amp as ua
from unfolded_amp.receivers.losses import Loss

FRAME = frames(1, 20, **SIZE)
QUICK = {"active": 5, "rounds": 2, "first_slots": 20, "iterations": 6}
LEARNING = {
    "learning ep": ("ep", True),
    "learning wideband": ("wideband", True),
    "learning spatial": ("spatial", ["mean_damping"]),
}


def run(receiver, frame):
    return receiver.run_on(frame, **needed(receiver, frame))


def build(name, **settings):
    if name in LEARNING:
        name, settings["learn"] = LEARNING[name]
    known = dict(ua.receiver(name).settings)
    return ua.receiver(name, **{k: v for k, v in (QUICK | settings).items() if k in known})


@pytest.mark.parametrize("name", [*SCHEMES, *LEARNING])
def test_autocast_changes_nothing(name):
    receiver = build(name, fused=False)
    plain = run(receiver, FRAME)
    with torch.autocast("cpu"):
        assert torch.equal(run(receiver, FRAME).channel, plain.channel)


@pytest.mark.parametrize("name", LEARNING)
def test_nor_does_it_change_training(name):
    plain = build(name).training_loss(FRAME, Loss(), 0)
    with torch.autocast("cpu"):
        assert build(name).training_loss(FRAME, Loss(), 0) == plain


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("name", [*SCHEMES, *LEARNING])
def test_a_receiver_that_is_cast_still_works(name):
    plain = run(build(name), FRAME)
    double = frames(1, 20, torch.complex128, **SIZE)
    for receiver in (build(name).double(), build(name).to(torch.complex128)):
        assert {each.dtype for each in receiver.parameters()} <= {torch.float64}
        assert receiver.current_settings() == build(name).current_settings()
        for frame in (FRAME, double):
            estimate = run(receiver, frame)
            assert estimate.channel.dtype == frame.received.dtype
            assert nmse_db(estimate.channel.detach(), plain.channel.detach()) < -35


class OnMps(torch.Tensor):
    """Claims to be on Apple's GPU, and fails as that does. `cpu()` gives a plain tensor."""

    is_mps, is_cpu = True, False

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), keywords=None):
        result = super().__torch_function__(function, types, arguments, keywords or {})
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        with torch._C.DisableTorchFunctionSubclass():
            assert not has_doubles((result, arguments)), f"{function} in double precision"
        return result


def has_doubles(value):
    if isinstance(value, tuple | list):
        return any(map(has_doubles, value))
    return isinstance(value, torch.Tensor) and value.dtype in (torch.float64, torch.complex128)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("snr_db", [30, -3])
def test_no_double_precision_is_asked_of_mps(name, snr_db):
    frame = frames(1, 24, **SIZE, snr_db=snr_db)
    receiver = build(name, final_solve=True, first_slots=23)
    estimate = receiver.run_on(
        ua.Frame(*(each.as_subclass(OnMps) for each in frame)),
        **{k: v.float().as_subclass(OnMps) for k, v in needed(receiver, frame).items()},
    )
    assert nmse_db(estimate.channel.cpu(), run(receiver, frame).channel) < -25
