import pytest
import torch
from conftest import frames

import unfolded_amp as ua
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import scored


def tally(estimate, truth):
    return Tally.of(scored(estimate, truth))


def test_the_scores_of_a_made_up_estimate():
    truth = frames(2)
    active = truth.active.clone()
    active[0, active[0].nonzero()[0]] = False
    active[0, (~truth.active[0]).nonzero()[:2]] = True
    counts = torch.tensor([5, 7])
    estimate = ua.Estimate(
        active, active.float(), truth.channel * 0.9, counts, torch.tensor([2, 0]), counts, {}
    )
    row = tally(estimate, truth).summary("")
    assert (row["errors"], row["diverged"], row["mean_slots"]) == (3, 1, 6)
    assert (row["pe"], row["p_miss"], row["p_false_alarm"]) == (3 / 80, 1 / 8, 2 / 72)
    assert row["success_rate"] == 0.5
    assert row["nmse_db"] == pytest.approx(-20)
    assert row["mse"] == pytest.approx(float(truth.channel.abs().square().mean()) / 100, rel=1e-5)


def test_tallies_add_up_and_survive_json():
    frame, receiver = frames(4, 5), ua.receiver("spatial")
    whole = tally(receiver(*frame[:2]), frame)
    total = Tally()
    for part in (slice(0, 1), slice(1, 4)):
        truth = ua.Frame(*(tensor[part] for tensor in frame))
        stored = tally(receiver(*truth[:2]), truth).model_dump_json()
        total = Tally.joined([total, Tally.model_validate_json(stored)])
    assert total.summary("gain") == pytest.approx(whole.summary("gain"))
    assert total.active_scores == whole.active_scores


def test_a_non_finite_estimate_is_scored_as_diverged():
    frame = frames()
    estimate = ua.receiver("spatial")(*frame[:2])
    row = tally(estimate._replace(channel=estimate.channel * torch.nan), frame).summary("belief")
    assert (row["diverged"], row["nmse_db"]) == (1, 0)
