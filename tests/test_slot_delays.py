"""Users that start whole slots late are found, with their delays, by any receiver."""

import pytest
import torch
from conftest import frames, nmse_db
from test_edges import SIZE
from torch.nn.functional import pad

import unfolded_amp as ua
from unfolded_amp.receivers.base import Receiver

ON_TIME = frames(2, 24, **SIZE | {"subcarriers": 4})
PILOTS = pad(ON_TIME.pilots, (0, 0, 0, 2))
RANDOM = torch.Generator().manual_seed(0)
DELAYS = torch.randint(3, (2, 60), generator=RANDOM) * ON_TIME.active
NOISE = torch.randn(2, 4, 26, 16, dtype=torch.complex64, generator=RANDOM)
NOISE *= ON_TIME.noise_variance.sqrt()[..., None, None]


def late(delays):
    received = NOISE.clone()
    for b, k in ON_TIME.active.nonzero():
        sent = ON_TIME.pilots[b, :, :, k, None] * ON_TIME.channel[b, :, None, k]
        received[b, :, delays[b, k] :][:, :24] += sent
    return ON_TIME._replace(received=received, pilots=PILOTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ep", "wideband", "covariance", "turbo", "oracle_mmse"])
def test_users_and_their_delays_are_found(name):
    estimate = ua.receiver(name).run_on(late(DELAYS))
    assert torch.equal(estimate.active, ON_TIME.active)
    assert torch.equal(estimate.delay, DELAYS)
    assert nmse_db(estimate.channel, ON_TIME.channel) < -30
    assert not any(mask.any() for mask in estimate.set_aside.values())
    if estimate.probability is not None:
        assert torch.allclose(estimate.probability, estimate.score.sigmoid(), atol=1e-4)


@pytest.mark.filterwarnings("ignore:set aside")
def test_gains_and_null_parts_keep_their_places_when_all_are_late():
    received, pilots = late(2 * ON_TIME.active).received, PILOTS.clone()
    silent = int((~ON_TIME.active.any(0)).nonzero()[0])
    received[:, 1], received[:, :, 9], pilots[..., silent] = 0, 0, 0
    gains = torch.where(ON_TIME.active, ON_TIME.channel.abs().square().mean((1, 3)), 1e-9)
    estimate = ua.receiver("ep")(received, pilots, gains=gains)
    assert torch.equal(estimate.delay, 2 * ON_TIME.active)
    aside = {name: mask[0].nonzero()[:, 0].tolist() for name, mask in estimate.set_aside.items()}
    assert aside == {"subcarriers": [1], "slots": [9], "antennas": [], "users": [silent]}


def test_an_offset_turns_about_the_middle_of_each_users_own_pilot():
    faults = [ua.impairment("common_offset", turns=0.05), ua.impairment("slot_delays", slots=3)]
    system = ua.System(users=40, active=5, antennas=16, subcarriers=4)
    frame = ua.Simulator(system, impairments=faults).frames([0], 14)
    assert nmse_db(ua.receiver("ep")(*frame[:2]).channel, frame.channel) < -25


@pytest.mark.parametrize("filling", ["zeros", "noise", "burst", "data"])
def test_guard_slots_without_a_late_user_are_null(filling):
    received, receiver = late(0 * DELAYS).received, ua.receiver("covariance")
    data = torch.randn(2, 4, 2, 60, dtype=torch.complex64, generator=RANDOM) @ ON_TIME.channel
    noise = NOISE[:, :, 24:]
    fillings = {"zeros": 0, "noise": noise, "burst": 300 * noise, "data": data}
    received[:, :, 24:] = fillings[filling]
    with pytest.warns(ua.InputWarning, match="2 of 26 slots"):
        estimate = receiver(received, PILOTS)
    assert torch.equal(estimate.channel, receiver(received[:, :, :24], ON_TIME.pilots).channel)
    assert not estimate.delay.any()


def test_the_memory_and_a_longer_signal_are_refused_by_name():
    class Hungry(type(ua.receiver("covariance"))):
        def memory(self, subcarriers, slots, users, antennas):
            return 10**18 if users > 60 else Receiver.memory(self, subcarriers, slots, users, 1)

    with pytest.raises(ua.InputError, match="2 guard slots"):
        Hungry()(*late(DELAYS)[:2])
    with pytest.raises(ua.InputError, match=r"end the pilots with 2 row\(s\) of zeros"):
        ua.receiver("ep")(late(DELAYS).received, ON_TIME.pilots)
