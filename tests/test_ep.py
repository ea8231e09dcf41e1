import pytest
import torch
from conftest import frames, nmse_db
from torch.func import functional_call

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.ep import gaussian
from unfolded_amp.ep.gaussian import GaussianModel
from unfolded_amp.ep.layer import initial_state


@pytest.mark.parametrize("kept", [2**25, 500], ids=["kept", "in parts"])
def test_the_gaussian_step_matches_brute_force(monkeypatch, kept):
    monkeypatch.setattr(gaussian, "KEPT_OUTER_PRODUCTS", kept)
    monkeypatch.setattr(gaussian, "PASSING_OUTER_PRODUCTS", 250)
    monkeypatch.setattr(gaussian, "JITTER", 0)
    received, pilots = frames(2, 5, torch.complex128, users=12, antennas=3)[:2]
    variance = torch.rand(2, 12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    posterior = GaussianModel(received, pilots).posterior(
        variance, torch.full((2, 1, 1), 0.3, dtype=torch.float64)
    )

    b, p, k, m = 1, 1, 7, 2
    s, r, v = pilots[b, p], received[b, p, :, m], variance[b, :, m]
    u, q = posterior.correlation[b, p, :, m], posterior.sensitivity[b, p, :, m]
    covariance = torch.linalg.inv(s.mH @ s / 0.3 + torch.diag(1 / v))
    assert torch.allclose(v * u, covariance @ s.mH @ r / 0.3)
    assert torch.allclose(v * (1 - q * v), covariance.diagonal().real)

    # Leaving user k out gives the observation C = u/q, of variance D = 1/q - v.
    others = torch.arange(12) != k
    noise = (s[:, others] * v[others]) @ s[:, others].mH + 0.3 * torch.eye(5, dtype=torch.float64)
    weights = torch.linalg.solve(noise, s[:, k]).conj()
    assert torch.allclose(u[k] / q[k], weights @ r / (weights @ s[:, k]))
    assert torch.allclose(1 / q[k] - v[k], 1 / (weights @ s[:, k]).real)


def test_gradcheck_through_three_layers():
    frame = frames(1, 3, torch.complex128, users=5, active=2, antennas=4, snr_db=10)
    layer = ua.receiver("ep").layer.double()

    def run(received, pilots, weight):
        model = GaussianModel(received / 2, pilots)
        state = initial_state(model)
        for index in range(3):
            state = functional_call(
                layer, {"prior.embed_bin.weight": weight}, (model, state, index)
            ).state
        return state.channel(), state.log_odds

    inputs = (frame.received, frame.pilots, layer.prior.embed_bin.weight.clone())
    assert torch.autograd.gradcheck(run, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_ten_slots_suffice_at_the_papers_size():
    frame = ua.Simulator(seed=11).frames(range(4), 10)
    estimate = ua.receiver("ep")(frame.received, frame.pilots)
    oracle = ua.receiver("oracle_mmse")(frame.received, frame.pilots, frame)
    achieved = nmse_db(estimate.channel, frame.channel)
    assert torch.equal(estimate.active, frame.active)
    assert achieved < nmse_db(oracle.channel, frame.channel) + 2
    assert estimate.predicted_nmse_db.mean() == pytest.approx(achieved, abs=1.5)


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
    small = ["cases=[]", "system.users=40", "system.active=4", "system.antennas=16", "slots=8"]
    printed = command(
        main, "model=ep", *small, "layers=4", "steps=25", "held_out_batches=4", "output_dir=run"
    )
    assert float(printed.split("Gain: ")[1].split()[0]) > 1
    loaded = ua.load(tmp_path / "run" / "best.ckpt")
    stored = torch.load(tmp_path / "run" / "best.ckpt", weights_only=True)["state_dict"]
    assert all(
        torch.equal(value, stored[f"receiver.{key}"]) for key, value in loaded.state_dict().items()
    )


def test_building_it_leaves_the_users_generator_alone():
    before = torch.get_rng_state()
    ua.receiver("ep")
    assert torch.equal(torch.get_rng_state(), before)
