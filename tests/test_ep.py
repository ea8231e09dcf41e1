import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from conftest import SMALL, frames, nmse_db
from scipy.optimize import minimize
from torch.func import functional_call

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.inference import covariance as powers_fit
from unfolded_amp.inference import gaussian, products
from unfolded_amp.inference.cavity import cavity_of, cavity_of_sites, leave_out
from unfolded_amp.inference.ep.first.network import FirstNetwork
from unfolded_amp.inference.ep.frames import prepare
from unfolded_amp.inference.ep.network import start
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.shortlist import activity_statistic

DATA = Path(__file__).parent / "data"
RAYLEIGH = ua.channel("rayleigh")


def problem_of(frame):
    return prepare(EpSettings(), frame.received, frame.pilots)[0]


@pytest.mark.parametrize("passing", [2**21, 250], ids=["whole", "in parts"])
@pytest.mark.parametrize("bins", [1, 6], ids=["direct", "packed"])
def test_the_gaussian_step_matches_brute_force(monkeypatch, passing, bins):
    monkeypatch.setattr(products, "PASSING_ENTRIES", passing)
    monkeypatch.setattr(gaussian, "JITTER", 0)
    received, pilots = (
        each[0] for each in frames(1, 5, torch.complex128, users=12, antennas=12)[:2]
    )
    variance = torch.from_numpy(np.random.default_rng(0).random((12, 2, bins)))
    posterior = gaussian.posterior(received, pilots, variance, variance.new_tensor([0.7, 0.3]))

    p, k = 1, 7  # and the last antenna, which is of the last cell of the second site
    s, r, v = pilots[p], received[p, :, -1], variance[:, 1, -1]
    u, q = posterior.correlation[p, :, 1, -1, -1], posterior.sensitivity[p, :, 1, -1]
    covariance = torch.linalg.inv(s.mH @ s / 0.3 + torch.diag(1 / v))
    assert torch.allclose(v * u, covariance @ s.mH @ r / 0.3)
    assert torch.allclose(v * (1 - q * v), covariance.diagonal().real)

    # Leaving user k out gives the observation C = u/q, of variance D = 1/q - v.
    others = torch.arange(12) != k
    noise = (s[:, others] * v[others]) @ s[:, others].mH + 0.3 * torch.eye(5, dtype=torch.float64)
    weights = torch.linalg.solve(noise, s[:, k]).conj()
    assert torch.allclose(u[k] / q[k], weights @ r / (weights @ s[:, k]))
    assert torch.allclose(1 / q[k] - v[k], 1 / (weights @ s[:, k]).real)


def log_likelihood(received, pilots, powers, noise):
    covariance = (pilots * powers) @ pilots.mH + noise * torch.eye(pilots.shape[1])
    fit = (received.conj() * torch.linalg.solve(covariance, received)).real.sum()
    return -fit - received.shape[-1] * torch.linalg.slogdet(covariance)[1].sum()


def test_the_cavity_gives_the_likelihood_of_one_users_power():
    received, pilots = (each[0] for each in frames(1, 6, torch.complex128, subcarriers=1)[:2])
    powers = torch.from_numpy(np.random.default_rng(0).random(40))
    variance, level = powers[:, None, None], powers.new_tensor(2.5)
    solved = gaussian.posterior(received, pilots, variance, powers.new_tensor([0.3]))
    ratio = leave_out(solved, variance, torch.float64).likelihood.log_ratio(level)[7]
    sending, silent = (
        log_likelihood(received, pilots, powers.index_fill(0, torch.tensor(7), x), 0.3)
        for x in (2.5, 0)
    )
    assert ratio.item() == pytest.approx((sending - silent).item())


def test_coordinate_descent_reaches_what_a_general_optimiser_does(monkeypatch):
    monkeypatch.setattr(powers_fit, "SOAKED_ENTRIES", 0)
    frame = frames(1, 6, torch.complex128, RAYLEIGH, users=12, snr_db=10)
    received, pilots = frame.received[0], frame.pilots[0]

    def cost(values):
        values = torch.tensor(values, requires_grad=True)
        (loss := -log_likelihood(received, pilots, values[1:], values[0])).backward()
        return loss.item(), values.grad.numpy()

    best = minimize(cost, np.full(13, 0.3), jac=True, bounds=[(1e-9, None)] * 13, tol=1e-12).x
    found = powers_fit.maximum_likelihood(received, pilots, sweeps=500, tolerance=1e-8)
    assert [found.noise_variance, *found.powers] == pytest.approx(best, abs=1e-3)


def test_a_silent_users_statistic_keeps_its_bound():
    frame = frames(1, 10, torch.complex128, users=3000, active=0)
    variance = torch.zeros(3000, 1, 16, dtype=torch.float64)
    found = activity_statistic(
        cavity_of(problem_of(frame), variance, variance.new_ones(1)).likelihood
    )
    assert 0 < (found > 2).double().mean() < np.exp(-2)


@pytest.mark.parametrize(
    ("channel", "ruled_out"), [(RAYLEIGH, True), (ua.OneRingGrid(), False)], ids=["none", "sparse"]
)
def test_the_frame_shows_whether_there_is_structure_in_angle(channel, ruled_out):
    frame = frames(1, 20, channel=channel, users=100, active=15, antennas=64, subcarriers=4)
    assert start(problem_of(frame))[0].structure.ruled_out() == ruled_out


@pytest.mark.parametrize(("bins", "prior"), [(1, "coarse"), (4, "fine")])
def test_gradcheck_through_a_layer(bins, prior):
    frame = frames(1, 3, torch.complex128, users=5, active=2, antennas=4, snr_db=10)
    layer, problem = ua.receiver("ep").layer.double(), problem_of(frame)
    state, _ = start(problem)
    name = f"{prior}.embed_cell.weight"

    def run(received, variance, weight):
        own = problem._replace(received=received)
        cavity = cavity_of(own, variance, state.noise_variance)
        arguments = own, state._replace(variance=variance), cavity, 1
        belief = functional_call(layer, {name: weight}, arguments)
        return belief.channel(cavity), belief.log_odds, belief.power

    inputs = problem.received, state.variance.repeat(1, 1, bins) + 0.1, layer.get_parameter(name)
    inputs = [each.detach().clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_ten_slots_suffice_at_the_papers_size():
    frame = ua.Simulator(seed=11).frames(range(4), 10)
    estimate = ua.receiver("ep")(frame.received, frame.pilots)
    oracle = ua.receiver("oracle_mmse")(frame.received, frame.pilots, frame)
    achieved = nmse_db(estimate.channel, frame.channel)
    assert torch.equal(estimate.active, frame.active)
    assert achieved < nmse_db(oracle.channel, frame.channel) + 2
    assert estimate.predicted_nmse_db.mean() == pytest.approx(achieved, abs=1.5)


@pytest.mark.parametrize("name", ["ep", "covariance"])
@pytest.mark.parametrize(
    ("slots", "system"),
    [
        (30, {"active": 20, "antennas": 16, "snr_db": 50, "power_spread_db": 50}),
        (30, {"active": 70, "antennas": 200, "snr_db": 0}),
    ],
    ids=["gains 50 dB apart", "crowded"],
)
def test_the_defaults_suit_any_gains_and_any_load(name, slots, system):
    frame = frames(4, slots, channel=RAYLEIGH, users=300, subcarriers=1, fixed_noise=True, **system)
    estimate = ua.receiver(name)(*frame[:2])
    assert (estimate.active != frame.active).sum() <= 4
    assert (estimate.status != ua.Status.UNEXPLAINED).all()


def test_the_probabilities_are_calibrated_where_detection_is_hard():
    size = {"users": 150, "active": 20, "antennas": 24, "subcarriers": 2, "snr_db": 10}
    frame = frames(24, 8, channel=ua.OneRing(), power_spread_db=12, **size)
    probability = ua.receiver("ep")(frame.received, frame.pilots).probability
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 1.1)):
        inside = (low <= probability) & (probability < high)
        assert inside.sum() > 80
        observed = frame.active[inside].float().mean().item()
        assert observed == pytest.approx(probability[inside].mean().item(), abs=0.08)


def test_it_estimates_the_noise():
    frame = frames(4, 24, snr_db=15)
    ratio = ua.receiver("ep")(*frame[:2]).noise_variance / frame.noise_variance.mean(-1)
    assert ratio.tolist() == pytest.approx([1] * 4, abs=0.2)


def test_a_site_that_hears_nothing_does_no_harm():
    frame = frames(2, 20, antennas=32, array={"sites": 2})
    frame.received[..., 16:] = frame.channel[..., 16:] = 0
    with pytest.warns(ua.InputWarning):
        estimate = ua.receiver("ep", array={"sites": 2})(*frame[:2])
    assert nmse_db(estimate.channel, frame.channel) < -20
    assert not (estimate.active & ~frame.active).any()


def test_adaptive_ep_spends_more_slots_on_a_harder_target():
    size = {"users": 120, "active": 14, "antennas": 32, "subcarriers": 4}
    frame = frames(4, 30, channel=ua.OneRingGrid(min_paths=5, max_paths=8), **size)
    used = []
    for target in (-12, -24):
        targets = {"target_nmse_db": target, "target_pe": 0.02}  # so that the NMSE decides
        estimate = ua.receiver("adaptive_ep", first_slots=4, **targets)(*frame[:2])
        assert (estimate.status == ua.Status.CONVERGED).all()
        assert target - 5 < nmse_db(estimate.channel, frame.channel) < target + 1.5
        used.append(estimate.slots)
    assert (used[0] < used[1]).all()


def test_ep_trains_and_its_checkpoint_holds_the_weights(command, tmp_path, no_pictures):
    small = ["cases=[]", "system.users=40", "system.active=8", "system.antennas=16", "slots=5"]
    printed = command(
        main, "model=ep", *small, "layers=4", "steps=25", "held_out_batches=4", "output_dir=run"
    )
    assert float(printed.split("Gain: ")[1].split()[0]) > 0.1
    loaded = ua.load(tmp_path / "run" / "best.ckpt")
    stored = torch.load(tmp_path / "run" / "best.ckpt", weights_only=True)["state_dict"]
    assert all(
        torch.equal(value, stored[f"receiver.{key}"]) for key, value in loaded.state_dict().items()
    )


def test_the_first_networks_weights_give_what_they_gave():
    weights = yaml.safe_load((DATA / "format1" / "ep.yaml").read_text())["weights"]
    receiver = ua.receiver("ep", weights=weights)
    with np.load(DATA / "format1" / "ep.npz") as stored:
        estimate = receiver(stored["received"], stored["pilots"])
        assert nmse_db(estimate.channel, torch.from_numpy(stored["channel"])) < -60
        assert estimate.probability.numpy() == pytest.approx(stored["probability"], abs=1e-3)
    with pytest.raises(ua.InputError, match="cannot use noise_variance"):
        receiver(*frames()[:2], noise_variance=1.0)


def test_a_run_that_began_with_the_first_network_resumes_with_it(command, tmp_path, no_pictures):
    folder = Path("outputs", "train-ep-74e623bb")
    shutil.copytree(DATA / "format1" / folder.name, tmp_path / folder)
    keys = "cases=[] slots=10 layers=4 batch_size=2 held_out_batches=2 steps=12 validate_every=2"
    assert f"Resuming in {folder}" in command(main, "model=ep", *SMALL, *keys.split())
    assert torch.load(folder / "last.ckpt")["global_step"] == 12
    assert isinstance(ua.load(folder / "last.ckpt").layer, FirstNetwork)


def test_a_sweep_counts_and_prints_the_frames_with_too_few_slots(evaluate, no_pictures):
    system = ["system.users=200", "system.active=40", "system.antennas=8", "system.subcarriers=2"]
    keys = "scheme=ep channel=rayleigh slots=[6,60] trials=3 output_dir=out"
    assert "unexplained" in evaluate(*system, *keys.split())
    hopeless, easy = ua.read_results("out").rows
    assert (hopeless["unexplained"], hopeless["erroneous_frames"]) == (3, 3)
    assert (easy["unexplained"], easy["erroneous_frames"]) == (0, 0)


def test_building_it_leaves_the_users_generator_alone():
    before = torch.get_rng_state()
    ua.receiver("ep")
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("slots", [3, 12])
def test_few_columns_give_a_whole_sites_cavity(slots):
    frame = frames(2, slots, torch.complex128)
    problem = prepare(EpSettings(array={"sites": 2}), frame.received, frame.pilots)[0]
    state, whole = start(problem)
    fewer = cavity_of_sites(problem, state.variance, state.noise_variance, state.candidates)
    assert fewer.posterior.correlation.shape[-1] == min(slots, 8)
    torch.testing.assert_close(
        [*fewer[2:], *fewer.posterior[1:]], [*whole[2:], *whole.posterior[1:]]
    )
