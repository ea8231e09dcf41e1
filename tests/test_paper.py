"""State evolution, Table I and the figures' configs."""

import numpy as np
import pytest
import torch
from conftest import SMALL, frames, read_rows

import unfolded_amp as ua
from unfolded_amp.cli import evaluate as entry_point
from unfolded_amp.cli.sweep import sweep_arguments
from unfolded_amp.experiments.plan import make_plan
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import scored
from unfolded_amp.report.complexity import multiplications
from unfolded_amp.report.roc import roc

PAPER = ua.Simulator(ua.System(antennas=16, subcarriers=1))


def decibels_apart(first, second):
    return abs(10 * np.log10(float(first) / float(second)))


@pytest.mark.parametrize(("slots", "published"), [(30, 0.98918), (70, 0.0027302)])
def test_state_evolution_predicts_the_published_mse(slots, published):
    by_iteration = ua.state_evolution(ua.receiver("spatial"), PAPER, slots)
    assert decibels_apart(by_iteration[-1], published) < 0.5
    assert by_iteration[0] > by_iteration[-1]


def test_state_evolution_predicts_scheme_2():
    simulator, receiver = ua.Simulator(ua.System(antennas=32, subcarriers=4)), ua.receiver(2)
    frame = simulator.frames(range(4), 60)
    measured = (receiver(*frame[:2]).channel - frame.channel).abs().square().mean()
    assert decibels_apart(ua.state_evolution(receiver, simulator, 60)[-1], measured) < 1


def test_it_says_how_many_slots_an_mse_needs(evaluate, monkeypatch):
    monkeypatch.setattr("unfolded_amp.experiments.prediction.SAMPLES", 2**15)
    printed = evaluate(
        "scheme=1", "system.antennas=16", "system.subcarriers=1", "target_mse=0.0045"
    )
    assert int(printed.split()[-1]) == pytest.approx(62, abs=1)  # the published curve's


def test_the_multiplications_of_table_1():
    sizes = {"k": 10, "ka": 2, "m": 3, "p": 5, "g": 7}
    assert multiplications("spatial", **sizes) == 4200 + 1050 + 1680 + 3000
    assert multiplications("gsp", **sizes) == 2400 + 315 + 1120 + 80
    assert multiplications("somp", **sizes) == 2250 + 315 + (145 + 600) / 2
    assert multiplications("dsamp", **sizes) == 2550 + 15 + (290 + 1200) / 2


def test_table_1_runs_with_the_baselines_told(evaluate, no_pictures):
    printed = evaluate("table=1", *SMALL, "slots=20", "trials=2", "scheme.rounds=2")
    assert "seconds_per_frame" in printed
    somp = next(line for line in reversed(printed.splitlines()) if line.startswith("somp"))
    assert somp.split()[7] == "4.0"  # an iteration for each active user


def test_the_roc_of_an_earlier_format_counts_the_scores():
    frame = frames(6, 3)
    estimate = ua.receiver("spatial")(*frame[:2])
    curve = roc(Tally.of(scored(estimate, frame)))
    assert len(curve[0]) > 20
    for threshold, alarms, misses in zip(*curve, strict=True):
        above = (estimate.score.double() >= threshold).to(torch.float64)
        assert alarms == pytest.approx(above[~frame.active].mean().item())
        assert misses == pytest.approx(1 - above[frame.active].mean().item())


@pytest.fixture
def plan(evaluate, monkeypatch):
    """What a command would run."""
    configs = []
    monkeypatch.setattr(entry_point, "run_sweep", lambda c: configs.append(sweep_arguments(c)))
    return lambda *keys: (evaluate(*keys), make_plan(SweepSettings(**configs[-1])))[1]


@pytest.mark.parametrize("figure", range(5, 13))
def test_every_figure_plans_a_sweep_at_the_papers_size(plan, figure):
    planned = plan(f"figure={figure}", "full=true")
    jobs, rule, config = planned.jobs, planned.rule, planned.config
    assert rule.trials == {10: 2000, 11: 2000, 12: 1000}.get(figure, 3000)
    assert len(jobs) >= 8
    assert ("mse" in config["panels"][f"figure{figure}"]) == (figure in (7, 9, 11, 12))
    assert "evidence" not in detectors(jobs).values()


def detectors(jobs):
    return {job.point.scheme: dict(job.receiver.settings).get("detector") for job in jobs}


def test_some_of_a_figures_schemes_keep_the_papers_detectors(plan):
    jobs = plan("figure=10", "scheme=[1,2]").jobs
    assert detectors(jobs) == {"spatial": "belief", "angular": "gain"}


def test_figures_10_and_11_share_one_run(evaluate, tmp_path, monkeypatch, empty_pictures):
    monkeypatch.setattr("unfolded_amp.experiments.prediction.SAMPLES", 2**12)
    small = [*SMALL, "trials=2", "scheme.rounds=2", "slots=[14,16]", "state_evolution=true"]
    assert "Estimated time left" in evaluate("figure=10", *small)
    evaluate("figure=11", *small)
    (folder,) = (tmp_path / "outputs").iterdir()
    made = {path.name for path in folder.iterdir()}
    assert made >= {
        "figure10.png",
        "figure11.pdf",
        "roc.png",
        "slots_used.png",
        "state_evolution.csv",
    }
    predicted = {
        row["scheme"] for row in read_rows(folder / "results.csv") if row["predicted_mse"] != "nan"
    }
    assert predicted == {"spatial", "angular"}


def test_the_most_specific_setting_wins(plan):
    keys = ["system.antennas=128", "scheme.iterations=50", "scheme.gsp.iterations=10"]
    jobs = plan("figure=7", *keys).jobs
    assert {job.point.system["antennas"] for job in jobs} == {128}
    iterations = {job.point.scheme: dict(job.receiver.settings).get("iterations") for job in jobs}
    assert (iterations["spatial"], iterations["gsp"]) == (50, 10)
    assert plan("scheme=4", "slots=80").jobs[0].receiver.settings.max_slots == 80
    assert {job.point.slots for job in plan("figure=12", "scheme=turbo").jobs} == {16}
