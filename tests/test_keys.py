"""A key of evaluate.py is obeyed or refused."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from conftest import SMALL, SYSTEM, read_rows

import unfolded_amp as ua
from unfolded_amp.cli import evaluate as entry_point
from unfolded_amp.cli.sweep import sweep_arguments
from unfolded_amp.receivers import catalogue, checkpoints

CHECKPOINT = Path(__file__).parent / "data" / "format1" / "best.ckpt"
RING = catalogue.entry("channel", "one_ring")
QUICK = {"system": SYSTEM, "slots": 8, "trials": 2, "plots": False, "progress": False}
KEYS = [*SMALL, "slots=8", "trials=2", "plots=false"]


class Scaled(ua.Receiver):
    def __init__(self, start=1.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(start))

    def unroll(self, received, pilots):
        channel = self.gain * pilots.mH @ received / pilots.shape[-2]
        yield ua.Stage(channel, channel.abs().mean((1, 3)) - 1)


@pytest.fixture
def asked(evaluate, monkeypatch):
    """The arguments that a command gives `ua.sweep`."""
    calls = []
    monkeypatch.setattr(entry_point, "run_sweep", lambda c: calls.append(sweep_arguments(c)))
    return lambda *keys: (evaluate(*keys), calls[-1])[1]


def checkpoint(start=None, **trained_on):
    """The key for a file like the stored one, but for what it was trained on and from."""
    content = torch.load(CHECKPOINT)
    record = content[checkpoints.KEY]
    record["trained_on"] |= trained_on
    record["untrained"] = checkpoints.recipe(start) if start else record["untrained"]
    torch.save(checkpoints.for_a_file(content), "own.ckpt")
    return "checkpoint=own.ckpt"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("axes=GM", "axes does nothing without input"),
        ("export_format=v5", "without export"),
        ("ray_address=node", "without engine=ray"),
        ("plots=false plot_width=page", "without plots"),
        ("system.active=5 system.activity=0.1", "takes the place of system.active"),
        ("gains=true", "turbo cannot use gains"),
        ("scheme=ep state_evolution=true", "cannot use state_evolution"),
        ("figure=10 table=1", "different jobs"),
        ("figure=12 scheme=[turbo,ep]", "none of the cases runs scheme ep"),
        ("cases=[{schemes:[trubo]},{}]", "did you mean 'turbo'"),
        ("cases=[{system:{users:60}}] system.users=70", "every case has its own system.users"),
        ("scheme=learned_spatial scheme.damping=0.9", "in place of damping"),
        ("scheme=learned_turbo scheme.iterations=5", "scheme.module_a.iterations"),
        ("input=a.mat trials=3", "input= does not use trials"),
        ("input=a.mat seed=3", "seed sets up a simulation"),
        ("input=a.mat figure=10", "does not use figure"),
        ("export=a.mat slots=8 scheme=ep", "export= does not use scheme"),
        ("export=a.mat slots=8 output_dir=out", "does not use output_dir"),
        ("export=a.mat slots=[8,12]", "one G"),
        ("target_mse=0.1 scheme=1 slots=8", "target_mse= does not use slots"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(evaluate, refusal, tmp_path, arguments, complaint):
    assert complaint in refusal(evaluate, *arguments.split())
    assert not list(tmp_path.iterdir())


def test_keys_outrank_what_a_figure_or_a_scenario_sets(asked):
    assert not asked("figure=6", "scheme=gsp")["state_evolution"]
    assert asked("scenario=cell_free", "scheme=turbo")["gains"] == [False]
    arguments = asked("table=1", "cases=[{slots:[9]},{system:{users:60}}]")
    assert (arguments["slots"], [case["slots"] for case in arguments["cases"]]) == (
        None,
        [[9], [72]],
    )
    (turbo,) = asked("scheme=learned_turbo", "scheme.module_a.iterations=5")["scheme"].values()
    assert turbo.settings.module_a["iterations"] == 5
    assert turbo.settings.module_a["constants"]


def test_redraw_obeys_its_keys(evaluate, refusal, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "unfolded_amp.report.pictures.write_pictures", lambda *given: drawn.append(given[2])
    )
    keys = [*SMALL, "scheme=gsp", "slots=8", "trials=2", "output_dir=out"]
    evaluate(*keys, "plots=false")
    evaluate(*keys, "redraw=true", "panels=[roc]")
    assert [layouts["figure"] for layouts in drawn] == [["roc"]]
    for other in ("slots=9", "trials=3", "seed=1", "label=new"):
        assert "run without redraw" in refusal(evaluate, *keys, other, "redraw=true")


def test_a_checkpoint_is_tested_on_what_it_was_trained_on(asked):
    key = checkpoint(channel=RING | {"max_paths": 9}, slots=[8, 12], gains=0.5)
    arguments = asked(key, "scheme=ep", "channel.min_paths=2", "system.array.rows=2")
    assert arguments["channel"] == {"one_ring": ua.OneRing(min_paths=2, max_paths=9)}
    assert (arguments["slots"], arguments["gains"]) == ([8, 12], [False, True])
    assert (arguments["system"]["users"], arguments["system"]["array"]["rows"]) == (40, 2)
    arguments = asked(key, "channel=one_ring_grid", "slots=5")
    assert (list(arguments["channel"]), arguments["slots"]) == (["one_ring_grid"], [5])
    assert asked(key, "scenario=paper")["system"]["users"] == 500


def test_a_checkpoint_of_a_mixture(asked, evaluate):
    key = checkpoint(
        cases=[
            {"channel": "rayleigh", "system": {"users": [40, 60]}},
            {"channel": "one_ring", "channel_settings": {"max_paths": 9}, "slots": 7},
            {"channel": "rayleigh", "slots": {"log": [4, 16]}},
        ]
    )
    arguments = asked(key, "system.active=3")
    assert list(arguments["channel"]) == ["rayleigh"]
    assert [
        (case["system"]["users"], case["system"]["active"], case["slots"])
        for case in arguments["cases"]
    ] == [(50, 3, [10]), (40, 3, [8])]
    assert "add one of: channel=one_ring channel.max_paths=9" in evaluate(key)
    assert asked(key, "channel=one_ring", "channel.max_paths=9")["slots"] == [7]


def test_a_checkpoint_cannot_choose_code_through_its_channel(
    evaluate, refusal, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "unasked.py").write_text("")
    for channel in ({"_target_": "unasked.Mine"}, RING | {"part": {"_target_": "unasked.Mine"}}):
        assert "imports=MODULE" in refusal(evaluate, checkpoint(channel=channel))
    assert "unasked" not in sys.modules


def test_only_an_untrained_start_is_called_so(asked):
    moved = Scaled()
    moved.gain.data += 1
    for start, name in [
        (None, "untrained"),
        (ua.receiver("spatial", learn=["mean_damping"], tied=True), "untrained"),
        (ua.receiver("neural_amp", weights="untrained"), "untrained"),
        (Scaled(), "untrained"),
        (ua.receiver("neural_amp"), "start"),
        (ua.receiver("learned_turbo"), "start"),
        (moved, "start"),
    ]:
        assert list(asked(checkpoint(start))["scheme"]) == ["trained", name]


def test_a_checkpoints_settings_on_a_file(evaluate, refusal):
    evaluate(f"checkpoint={CHECKPOINT}", "trials=1", "export=frame.mat")
    keys = [f"checkpoint={CHECKPOINT}", "input=frame.mat", "output_dir=."]
    assert "K=40 users" in evaluate(*keys, "scheme.trained.detector=gain")
    assert '"detector": "gain"' in scipy.io.loadmat("estimate.mat")["settings"][0]
    assert "in place of damping" in refusal(evaluate, *keys, "scheme.damping=0.9")


def repeats(evaluate, *keys):
    evaluate("--config-name=first/config.yaml", "output_dir=again", *keys)
    return read_rows(Path("again/results.csv")) == read_rows(Path("first/results.csv"))


@pytest.mark.parametrize(
    "keys",
    [
        ["scheme=[gsp,somp]", r"label=é \${cost}", "until.erroneous_frames=1"],
        ["scheme=gsp", "channel=narrow_ring", "channel.max_paths=50"],
        ["scheme=covariance", "scenario=spread", "noise_variance=true"],
        ["figure=5", "scheme.iterations=2"],
        [f"checkpoint={CHECKPOINT}"],
    ],
    ids=range(5),
)
def test_a_commands_own_config_repeats_it(evaluate, keys):
    evaluate(*KEYS, *keys, "output_dir=first")
    assert repeats(evaluate)


def test_a_sweeps_own_config_repeats_it(evaluate, refusal):
    random = np.random.default_rng(0)
    np.save("bank.npy", random.standard_normal((30, 16)) + 1j * random.standard_normal((30, 16)))
    arguments = QUICK | {
        "channel": ["rayleigh", ua.channel("file", path="bank.npy")],
        "system": SYSTEM | {"array": [{"rows": 1}, {"rows": 2}]},
        "panels": {"one": ["pe"], "two": ["mse"]},
    }
    schemes = [ua.receiver(1, iterations=2, damping=each) for each in (0.1, 0.2)]
    folder = ua.sweep(schemes, output_dir="runs", subfolder=True, **arguments).folder
    shutil.copytree(folder, "first")
    assert repeats(evaluate, "panels=[roc]")
    assert f"to {folder}" in evaluate("-cn", "first/config.yaml")
    assert "sets all that scenario" in refusal(evaluate, "-cn", "first/config", "scenario=spread")
    np.save("bank.npy", 2 * np.load("bank.npy"))
    assert "have changed" in refusal(evaluate, "-cn", "first/config.yaml")


def test_a_config_holds_weights_of_ones_own_or_is_refused(evaluate, refusal):
    receiver = Scaled(start=0.5)
    receiver.gain.data += 0.25
    ua.sweep(receiver, output_dir="first", **QUICK)
    path = Path("first/config.yaml")
    record = yaml.safe_load(path.read_text())
    assert repeats(evaluate)
    # As earlier releases wrote it.
    path.write_text(yaml.safe_dump(record | {"scheme": {"Scaled": catalogue.describe(receiver)}}))
    assert "lacks its weights" in refusal(evaluate, "-cn", path, "output_dir=other")


def test_the_config_of_a_moved_run_goes_on_where_it_now_lies(evaluate, tmp_path, no_pictures):
    evaluate(*SMALL, "scheme=gsp", "slots=6", "trials=2", "output_dir=old")
    (tmp_path / "old").rename(tmp_path / "new")
    assert "Reusing 2 trials" in evaluate("--config-name=new/config.yaml", "trials=3")
    assert not (tmp_path / "old").exists()
