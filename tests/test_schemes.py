import subprocess
import sys

import jaxtyping
import numpy as np
import pytest
import torch
from conftest import frames, nmse_db

import unfolded_amp as ua
from unfolded_amp.receivers.detectors import belief_score, gain_score


@pytest.mark.parametrize("name", ["spatial", "angular", "turbo", "adaptive"])
def test_a_scheme_finds_the_users_and_their_channels(name):
    frame = frames(3, 24)
    estimate = ua.receiver(name)(frame.received, frame.pilots)
    assert torch.equal(estimate.active, frame.active)
    assert set(estimate.detections) == {"belief", "gain"}
    assert estimate.score[frame.active].min() > estimate.score[~frame.active].max()
    assert nmse_db(estimate.channel, frame.channel) < -25


def test_schemes_have_numbers_too():
    assert [type(ua.receiver(n)).__name__ for n in (1, "2", 3, 4)] == [
        "Spatial", "Angular", "Turbo", "Adaptive",
    ]  # fmt: skip


def test_scheme_1_lies_on_the_published_curve():
    frame = ua.Simulator(ua.System(antennas=16, subcarriers=1)).frames(range(40), 30)
    estimate = ua.receiver(1)(frame.received, frame.pilots)
    pe = {
        name: (found != frame.active).float().mean() for name, found in estimate.detections.items()
    }
    assert pe["belief"] == pytest.approx(0.13787, rel=0.06)
    assert pe["gain"] == pytest.approx(0.18815, rel=0.06)
    assert (estimate.channel - frame.channel).abs().square().mean() == pytest.approx(
        0.989, rel=0.04
    )


def test_turbo_needs_fewer_slots_than_active_users():
    size = {"users": 120, "active": 16, "antennas": 32, "subcarriers": 4}
    frame = frames(2, 10, channel=ua.OneRingGrid(min_paths=4, max_paths=6), **size)
    turbo, spatial = (ua.receiver(n)(frame.received, frame.pilots) for n in ("turbo", "spatial"))
    assert (turbo.active != frame.active).sum() < (spatial.active != frame.active).sum()
    assert nmse_db(turbo.channel, frame.channel) < nmse_db(spatial.channel, frame.channel) - 6


def test_turbo_cancels_most_of_the_reliable_users():
    frame = frames(1, 24, active=10)
    first, second = ua.receiver("turbo", rounds=2).rounds(frame.received, frame.pilots)
    cancelled = (second.cancelled != 0).any(-1).any(-2)[0]
    assert (first.cancelled == 0).all()
    assert cancelled.sum() == 8
    assert (first.candidates & second.candidates)[0, cancelled].all()


def test_turbo_survives_a_round_without_candidates():
    frame = frames()
    estimate = ua.receiver("turbo", iterations=1, initial_sparsity=1e-9)(*frame[:2])
    assert not estimate.active.any()
    assert (estimate.channel == 0).all()


def test_turbo_gives_the_same_on_the_layers_and_in_any_batch():
    frame = frames(2)
    batch = ua.receiver("turbo", iterations=30, rounds=3)(frame.received, frame.pilots)
    alone = ua.receiver("turbo", iterations=30, rounds=3)(frame.received[1], frame.pilots[1])
    plain = ua.receiver("turbo", iterations=30, rounds=3, fused=False)(*frame[:2])
    assert torch.equal(batch.channel[1], alone.channel)
    assert nmse_db(plain.channel, batch.channel) < -60


def test_the_detectors_count_entries_as_in_equations_39_and_41():
    values = torch.rand(3, 2, 50, 5, generator=torch.Generator().manual_seed(0))
    count = (values > 0.2).sum((1, 3))
    assert torch.equal(belief_score(values, 0.9).sigmoid() > 0.2, count >= 9)
    count = (values > 0.2 * values.amax((1, 2, 3), keepdim=True)).sum((1, 3))
    assert torch.equal(gain_score(values * 7j, 0.75).exp() > 0.2, count >= 8)


def test_the_stream_stops_where_the_whole_frame_does():
    frame = frames(
        2, 30, channel=ua.OneRingGrid(), users=120, active=24, antennas=32, subcarriers=4
    )
    frame = ua.Frame(*(tensor[1:] for tensor in frame))
    receiver = ua.receiver("adaptive", iterations=60, patience=1)
    whole, stream = receiver(frame.received[0], frame.pilots[0]), receiver.stream()
    assert stream.estimate is None
    slots = zip(frame.received[0].unbind(1), frame.pilots[0].unbind(1), strict=True)
    used = next(count for count, slot in enumerate(slots, 1) if stream.feed(*slot))
    assert 12 < used == whole.slots < 30
    assert stream.estimate.status == ua.Status.CONVERGED
    assert torch.equal(stream.estimate.channel, whole.channel)
    assert torch.equal(whole.active, frame.active[0])
    with pytest.raises(ua.InputError, match="has stopped"):
        stream.feed(frame.received[0, :, 0], frame.pilots[0, :, 0])


def test_the_adaptive_scheme_says_when_it_reached_its_cap():
    frame = frames(1, 30, active=30)
    estimate = ua.receiver("adaptive", first_slots=7, max_slots=8, rounds=2)(*frame[:2])
    assert (estimate.slots, estimate.status) == (8, ua.Status.MAX_SLOTS)


def test_a_known_noise_variance_lets_it_stop_at_low_snr():
    frame = frames(1, 16, snr_db=5)
    blind = ua.receiver("adaptive", rounds=2)(*frame[:2])
    told = ua.receiver("adaptive", rounds=2, noise_variance=frame.noise_variance.mean())(*frame[:2])
    assert (blind.status, told.status) == (ua.Status.MAX_SLOTS, ua.Status.CONVERGED)


def test_numpy_input_with_any_batch_shape_and_shared_pilots():
    frame = frames(1, pilots="identical")
    receiver = ua.receiver("spatial")
    received = np.broadcast_to(frame.received.numpy(), (2, 3, 2, 20, 16))
    estimate = receiver(received, frame.pilots[0, 0].numpy())
    assert estimate.channel.shape == (2, 3, 2, 40, 16)
    assert estimate.status.shape == estimate.slots.shape == (2, 3)
    assert torch.equal(estimate.channel[1, 2], receiver(*frame[:2]).channel[0])


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, unfolded_amp as ua; ua.receiver(3); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"lightning", "hydra", "matplotlib", "numba", "ray"} & set(loaded)


def test_missed_users_do_not_pass_for_noise():
    frame = ua.Simulator(ua.System(active=60)).frames([2], 12)
    estimate = ua.receiver("adaptive", max_slots=12)(*frame[:2])
    assert (frame.active & ~estimate.active).sum() > 2
    assert estimate.status == ua.Status.MAX_SLOTS
    assert estimate.noise_variance < 2 * frame.noise_variance.mean()


def test_the_suite_checks_the_shapes_in_annotations():
    frame = frames()
    with pytest.raises(jaxtyping.TypeCheckError, match="pilots"):
        ua.receiver("turbo").solve(frame.received, frame.pilots[:, :, 1:])
