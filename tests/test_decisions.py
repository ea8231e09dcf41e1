"""`estimate.active` is a good decision, and `estimate.score` ranks the users as it does."""

import numpy as np
import pytest
import torch
from conftest import ON_ANY_PILOTS, frames, needed

import unfolded_amp as ua
from unfolded_amp.numerics.signals import power

GRID = ua.OneRingGrid()
WIDE = {"users": 100, "active": 12, "antennas": 64, "channel": GRID, "power_spread_db": 20}
CASES = {
    "few slots": {"slots": 5, "users": 60, "active": 6},
    "low SNR": {"slots": 16, "snr_db": 5, "channel": ua.channel("rayleigh")},
    "weak users": {"slots": 24, "power_spread_db": 20, "channel": GRID},
    "one subcarrier": {"slots": 10, "antennas": 5, "subcarriers": 1, "snr_db": 15},
    "weak users told apart by angle": {"trials": 2, "slots": 9, "subcarriers": 3, **WIDE},
}


class Shrink(ua.Denoiser):
    def forward(self, seen):
        observed = seen.field / seen.precision
        energy = (power(observed) * seen.precision).mean((1, 3), keepdim=True)
        return observed * (1 - 1.5 / energy).clamp_min(0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "name", ["spatial", "angular", "turbo", "learned_spatial", "learned_turbo", "own"]
)
def test_active_is_about_as_good_as_the_better_detector(name, case):
    frame = frames(**{"trials": 4} | CASES[case])
    own = ua.receiver("spatial", denoiser=Shrink(), iterations=12)
    receiver = own if name == "own" else ua.receiver(name)
    estimate = receiver.run_on(frame)
    better = min(int((each != frame.active).sum()) for each in estimate.detections.values())
    assert (estimate.active != frame.active).sum() <= 2 * better + len(frame.active) / 4
    assert torch.equal(estimate.active, estimate.score > 0)


@pytest.mark.parametrize("detect_on", [None, 1])
@pytest.mark.parametrize(
    ("name", "detector", "settings"),
    [
        ("spatial", "belief", {}),
        ("angular", "gain", {}),
        ("turbo", "belief", {"rounds": 3}),
        ("adaptive", "belief", {"rounds": 3, "first_slots": 5, "warm_start": True}),
    ],
)
def test_the_default_detector_changes_only_the_decision(name, detector, settings, detect_on):
    frame = frames(2, 6, snr_db=10)
    ours, papers = (
        ua.receiver(name, **settings, **own, detect_on=detect_on).run_on(frame)
        for own in ({}, {"detector": detector})
    )
    assert torch.equal(papers.active, papers.detections[detector])
    assert not torch.equal(ours.active, papers.active)
    for field in ("channel", "slots", "iterations", "detections"):
        torch.testing.assert_close(getattr(ours, field), getattr(papers, field), rtol=0, atol=0)
    # The goodness-of-fit test judges the decision.
    assert ((ours.status == papers.status) | (ours.reason != papers.reason)).all()


@pytest.mark.parametrize("name", ["spatial", "angular"])
@pytest.mark.parametrize("slots", [6, 24])
def test_the_evidence_does_not_depend_on_the_rest_of_the_batch(name, slots):
    frame, receiver = frames(4, slots, snr_db=12, activity=0.15), ua.receiver(name)
    alone = [receiver(y, s).score for y, s in zip(frame.received, frame.pilots, strict=True)]
    together = receiver.run_on(frame).score
    torch.testing.assert_close(together, torch.stack(alone), rtol=0.02, atol=0.02)


@pytest.mark.filterwarnings("ignore::unfolded_amp.InputWarning")
@pytest.mark.parametrize("name", [name for name in ON_ANY_PILOTS if "adaptive_" not in name])
def test_one_threshold_on_the_score_gives_the_decisions_in_all_frames(name):
    settings = {"active": 4} if name in ("somp", "gsp") else {}
    settings |= {"first_slots": 16} if name == "adaptive" else {}
    receiver, lacking = ua.receiver(name, **settings), frames(1, 16)
    lacking.pilots[..., :3] = 0
    clean, noisy, empty = frames(1, 16), frames(1, 16, snr_db=-3), frames(1, 16, active=0)
    estimates = [
        receiver.run_on(frame, **needed(receiver, frame))
        for frame in (clean, noisy, empty, lacking, frames(1, 1), frames(1, 3, snr_db=60))
    ]
    score = torch.cat([each.score for each in estimates])
    active = torch.cat([each.active for each in estimates])
    assert score[active].min() > score[~active].max()


def test_frames_in_which_mmv_amp_swings_do_not_swamp_its_roc():
    system = ua.System(users=300, active=50, antennas=48, subcarriers=1)
    simulator = ua.Simulator(system, ua.channel("rayleigh"), seed=2)
    frame = simulator.frames(range(6), 30)
    estimate = ua.receiver("mmv_amp").run_on(frame, gains=simulator.gains(range(6)))
    assert (estimate.iterations == 200).any()
    threshold = np.quantile(estimate.score[~frame.active], 1 - 1e-3)
    missed = (estimate.score[frame.active] <= threshold).float().mean()
    assert missed < (~estimate.active[frame.active]).float().mean() + 0.1


def test_mmv_amp_reports_nobody_when_it_diverges():
    frame = frames(1, 8)
    pilots = frame.pilots[..., :1].expand(-1, -1, -1, 40)
    receiver = ua.receiver("mmv_amp", damping=0, activity=0.999)
    estimate = receiver(pilots @ frame.channel, pilots, gains=torch.full((40,), 100.0))
    assert estimate.status == ua.Status.DIVERGED
    assert not estimate.active.any()
