"""Every scheme gives what it gives on the live part of a frame, and says what it set aside."""

import itertools

import numpy as np
import pytest
import torch
from conftest import frames
from test_edges import SCHEMES, SIZE, run
from test_released import MatchedFilter

import unfolded_amp as ua
from unfolded_amp.core.faults import AXES
from unfolded_amp.receivers import dead_parts
from unfolded_amp.receivers.dead_parts import live_parts

pytestmark = pytest.mark.filterwarnings("ignore:set aside")

WHOLE = frames(2, 26, **SIZE | {"subcarriers": 6})
NOISE = WHOLE.received - WHOLE.pilots @ WHOLE.channel
SILENT = int((~WHOLE.active[0]).nonzero()[0])


def spoilt(filling):
    """The first frame with one dead part of each kind. The second stays whole."""
    received, pilots = WHOLE.received.clone(), WHOLE.pilots.clone()
    for part in (np.s_[0, 2], np.s_[0, :, 5], np.s_[0, ..., 3]):
        received[part] = filling[part]
    received[0, 5], pilots[0, 5], pilots[0, ..., SILENT] = NOISE[0, 5], 0, 0
    return WHOLE._replace(received=received, pilots=pilots)


DEAD = {"subcarriers": [2, 5], "slots": [5], "antennas": [3], "users": [SILENT]}
P, G, M, K = (
    [index for index in range(length) if index not in dead]
    for length, dead in zip((6, 26, 16, 60), DEAD.values(), strict=True)
)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("filling", [0 * NOISE, NOISE], ids=["zeros", "noise"])
def test_a_scheme_gives_what_it_gives_on_the_live_part(name, filling):
    with pytest.warns(ua.InputWarning, match="2 of 6 subcarriers, 1 of 26 slots, 1 of 16 ant"):
        estimate = run(name, spoilt(filling))
    y, s, h, active, noise = (each[:1] for each in WHOLE)
    live = y[:, P][:, :, G][..., M], s[:, P][:, :, G][..., K], h[:, P][:, :, K][..., M]
    gaps = {"subcarrier_indices": P} if "wideband" in name else {}
    alone = run(name, ua.Frame(*live, active[:, K], noise[:, P]), **gaps)
    assert torch.equal(estimate.active, WHOLE.active)
    assert torch.equal(estimate.channel[:1, P][:, :, K][..., M], alone.channel)
    assert estimate.channel[0].count_nonzero() == alone.channel.count_nonzero()
    assert torch.equal(estimate.score[:1, K], alone.score)
    assert estimate.score[0, SILENT] == estimate.score[0].min()
    assert (estimate.status[0], estimate.slots[0]) == (alone.status, alone.slots)
    for part, mask in estimate.set_aside.items():
        assert mask.nonzero().tolist() == [[0, index] for index in DEAD[part]]


@pytest.mark.parametrize(
    ("tones", "filling"),
    [([0, 1, 2, 4, 5], NOISE), ([3], 0 * NOISE + 0.02), ([3], WHOLE.received / 1e4)],
)
def test_many_guard_tones_a_leak_at_dc_and_a_notch(tones, filling):
    received = WHOLE.received.clone()
    received[:, tones] = filling[:, tones]
    assert (~live_parts(received, WHOLE.pilots).subcarriers[0]).nonzero()[:, 0].tolist() == tones


def test_a_hole_that_cannot_be_set_aside_is_pointed_out(evaluate):
    received = WHOLE.received[0].clone()
    received[1, 3] = 0
    np.savez("frame.npz", Y=received, S=WHOLE.pilots[0])
    assert "Note: a slot or an antenna is zero on only some" in evaluate(
        "scheme=1", "input=frame.npz"
    )
    received[:, 3] = 0
    np.savez("frame.npz", Y=received, S=WHOLE.pilots[0])
    assert "only some" not in evaluate("scheme=1", "input=frame.npz")


def test_a_stream_sets_aside_the_same():
    frame, receiver = spoilt(0 * NOISE), ua.receiver("adaptive", first_slots=6, rounds=2)
    whole, stream = receiver(frame.received[0], frame.pilots[0]), receiver.stream()
    slots = zip(frame.received[0].unbind(1), frame.pilots[0].unbind(1), strict=True)
    fed = next(count for count, slot in enumerate(slots, 1) if stream.feed(*slot))
    assert fed == whole.slots + 1
    assert torch.equal(stream.estimate.channel, whole.channel)


def test_a_receiver_of_ones_own_learns_the_positions_unless_its_weights_fix_a_size():
    class Own(MatchedFilter):
        def estimate_part(self, received, pilots, part):
            seen.append((part.subcarriers.tolist(), received.shape[1]))
            return self.estimate(received, pilots)

    seen, frame, receiver = [], spoilt(NOISE), Own()
    receiver(frame.received[0], frame.pilots[0])
    receiver.gains = torch.nn.Parameter(torch.ones(60))
    receiver(frame.received[0], frame.pilots[0])
    assert seen == [(P, 4), (list(range(6)), 6)]


def test_fading_a_jammer_and_sparse_pilots_are_not_dead_parts():
    few_paths = ua.OneRing(min_paths=1, max_paths=3)
    for antennas, active, slots, snr_db in itertools.product((1, 8), (1, 2, 30), (1, 12), (10, 30)):
        size = {"antennas": antennas, "active": active, "snr_db": snr_db, "subcarriers": 4}
        assert all(map(torch.all, live_parts(*frames(20, slots, channel=few_paths, **size)[:2])))
    jammed = WHOLE.received.clone()
    jammed[:, 0] += 300 * NOISE[:, 0]
    assert all(map(torch.all, live_parts(jammed, WHOLE.pilots)))
    assert all(map(torch.all, live_parts(WHOLE.channel, torch.eye(60).expand(2, 6, 60, 60) + 0j)))


def loud(shape, *places, rank=None):
    """A disturbance 20 dB above the signal, white or from so many directions, on some places."""
    random = torch.Generator().manual_seed(0)
    symbols, directions = (
        torch.randn(size, dtype=torch.complex64, generator=random)
        for size in ((*shape[:3], rank or 1), (rank or 1, shape[3]))
    )
    white = torch.randn(shape, dtype=torch.complex64, generator=random)
    added = torch.zeros_like(white)
    added[places] = (symbols @ directions if rank else white)[places]
    return 10 * added


ALL = slice(None)


@pytest.mark.parametrize("rank", [None, 1], ids=["noise", "interferer"])
@pytest.mark.parametrize("places", [(0,), (slice(3),), (ALL, slice(5)), (ALL, ALL, slice(7))])
@pytest.mark.parametrize("active", [1, 30])
def test_loud_parts_do_not_make_the_rest_null(active, places, rank):
    received, pilots = frames(8, 7, active=active, subcarriers=4, snr_db=10)[:2]
    received = received + received.std() * loud(received.shape, ALL, *places, rank=rank)
    assert all(map(torch.all, live_parts(received, pilots)))


def test_one_user_uneven_pilots_and_a_quiet_site_lose_nothing():
    alone = frames(10, 100, active=1, subcarriers=16, pilots="identical", snr_db=20)
    cell_free = {"antennas": 112, "array": {"sites": 7}, "fixed_noise": True, "snr_db": 17}
    quiet = frames(10, 30, **cell_free, subcarriers=1, power_control=0.27, channel=ua.OneRing())
    skipping = torch.rand(26, 60, generator=torch.Generator().manual_seed(0)) < 0.6
    uneven = WHOLE.pilots * skipping, WHOLE.pilots * torch.logspace(-1, 1, 26)[:, None]
    for received, pilots in (
        alone[:2],
        quiet[:2],
        *((s @ WHOLE.channel + NOISE, s) for s in uneven),
    ):
        assert all(map(torch.all, live_parts(received, pilots)))


@pytest.mark.parametrize(("active", "snr_db"), [(1, 30), (5, 10), (50, 10)])
def test_guard_tones_are_found_at_the_papers_size(active, snr_db):
    system = ua.System(active=active, snr_db=snr_db)
    received, pilots, channel, *_ = ua.Simulator(system, ua.OneRing()).frames(range(3), 14)
    received[:, [0, 7]] -= (pilots @ channel)[:, [0, 7]]
    assert live_parts(received, pilots).subcarriers.tolist() == 3 * [[False, *6 * [True], False]]


def test_faults_keep_their_places_in_the_whole_frame():
    class Own(MatchedFilter):
        def estimate(self, received, pilots):
            _, *sizes = (*received.shape, pilots.shape[-1])
            length = dict(zip(DEAD, sizes, strict=True))
            faults = {name: torch.ones(1, *[length[of]] if of else []) for name, of in AXES.items()}
            return super().estimate(received, pilots)._replace(faults=faults)

    frame = spoilt(0 * NOISE)
    faults = Own()(frame.received[0], frame.pilots[0]).faults
    for name, along in AXES.items():
        assert (faults[name] == 0).nonzero().flatten().tolist() == DEAD.get(along, [])


def test_the_command_says_what_it_set_aside(evaluate, tmp_path):
    frame = spoilt(NOISE)
    np.savez("frame.npz", **{name: each[0] for name, each in zip("YSH", frame, strict=False)})
    printed = evaluate("scheme=angular", "input=frame.npz", "output_dir=.")
    assert "subcarriers set aside, being null or only noise: 2 5\n" in printed
    assert "0 missed, 0 false alarms" in printed
    assert float(printed.split("NMSE ")[1].split()[0]) < -25
    assert np.load(tmp_path / "estimate.npz")["set_aside_antennas"].nonzero()[0].tolist() == [3]


@pytest.mark.parametrize(
    ("system", "told", "status"),
    [
        ({"active": 0}, {}, ua.Status.ONLY_NOISE),
        ({"active": 0}, {"noise_variance": 1e3}, ua.Status.ONLY_NOISE),
        ({"snr_db": -3}, {}, ua.Status.MOSTLY_NOISE),
    ],
)
def test_an_adaptive_scheme_keeps_what_the_screens_found(system, told, status):
    frame = frames(1, 24, **SIZE | system)
    assert ua.receiver("adaptive", first_slots=23, **told)(*frame[:2]).status == status


@pytest.mark.parametrize("slots", [4, 12])
def test_the_quick_look_at_the_powers_hides_no_null_part(slots, monkeypatch):
    frame, random = frames(24, slots, subcarriers=4), torch.Generator().manual_seed(0)
    received = frame.received.clone()
    noise = torch.randn(received.shape, dtype=received.dtype, generator=random) * received.std()
    noise *= torch.logspace(-2, -0.3, 24).view(-1, 1, 1, 1)
    for axis in (1, 2, 3):
        received[axis::4].select(axis, 1).copy_(noise[axis::4].select(axis, 1))
    quick = dead_parts.live_parts(received, frame.pilots)
    monkeypatch.setattr(dead_parts, "_has_weak_parts", lambda *_: torch.ones(24, 3, dtype=bool))
    assert all(map(torch.equal, quick, dead_parts.live_parts(received, frame.pilots)))
    assert not all(map(torch.all, quick))
