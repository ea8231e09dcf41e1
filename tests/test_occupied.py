"""The wideband layers resolve only the occupied bins into delays."""

import pytest
import torch
from conftest import DENSE_WIDEBAND, frames, nmse_db
from hypothesis import given
from hypothesis import strategies as st

import unfolded_amp as ua
from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.inference.cavity import cavity_of
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.frames import prepare
from unfolded_amp.inference.ep.network import start
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.wide import network
from unfolded_amp.inference.ep.wide.cavity import SolvedGrid
from unfolded_amp.inference.ep.wide.occupancy import pilots_repeat
from unfolded_amp.inference.networks.plane import OverPlane, over_bins
from unfolded_amp.inference.occupied import Occupied
from unfolded_amp.inference.shortlist import activity_statistic
from unfolded_amp.numerics.signals import power, to_angular

WIDE = {"users": 40, "active": 6, "antennas": 32, "subcarriers": 32}


def random_mask(seed, rows, columns):
    mask = torch.rand(3, 2, rows, columns, generator=torch.Generator().manual_seed(seed)) < 0.5
    return mask.index_fill(-1, torch.tensor(seed % columns), True)


@given(seed=st.integers(0, 99), rows=st.integers(1, 2), columns=st.integers(1, 6))
def test_each_line_of_occupied_bins_is_convolved_as_a_ring(seed, rows, columns):
    torch.manual_seed(seed)
    mask, layer = random_mask(seed, rows, columns), OverPlane(2, 3, reach=2)
    atoms, expected = torch.randn(*mask.shape, 7, 2), []
    for line, kept in zip(atoms.flatten(0, 2), mask.flatten(0, 2), strict=True):
        shifted = [line[kept].roll((-n, -d), (0, 1)) for n in (-1, 0, 1) for d in range(-2, 3)]
        expected.append(torch.cat(shifted, -1) @ layer.weight.T + layer.bias)
    occupied = Occupied.of(mask.flatten(2), AntennaArray(rows=rows))
    torch.testing.assert_close(layer(atoms[mask], occupied), torch.cat(expected))


@given(seed=st.integers(0, 99), rows=st.integers(1, 2), users=st.integers(1, 4))
def test_the_row_stands_for_the_whole_grid(seed, rows, users):
    torch.manual_seed(seed)
    mask, array = random_mask(seed, rows, 5).flatten(2), AntennaArray(rows=rows)
    occupied, even, own = (
        Occupied.of(mask, array),
        torch.rand(*mask.shape, 1),
        torch.rand(*mask.shape, 4),
    )
    whole = own.where(mask[..., None], even)
    assert torch.equal(occupied.merged(even, occupied.picked(own)), whole)
    torch.testing.assert_close(occupied.by_delay(even, own[mask]), whole.sum(2))
    held = (own * mask[..., None])[..., None]
    pooled = torch.cat([held.mean(2), held.amax(2)], -1)
    torch.testing.assert_close(over_bins(own[mask][..., None], occupied), pooled)
    for some, row, part in occupied.split(users, mask.device):
        assert all(map(torch.equal, part, Occupied.of(mask[some], array)))
        assert torch.equal(own[mask][row], own[some][mask[some]])


def on_a_grid(most):
    """A frame, and a state in which few bins have much variance, and one active user has none."""
    frame = frames(1, 3, torch.complex128, users=12, active=3, antennas=16, subcarriers=6)
    problem = prepare(EpSettings(), frame.received, frame.pilots)[0]
    state, delays = start(problem)[0], Delays.over(torch.arange(6), most)
    missed = int(frame.active[0].nonzero()[0])
    random = torch.Generator().manual_seed(0)
    variance = torch.rand(12, 1, 16, delays.size, dtype=torch.float64, generator=random) / 100
    variance = variance.where(torch.rand(12, 1, 16, 1, generator=random) < 0.3, 1e-8)
    variance[missed] = 0
    state = state._replace(variance=variance.flatten(2), noise_variance=variance.new_tensor([0.05]))
    return problem._replace(delays=delays), state, missed


@pytest.mark.parametrize("most", [6, 3], ids=["whole", "split"])
def test_an_occupied_bin_gets_the_exact_cavity_and_an_empty_one_its_mean(most):
    problem, state, _ = on_a_grid(most)
    exact = cavity_of(problem, state.variance, state.noise_variance)
    cavity = SolvedGrid(problem, state).cavity(state, everywhere=False)
    empty = cavity.occupied.empty
    assert 0.2 < empty.double().mean() < 0.8
    for theirs, even, own in zip(
        exact.likelihood[::2], *(x.likelihood[::2] for x in cavity[:2]), strict=True
    ):
        theirs = theirs.view(*empty.shape, -1)
        torch.testing.assert_close(own[:, 0], theirs[~empty])
        torch.testing.assert_close(even[empty], theirs[empty].mean(-1), rtol=1e-4, atol=0)
    torch.testing.assert_close(cavity.left(), exact.left())


def test_a_review_gives_the_exact_statistic():
    problem, state, missed = on_a_grid(6)
    state = state.among(state.candidates[state.candidates % 2 != missed % 2])
    everyone = state.among(torch.arange(12))
    exact = activity_statistic(cavity_of(problem, *everyone[:2]).likelihood)
    dropped = torch.arange(12) % 2 == missed % 2
    torch.testing.assert_close(SolvedGrid(problem, state).review(dropped), exact * dropped)


def test_a_missed_user_stands_out_most_and_most_silent_ones_do_not():
    frame, receiver, seen = frames(1, 2, **WIDE), ua.receiver("wideband"), []
    receiver.layer.register_forward_pre_hook(lambda _, given: seen.append(given[:2]))
    receiver.run_on(frame)
    (problem, state), (missed, *others) = seen[-1], frame.active[0].nonzero()[:, 0]
    silent, without = ~frame.active[0], SolvedGrid(problem, state.among(torch.stack(others)))
    assert without.standing_out(silent.index_fill(0, missed, True), 1).nonzero() == missed
    solved = SolvedGrid(problem, state.among(frame.active[0].nonzero()[:, 0]))
    assert solved.standing_out(silent, len(silent)).sum() < silent.sum() / 2


def last_occupied(frame):
    """The mask [K, M] of the last layer, and the estimate."""
    receiver, seen = ua.receiver("wideband"), []
    receiver.layer.register_forward_pre_hook(lambda _, given: seen.append(given[1:3]))
    estimate = receiver.run_on(frame)
    state, cavity = seen[-1]
    mask = torch.zeros_like(frame.channel[0, 0], dtype=torch.bool)
    return mask.index_copy(0, state.candidates, ~cavity.occupied.empty[:, 0]), estimate


def test_paths_on_the_angular_grid_leave_most_bins_empty():
    frame = frames(1, 2, **WIDE)
    (mask, estimate), true = last_occupied(frame), power(to_angular(frame.channel[0], LINE)).mean(0)
    assert mask[true > 1e-3 * true.max()].all()
    assert mask[frame.active[0]].float().mean() < 0.3
    assert nmse_db(estimate.channel, frame.channel) < -35


def test_paths_that_leak_occupy_even_the_bins_too_weak_to_show_them():
    frame = frames(1, 2, channel=ua.OneRing(min_paths=2, max_paths=3), **WIDE)
    mask, estimate = last_occupied(frame)
    everywhere = ua.receiver("wideband", weights=DENSE_WIDEBAND).run_on(frame)
    assert mask[frame.active[0]].float().mean() > 0.8
    assert (
        nmse_db(estimate.channel, frame.channel) < nmse_db(everywhere.channel, frame.channel) + 0.3
    )


def test_a_crowded_frame_has_no_empty_bin():
    frame = frames(1, 2, **WIDE | {"active": 16, "subcarriers": 8})
    ours, theirs = (
        ua.receiver("wideband", weights=x).run_on(frame) for x in ("shipped", DENSE_WIDEBAND)
    )
    assert ours.iterations > ua.receiver("ep").run_on(frame).iterations
    assert nmse_db(ours.channel, theirs.channel) < -80


def test_a_user_that_hides_behind_anothers_repeated_pilot_is_recalled():
    frame = ua.Simulator(ua.System(pilots="identical"), seed=13).frames([86], 10)
    narrow, wide = (ua.receiver(name).run_on(frame) for name in ("ep", "wideband"))
    assert (frame.active & ~narrow.active).any()
    assert torch.equal(wide.active, frame.active)


@pytest.mark.parametrize("kind", ["distinct", "identical"])
def test_pilots_repeat_even_if_each_users_are_delayed(kind):
    pilots = frames(4, 3, subcarriers=8, users=200, pilots=kind).pilots
    ramps = torch.outer(torch.arange(8.0), torch.arange(200.0)).mul(1j).exp()[:, None]
    found = pilots_repeat(pilots * ramps, Delays.over(torch.arange(8), 8))
    assert found.tolist() == [kind == "identical"] * 4


def with_and_without_haste(frame, monkeypatch):
    hasty = ua.receiver("wideband").run_on(frame)
    monkeypatch.setattr(network, "MANY_SUBCARRIERS", 999)
    return hasty, ua.receiver("wideband").run_on(frame)


def test_haste_saves_an_easy_frame_layers_and_loses_it_nothing(monkeypatch):
    frame = frames(1, 2, **WIDE)
    hasty, usual = with_and_without_haste(frame, monkeypatch)
    assert hasty.iterations < usual.iterations
    assert torch.equal(hasty.active, frame.active)
    assert (hasty.probability - frame.active.float()).abs().sum() < 0.02
    assert nmse_db(hasty.channel, frame.channel) < nmse_db(usual.channel, frame.channel) + 0.5


def test_haste_does_not_recall_everyone_from_under_a_rough_first_layer():
    receiver, counts = ua.receiver("wideband"), []
    receiver.layer.register_forward_pre_hook(lambda _, x: counts.append(len(x[1].candidates)))
    frame = frames(1, 6, **WIDE)
    assert torch.equal(receiver.run_on(frame).active, frame.active)
    assert max(counts) <= 2 * frame.active.sum()


@pytest.mark.parametrize(
    "harder",
    [{"snr_db": 0}, {"channel": ua.OneRing(min_paths=1, max_paths=1)}],
    ids=["noisy", "leaky"],
)
def test_a_harder_frame_is_solved_as_if_haste_had_not_been_tried(harder, monkeypatch):
    hasty, usual = with_and_without_haste(frames(1, 2, **WIDE | harder), monkeypatch)
    assert torch.equal(hasty.channel, usual.channel)


def test_an_easy_and_a_harder_frame_in_one_batch_keep_their_own_schedules():
    each = frames(1, 2, **WIDE), frames(1, 2, **WIDE | {"snr_db": 0})
    receiver = ua.receiver("wideband")
    together = receiver.run_on(ua.Frame(*map(torch.cat, zip(*each, strict=True))))
    for b, alone in enumerate(map(receiver.run_on, each)):
        assert together.iterations[b] == alone.iterations
        assert nmse_db(together.channel[b], alone.channel[0]) < -80
