import pytest
import torch
from conftest import frames, nmse_db

import unfolded_amp as ua
from unfolded_amp.inference.amp import network
from unfolded_amp.inference.amp.denoiser import SpikeAndSlab
from unfolded_amp.inference.amp.structure import SharedBeliefs
from unfolded_amp.numerics.signals import normalise, power


class WithoutVariance(SpikeAndSlab):
    def forward(self, seen):
        return super().forward(seen)._replace(variance=None)


class Wiener(ua.Denoiser):
    """A Gaussian prior that is the same for all."""

    def forward(self, seen):
        slab = 1 / seen.field.shape[2]
        return seen.value * slab / (slab + seen.variance)


class Blind(ua.Refinement):
    def forward(self, belief):
        return belief.mean((1, 2, 3), keepdim=True)


def test_the_papers_parts_run_fused_and_given_ones_on_the_layers(monkeypatch):
    frame, fused, calls = frames(), network.solve_fused, []
    monkeypatch.setattr(network, "solve_fused", lambda *a, **k: calls.append(1) or fused(*a, **k))
    usual = ua.receiver("angular", iterations=10).run_on(frame)
    parts = {"denoiser": SpikeAndSlab(), "refinement": [SharedBeliefs("angular")]}
    given = ua.receiver("angular", iterations=10, **parts).run_on(frame)
    assert len(calls) == 1
    assert nmse_db(given.channel, usual.channel) < -70


def test_a_measured_slope_is_the_posterior_variance():
    """Bayes' rule gives Var = D dE/dC, once the likelihood ratio has its full weight."""
    frame, settings = frames(1, 20, torch.complex128), {"iterations": 8, "llr_scale": 1}
    exact = ua.receiver("spatial", **settings).run_on(frame)
    measured = ua.receiver("spatial", denoiser=WithoutVariance(), **settings).run_on(frame)
    assert -200 < nmse_db(measured.channel, exact.channel) < -35


def test_a_linear_denoiser_settles_on_lmmse():
    frame = frames(1, 30, torch.complex128, users=60)
    received, pilots = (normalise(each)[0] for each in frame[:2])
    prior = {"sparsity": 0.5, "variance": 1, "noise_variance": 0.1}
    settings = ua.AmpSettings(iterations=150, tolerance=0, prior=prior)
    found = ua.GmmvAmp("spatial", settings, Wiener())(received, pilots).channel
    exact = pilots.mH @ torch.linalg.solve(pilots @ pilots.mH + 6 * torch.eye(30), received)
    assert nmse_db(found, exact) < -80


def test_state_evolution_follows_the_given_denoiser():
    system = ua.System(users=200, active=200, antennas=4, subcarriers=1, snr_db=20)
    simulator = ua.Simulator(system, ua.channel("rayleigh"))
    receiver = ua.receiver("spatial", denoiser=Wiener(), iterations=30, mute_noise=False)
    frame = simulator.frames(range(8), 100)
    measured = power(receiver.run_on(frame).channel - frame.channel).mean().item()
    predicted = ua.state_evolution(receiver, simulator, 100)[-1].item()
    # Half of the dimensions go unseen.
    assert predicted == pytest.approx(0.5 * power(frame.channel).mean().item(), rel=0.08)
    assert predicted == pytest.approx(measured, rel=0.08)


def test_without_the_sharing_of_beliefs_it_needs_more_slots():
    frame = frames(2, 7, channel=ua.channel("rayleigh"))
    usual, blind = (
        ua.receiver("spatial", refinement=each).run_on(frame) for each in (None, Blind())
    )
    assert nmse_db(usual.channel, frame.channel) < nmse_db(blind.channel, frame.channel) - 6


def test_dropout_does_not_pass_for_a_slope():
    class Dropping(Wiener):
        def forward(self, seen):
            return super().forward(seen) * torch.dropout(torch.ones(seen.field.shape), 0.1, True)

    frame = frames(1, 30)
    estimate = ua.receiver("spatial", denoiser=Dropping(), iterations=6).run_on(frame)
    assert nmse_db(estimate.channel, frame.channel) < -2


class Flat(ua.Refinement):
    def forward(self, belief):
        return belief.mean((1, 3))


class Real(ua.Denoiser):
    def forward(self, seen):
        return seen.value.abs()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"denoiser": Wiener}, "an instance of a ua.Denoiser"),
        ({"refinement": []}, "an instance of a ua.Refinement"),
        ({"denoiser": Real()}, r"Real must return a complex mean of shape \[1, 2, 40, 16\]"),
        ({"refinement": Flat()}, "what the refinement returns must be real, of shape"),
        ({"denoiser": ua.Denoiser()}, "must define forward"),
    ],
)
def test_a_wrong_part_is_named(parts, message):
    with pytest.raises(ua.InputError, match=message):
        ua.receiver("angular", **parts).run_on(frames())


class Counting(SpikeAndSlab):
    """Rules out all but the first four users, and counts each one's layers in its memory."""

    def forward(self, seen):
        found = super().forward(seen)
        names, count = seen.memory or (torch.arange(40.0)[None], torch.zeros(1, 40))
        self.log.append((names[0].tolist(), count[0].tolist(), seen.left_out))
        belief = (names < 4).float()[:, None, :, None].expand_as(found.mean)
        return found._replace(mean=found.mean * belief, belief=belief, memory=(names, count + 1))


def test_users_that_are_ruled_out_wait_until_the_residual_asks_for_them():
    frame, denoiser = frames(slots=24), Counting()
    denoiser.log, settings = [], ua.AmpSettings(iterations=4, tolerance=0)
    amp = ua.GmmvAmp("spatial", settings, denoiser, drop_below=0.01)
    assert not amp(frame.received, frame.pilots).channel[:, :, 4:].any()
    everyone, second, third, (names, counts, left_out) = denoiser.log
    assert (len(everyone[0]), second[0], third[0], third[2]) == (40, [0, 1, 2, 3], [0, 1, 2, 3], 36)
    assert set(names) >= set(frame.active[0].nonzero()[:, 0].tolist())
    assert (counts, left_out) == ([3] * 4 + [1] * 8, 28)
    with pytest.raises(ua.InputError, match="drop_below must be a probability"):
        ua.GmmvAmp("spatial", settings, drop_below=1.0)


def test_a_shortlist_gives_a_lone_frame_what_it_gives_in_a_batch():
    frame = ua.Simulator(ua.System(users=40, active=4, antennas=8, subcarriers=2)).frames(
        [0, 1], 24
    )
    amp = ua.GmmvAmp("spatial", ua.AmpSettings(iterations=60, tolerance=0.01), drop_below=0.01)
    both = amp(frame.received, frame.pilots)
    assert (both.status == ua.Status.CONVERGED).all()
    assert (both.channel == 0).any()
    for trial in range(2):
        alone = amp(frame.received[trial, None], frame.pilots[trial, None])
        assert alone.iterations == both.iterations[trial]
        torch.testing.assert_close(alone.channel[0], both.channel[trial], rtol=1e-3, atol=1e-3)


def test_without_a_belief_it_is_the_share_that_the_mean_keeps():
    class Quarter(ua.Denoiser):
        def forward(self, seen):
            return seen.value / 4

    amp = ua.GmmvAmp("spatial", ua.AmpSettings(iterations=1), Quarter())
    assert amp(*frames()[:2]).belief.numpy() == pytest.approx(0.25, abs=1e-3)
