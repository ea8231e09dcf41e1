"""The receivers whose layers are networks: neural_amp and lamp."""

import pytest
import torch
from conftest import SYSTEM, frames, nmse_db
from torch.func import functional_call

import unfolded_amp as ua
from unfolded_amp.receivers.losses import Loss

BOOK = {"users": 500, "active": 50, "antennas": 16, "subcarriers": 1, "pilot_seed": 0}


def test_twenty_neural_layers_beat_turbo_below_one_slot_a_sender():
    frame = ua.Simulator(ua.System(users=200, active=24, subcarriers=6)).frames(range(2), 8)
    neural, turbo = (ua.receiver(name).run_on(frame) for name in ("neural_amp", "turbo"))
    assert torch.equal(neural.active, frame.active)
    assert nmse_db(neural.channel, frame.channel) < nmse_db(turbo.channel, frame.channel) - 3
    assert (neural.iterations == 20).all()
    assert (neural.status == ua.Status.MAX_ITERATIONS).all()


def test_neural_amp_says_so_where_the_pilots_defeat_amp():
    frame = frames(2, 12)
    pilots = frame.pilots + 3
    estimate = ua.receiver("neural_amp")(pilots @ frame.channel, pilots)
    assert nmse_db(estimate.channel, frame.channel) > -10
    assert set(estimate.status.tolist()) <= {ua.Status.UNEXPLAINED, ua.Status.DIVERGED}


@pytest.mark.parametrize(("active", "slots"), [(50, 4), (150, 12)])
def test_neural_amp_says_so_where_the_bins_are_too_crowded(active, slots):
    frame = ua.Simulator(ua.System(active=active), seed=3).frames(range(2), slots)
    estimate = ua.receiver("neural_amp").run_on(frame)
    assert ((estimate.active != frame.active).sum(1) > 10).all()
    assert (estimate.status == ua.Status.UNEXPLAINED).all()


def test_gradcheck_through_neural_layers():
    frame = frames(1, 3, torch.complex128, users=4, active=2, antennas=3, snr_db=10)
    amp, name = ua.receiver("neural_amp", iterations=2).amp.double(), "layers.0.denoiser.depths"

    def run(received, pilots, weight):
        return functional_call(amp, {name: weight}, (received, pilots))[:2]

    inputs = [each.clone().requires_grad_() for each in (*frame[:2], amp.get_parameter(name))]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_the_neural_denoiser_learns_from_nothing():
    untrained = ua.receiver("neural_amp", weights="untrained", iterations=3)
    settings = {"system": SYSTEM, "slots": 8, "batch_size": 1, "held_out_batches": 1}
    trained = ua.train(untrained, steps=20, learning_rate=0.01, progress=False, **settings)
    unseen = frames(4, 8, channel=ua.OneRingGrid())
    after, before = (r.training_loss(unseen, Loss(detection=1), 0) for r in (trained, untrained))
    assert after < before - 0.5


def test_lamp_beats_amp_of_its_depth_on_its_own_pilots_at_any_scale():
    frame = frames(2, 58, channel=ua.OneRingGrid(), **BOOK)
    lamp = ua.receiver("lamp")(1e-6 * frame.received, 1e3 * frame.pilots)
    amp = ua.receiver("spatial", iterations=20).run_on(frame)
    assert nmse_db(1e9 * lamp.channel, frame.channel) < nmse_db(amp.channel, frame.channel) - 8


def test_lamp_refuses_other_pilots():
    frame = frames(1, 58, **BOOK)
    changed = frame.pilots.clone()
    changed[0, 0, 7, 300] *= -1
    for pilots in (changed, frame.pilots[..., :499]):
        with pytest.raises(ua.InputError, match="only the pilots that it was trained on"):
            ua.receiver("lamp")(frame.received, pilots)


def test_lamp_trains_on_any_fixed_book_and_on_no_other():
    settings = {"slots": 10, "steps": 10, "held_out_batches": 1, "progress": False}
    untrained = ua.receiver("lamp", weights="untrained", iterations=6)
    trained = ua.train(untrained, system=SYSTEM | {"pilot_seed": 5}, **settings)
    frame = frames(4, 10, channel=ua.OneRingGrid(), pilot_seed=5)
    assert trained.layers.change.any()
    assert nmse_db(trained.run_on(frame).channel, frame.channel) < -8
    with pytest.raises(ua.InputError, match="Fix yours with"):
        ua.train(untrained, system=SYSTEM, **settings)
