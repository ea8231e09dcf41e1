from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import frames, nmse_db
from torch.func import functional_call

from unfolded_amp import Status
from unfolded_amp.core.amp_constants import Constants, paper_constants
from unfolded_amp.inference.amp.denoiser import denoise
from unfolded_amp.inference.amp.em import initial_sparsity
from unfolded_amp.inference.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.inference.amp.state import Prior
from unfolded_amp.inference.amp.structure import refine
from unfolded_amp.numerics.signals import power

REFERENCE = np.load(Path(__file__).parent / "data" / "iterates.npz")


def amp(domain="spatial", **settings):
    return GmmvAmp(domain, AmpSettings(**settings))


@pytest.mark.parametrize("iterations", [1, 3, 20])
@pytest.mark.parametrize("domain", ["spatial", "angular"])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.complex128, 1e-6), (torch.complex64, 2e-5)])
def test_the_iterates_match_the_authors(domain, iterations, dtype, atol):
    received = torch.tensor(REFERENCE["received" if domain == "spatial" else "received_angular"])
    solution = amp(
        domain,
        iterations=iterations,
        tolerance=0,
        llr_scale=1,
        initial_sparsity=float(REFERENCE["initial_sparsity"]),
        initial_factor_variance=1 / float(power(received).mean()),
    )(received[None].to(dtype), torch.tensor(REFERENCE["pilots"])[None].to(dtype))
    for ours, name in ((solution.channel, "estimate"), (solution.belief, "belief")):
        assert np.abs(ours[0].numpy() - REFERENCE[f"{domain}_{name}_{iterations}"]).max() < atol


def test_the_initial_sparsity_matches_the_authors_and_is_capped():
    assert initial_sparsity(16, 40) == pytest.approx(REFERENCE["initial_sparsity"], rel=1e-4)
    assert initial_sparsity(50, 50) == initial_sparsity(80, 50) == 0.9
    assert 0 < initial_sparsity(1, 10_000) < 1e-4


@pytest.mark.parametrize("observed", [0.1 + 0.2j, 1.5 - 1j])
def test_the_denoiser_matches_numerical_integration(observed):
    sparsity, mean, slab, variance = 0.2, 0.3 + 0.1j, 1.3, 0.4
    axis = np.linspace(-7, 7, 701)
    x = axis[:, None] + 1j * axis

    def density(value, centre, spread):
        return np.exp(-(np.abs(value - centre) ** 2) / spread) / (np.pi * spread)

    weights = sparsity * density(x, mean, slab) * density(observed, x, variance) * 0.02**2
    weights /= weights.sum() + (1 - sparsity) * density(observed, 0, variance)
    first, second = (weights * x).sum(), (weights * np.abs(x) ** 2).sum()

    def entry(value):
        return torch.tensor(np.full((1, 1, 1), value))

    prior = Prior(entry(sparsity), entry(mean), entry(slab), entry(1.0))
    constants = Constants(**paper_constants(damping=0, llr_scale=1))
    posterior = denoise(entry(observed / variance), entry(1 / variance), prior, constants)
    assert posterior.belief.item() == pytest.approx(weights.sum())
    assert posterior.mean.item() == pytest.approx(first)
    assert posterior.variance.item() == pytest.approx(second - abs(first) ** 2)


def test_the_angular_refinement_averages_the_neighbours_that_exist():
    belief = torch.arange(6.0).reshape(2, 1, 3)
    expected = torch.tensor([[2, 2, 3], [2, 3, 3.0]])
    assert torch.allclose(refine(belief, "angular")[:, 0], expected)
    assert refine(torch.full((1, 2, 1), 0.3), "angular").flatten().tolist() == pytest.approx(
        [0.3] * 2
    )


@pytest.mark.parametrize("domain", ["spatial", "angular"])
def test_gradcheck_through_four_layers(domain):
    frame = frames(1, 3, torch.complex128, users=5, active=2, antennas=2, snr_db=10)
    network = amp(domain, iterations=4, tolerance=0, learn=Constants._fields)
    names = [name for name, _ in network.named_parameters()]

    def run(received, pilots, *shifts):
        return functional_call(network, dict(zip(names, shifts, strict=True)), (received, pilots))[
            :3
        ]

    shifts = [torch.full((10,), 0.05, dtype=torch.float64) for _ in names]
    inputs = [each.requires_grad_() for each in (frame.received, frame.pilots, *shifts)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_learnable_layers_start_at_the_papers_algorithm():
    frame = frames(2, dtype=torch.complex128)
    fixed = amp(iterations=6)(frame.received, frame.pilots)
    learnable = amp(iterations=6, learn=Constants._fields)(frame.received, frame.pilots)
    assert torch.allclose(fixed.channel, learnable.channel, atol=1e-12)


@pytest.mark.parametrize("fused", [True, False])
def test_each_trial_stops_by_its_own_criterion(fused):
    frame, network = frames(4), amp(tolerance=1e-3, fused=fused)
    together = network(frame.received, frame.pilots)
    assert (together.status == Status.CONVERGED).all()
    assert len(set(together.iterations.tolist())) > 1
    for trial in range(4):
        alone = network(frame.received[trial, None], frame.pilots[trial, None])
        assert alone.iterations == together.iterations[trial]
        assert torch.allclose(alone.channel[0], together.channel[trial], atol=1e-4)


@pytest.mark.parametrize("fused", [True, False])
def test_a_known_gaussian_prior_gives_the_linear_mmse_estimate(fused):
    frame = frames(1, 60, users=20, active=20, snr_db=5)
    prior = {"sparsity": 1 - 1e-7, "variance": 2.5, "noise_variance": 16.0, "mean": 0.5j}
    sure = {"belief_offset": [50.0]}
    network = amp(prior=prior, constants=sure, fused=fused, tolerance=1e-6)
    solution = network(frame.received, frame.pilots)
    gram = frame.pilots.mH @ frame.pilots + 16 / 2.5 * torch.eye(20)
    exact = torch.linalg.solve(gram, frame.pilots.mH @ frame.received + 16 / 2.5 * 0.5j)
    assert nmse_db(solution.channel, exact) < -80
    assert torch.allclose(solution.noise_variance, torch.tensor(16.0))


@pytest.mark.parametrize("fused", [True, False])
def test_a_diverging_trial_is_finite_flagged_and_alone(fused):
    frame = frames(2)
    pilots = frame.pilots.clone()
    pilots[0] += 5  # AMP cannot cope with pilots far from zero mean
    solution = amp(fused=fused)(pilots @ frame.channel, pilots)
    assert solution.status[0] == Status.DIVERGED != solution.status[1]
    assert (solution.channel[0] == 0).all()
    assert nmse_db(solution.channel[1], frame.channel[1]) < -30


def test_the_layers_make_no_tensor_on_a_fixed_device():
    from unfolded_amp.inference.amp.em import initial_prior
    from unfolded_amp.inference.amp.state import Problem, State

    frame = frames()
    received, pilots, channel = (tensor.to("meta") for tensor in frame[:3])
    problem = Problem(received, pilots, power(pilots))
    state = State(channel, power(channel), received, power(received), initial_prior(problem, 20))
    layer = amp("angular", learn=["mean_damping"]).layers[0].to("meta")
    assert layer(problem, state).mean.device.type == "meta"
