import numpy as np
import pytest
import scipy.io
import torch
from conftest import DENSE_WIDEBAND, frames, nmse_db
from torch.func import functional_call

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.frames import prepare
from unfolded_amp.inference.ep.network import start
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.wide.cavity import SolvedGrid
from unfolded_amp.inference.ep.wide.haste import HASTY
from unfolded_amp.io.export import write_estimate
from unfolded_amp.receivers.losses import Loss

SIZE = {"users": 60, "active": 12, "antennas": 16, "subcarriers": 24}


@pytest.fixture(scope="module")
def frame():
    return frames(1, 2, **SIZE)


def only(frame, subcarriers):
    return ua.Frame(*(each if each is frame.active else each[:, subcarriers] for each in frame))


def test_two_slots_suffice_where_ep_is_lost(frame):
    wide, narrow = (ua.receiver(name).run_on(frame) for name in ("wideband", "ep"))
    achieved = nmse_db(wide.channel, frame.channel)
    assert torch.equal(wide.active, frame.active)
    assert achieved < -25 < -10 < nmse_db(narrow.channel, frame.channel)
    assert wide.predicted_nmse_db.item() == pytest.approx(achieved, abs=3)
    assert wide.status != ua.Status.UNEXPLAINED


@pytest.mark.parametrize(
    "system", [{"subcarriers": 1}, {"subcarriers": 8, "channel": ua.channel("rayleigh")}], ids=str
)
def test_with_no_structure_in_delay_it_is_ep(system):
    frame = frames(1, 12, **SIZE | system)
    wide, narrow = (ua.receiver(name).run_on(frame) for name in ("wideband", "ep"))
    assert torch.equal(wide.channel, narrow.channel)
    assert torch.equal(wide.score, narrow.score)


def test_a_wide_band_that_the_delays_do_not_help_gets_the_whole_of_ep():
    frame = frames(1, 10, **SIZE | {"subcarriers": 32})
    phases = torch.rand(32, 60, 1, generator=torch.Generator().manual_seed(0))
    pilots = frame.pilots * (2j * torch.pi * phases).exp().mT  # no two subcarriers' channels agree
    wide, narrow = (ua.receiver(name)(frame.received, pilots) for name in ("wideband", "ep"))
    assert narrow.iterations > HASTY.opening.iterations
    assert torch.equal(wide.channel, narrow.channel)


def test_indices_put_shuffled_and_missing_subcarriers_in_their_places(frame):
    order = torch.randperm(24, generator=torch.Generator().manual_seed(0))
    some, others = only(frame, order[:19]), order[19:]
    receiver = ua.receiver(
        "wideband",
        subcarrier_indices=(order[:19] - 12).tolist(),
        extra_indices=(others - 12).tolist(),
    )
    told, untold = receiver.run_on(some), ua.receiver("wideband").run_on(some)
    assert nmse_db(told.channel, some.channel) < -22 < -10 < nmse_db(untold.channel, some.channel)
    assert nmse_db(told.extra_channel, frame.channel[:, others]) < -18


@pytest.mark.parametrize("name", ["wideband", "adaptive_wideband"])
def test_dead_tones_leave_gaps_whose_channel_it_fills_on_request(frame, name, tmp_path):
    dead = [0, 11, 12]
    received = frame.received.index_fill(1, torch.tensor(dead), 0)
    with pytest.warns(ua.InputWarning, match="3 of 24 subcarriers"):
        estimate = ua.receiver(name, extra_indices=dead)(received, frame.pilots)
    assert not estimate.channel[:, dead].any()
    assert nmse_db(estimate.extra_channel, frame.channel[:, dead]) < -14

    write_estimate(tmp_path / "estimate.mat", estimate, "NPGM", {})
    assert np.array_equal(
        scipy.io.loadmat(tmp_path / "estimate.mat")["extra_channel"], estimate.extra_channel
    )


def test_it_says_so_where_the_pilots_tell_nothing():
    frame = frames(1, 4, subcarriers=8)
    with pytest.warns(ua.InputWarning, match="say nothing"):
        estimate = ua.receiver("wideband", extra_indices=[3, 24])(*frame[:2])
    assert torch.allclose(estimate.extra_channel[:, 0], estimate.channel[:, 3])
    assert not estimate.extra_channel[:, 1].any()


def test_it_says_so_where_the_indices_leave_a_scrap_of_a_band():
    indices = np.array([[*range(7), 500]])
    with pytest.warns(ua.InputWarning, match="band of only 1"):
        ua.receiver("wideband", subcarrier_indices=indices)(*frames(1, 4, subcarriers=8)[:2])


def test_a_split_band_still_gains_on_ep(frame):
    wide = ua.receiver("wideband", largest_system=16).run_on(frame)
    narrow = ua.receiver("ep").run_on(frame)
    assert nmse_db(wide.channel, frame.channel) < nmse_db(narrow.channel, frame.channel) - 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subcarrier_indices": [0, 1, 2]}, "3 entries, but the frame has 2"),
        ({"subcarrier_indices": [4, 4]}, "4 stands there twice"),
        ({"extra_indices": np.eye(2)}, "extra_indices.0: Input should be a valid integer"),
        ({"ep_weights": "abcd"}, "ep_weights must be"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ua.InputError, match=message):
        ua.receiver("wideband", **settings)(*frames()[:2])


def test_adaptive_wideband_spends_more_slots_on_a_harder_target():
    frame, used = frames(1, 12, **SIZE | {"subcarriers": 6}), []
    for target in (-6, -33):
        receiver = ua.receiver("adaptive_wideband", target_nmse_db=target, target_pe=0.02)
        estimate = receiver.run_on(frame)
        assert nmse_db(estimate.channel, frame.channel) < target + 2.5
        used.append(int(estimate.slots))
    assert used[0] < used[1] < 12

    stream = receiver.stream()
    fed = next(g for g in range(12) if stream.feed(frame.received[0, :, g], frame.pilots[0, :, g]))
    assert fed + 1 == used[1]
    assert torch.allclose(stream.estimate.channel, estimate.channel[0], atol=1e-4)


def grid_cavity(problem, state):
    return SolvedGrid(problem, state).cavity(state, everywhere=False)


def test_gradcheck_through_a_layer():
    frame = frames(1, 2, torch.complex128, users=4, active=2, antennas=3, subcarriers=3, snr_db=10)
    layer, problem = (
        ua.receiver("wideband").layer.double(),
        prepare(EpSettings(), frame.received, frame.pilots)[0],
    )
    state, delays, name = start(problem)[0], Delays.over(torch.arange(3), 3), "prior.first.weight"

    def run(received, variance, weight):
        own = problem._replace(received=received, delays=delays)
        cavity = grid_cavity(own, state._replace(variance=variance))
        arguments = own, state._replace(variance=variance, opening_odds=state.log_odds), cavity, 1
        belief = functional_call(layer, {name: weight}, arguments)
        return belief.amplitudes(cavity, delays), belief.log_odds, belief.power

    variance = torch.from_numpy(np.random.default_rng(0).random((4, 1, 27))) / 9
    inputs = problem.received, variance, layer.get_parameter(name)
    inputs = [each.detach().clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_a_held_belief_lets_the_gradient_see_that_a_strong_paths_mean_ignores_its_variance():
    frame = frames(1, 8, torch.complex128, users=2, active=2, antennas=3, subcarriers=3, snr_db=60)
    problem = prepare(EpSettings(), frame.received, frame.pilots)[0]
    state, delays = start(problem)[0], Delays.over(torch.arange(3), 3)
    problem = problem._replace(delays=delays)
    state = state._replace(variance=state.variance.new_ones(2, 1, 27), opening_odds=state.log_odds)
    held = grid_cavity(problem, state)
    belief = ua.receiver("wideband").layer(problem, state, held, 1)

    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    cavity = grid_cavity(problem, state._replace(variance=scale * state.variance))
    belief.amplitudes(cavity, delays).abs().square().sum().log().backward()
    assert abs(scale.grad) < 1e-3


def test_a_released_run_finds_its_loss_again():
    system = ua.System(users=30, active=4, antennas=8, subcarriers=6)
    receiver = ua.receiver("wideband", iterations=2, weights=DENSE_WIDEBAND)
    loss = receiver.training_loss(ua.Simulator(system).frames(range(2), 3), Loss(detection=1), 0)
    assert loss == pytest.approx(-19.2904, rel=1e-4)  # as release 0.3.0 computes it


@pytest.mark.usefixtures("no_pictures", "brief_opening")
def test_it_trains_from_plain_bayesian_learning_and_keeps_its_ep(command, tmp_path):
    size = {"users": 30, "active": 8, "antennas": 8, "subcarriers": 6, "snr_db": 10}
    keys = "model=wideband cases=[] slots=3 layers=2 steps=25 held_out_batches=2 output_dir=run"
    system = (f"system.{key}={value}" for key, value in size.items())
    command(main, *keys.split(), *system, "learning_rate=0.01")
    trained = ua.load(tmp_path / "run" / "last.ckpt")
    untrained = ua.receiver("wideband", weights="untrained", iterations=2)
    unseen = frames(3, 3, channel=ua.OneRingGrid(), seed=9, **size)
    after, before = (each.training_loss(unseen, Loss(), 0) for each in (trained, untrained))
    assert after < before - 0.1

    stored = torch.load(tmp_path / "run" / "last.ckpt", weights_only=True)["state_dict"]
    assert all(torch.equal(x, stored[f"receiver.{key}"]) for key, x in trained.state_dict().items())
    assert trained.settings.ep_weights == ua.receiver("ep").current_settings()["weights"]
