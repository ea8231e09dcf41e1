"""A program written against release 0.2.0, with every name that its manual gave."""

import csv
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import unfolded_amp as ua

STORED = Path(__file__).parent / "data" / "format1"
SIZE = ["system.users=40", "system.active=4", "system.antennas=16", "system.subcarriers=2"]
SYSTEM = ua.System(
    users=40, active=4, antennas=16, subcarriers=2, snr_db=30, pilots="distinct",
    power_control=1.0, power_spread_db=0.0,
)  # fmt: skip
FRAME = ua.Simulator(SYSTEM, ua.channel("one_ring_grid"), seed=1).frames(range(2), slots=20)

AMP = {
    "iterations": 60, "tolerance": 1e-5, "damping": 0.3, "llr_scale": 0.5, "initial_snr_db": 20,
    "detector": "belief", "detect_on": None, "prior": None, "fused": True, "mute_noise": True,
    "belief_threshold": 0.5, "gain_threshold": 0.01, "share": 0.9,
}  # fmt: skip
TURBO = AMP | {
    "rounds": 3, "patience": 2, "module_a": {"iterations": 50}, "module_b": {"damping": 0.2},
    "reliable_threshold": 0.9, "cancelled_share": 0.8, "seed": 1,
}  # fmt: skip
SLOTS = {"first_slots": 19, "max_slots": 20}
SCHEMES = {
    "spatial": AMP | {"prior": {"sparsity": 0.1, "variance": 11, "noise_variance": 0.05}},
    "angular": AMP | {"min_bins": 8, "detector": "gain"},
    "turbo": TURBO,
    "adaptive": TURBO | SLOTS | {"min_snr_db": 20, "noise_variance": 0.05, "warm_start": True},
    "learned_spatial": {"final_solve": False},
    "learned_turbo": {},
    "ep": {"iterations": 8, "belief_threshold": 0.5},
    "adaptive_ep": SLOTS | {"target_nmse_db": -15, "target_pe": 1e-3},
    "somp": {"active": 4},
    "gsp": {"active": 4, "second_pass": True},
    "dsamp": {"snr_db": 30},
    "covariance": {"standard_errors": 2.5, "dynamic_range_db": 17},
    "oracle_ls": {},
    "oracle_mmse": {},
}
RECEIVER_TARGETS = [
    "simultaneous.Spatial", "simultaneous.Angular", "turbo.Turbo", "adaptive.Adaptive", "ep.Ep",
    "ep.AdaptiveEp", "greedy.Somp", "greedy.Gsp", "greedy.Dsamp", "covariance.Covariance",
    "oracles.OracleLs", "oracles.OracleMmse",
]  # fmt: skip
CHANNEL_TARGETS = {
    "channels.OneRing": {},
    "channels.OneRingGrid": {},
    "bank.Bank": {"path": "bank.npz", "variable": "H", "axes": "KM", "part": [0, 1]},
    "tr38901.Tr38901": {"scenario": "umi"},
}


class MatchedFilter(ua.Receiver):
    class Settings(ua.Settings):
        threshold: float = 2.0

    def estimate(self, received, pilots):
        channel = pilots.mH @ received / pilots.abs().square().sum(-2)[..., None]
        power = channel.abs().square().mean((1, 3))
        score = power / power.median(-1, keepdim=True).values
        ones = torch.ones(len(received), dtype=torch.int64)
        slots, status = ones * received.shape[-2], ones * ua.Status.CONVERGED
        return ua.Estimate(score > self.settings.threshold, score, channel, slots, status, ones, {})


class Rayleigh(ua.ChannelModel):
    def draw(self, random, users, antennas, subcarriers):
        real, imag = random.standard_normal((2, subcarriers, users, antennas))
        return (real + 1j * imag) / np.sqrt(2)


def write_yaml(path, content, header=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(header + yaml.safe_dump(content))


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", SCHEMES)
def test_a_scheme_with_its_settings(name):
    received, pilots, channel, active, noise_variance = FRAME
    receiver = ua.receiver(name, **SCHEMES[name])
    assert isinstance(receiver, ua.Receiver)
    assert isinstance(receiver, torch.nn.Module)
    assert isinstance(receiver.settings, ua.Settings)
    assert set(receiver.current_settings()) >= set(SCHEMES[name])
    truth = [ua.Frame(received, pilots, channel, active, noise_variance)] * ("oracle" in name)
    estimate = receiver(received.numpy(), pilots.numpy(), *truth)
    assert torch.equal(estimate.active, active)
    assert (estimate.channel - channel).norm() < 0.1 * channel.norm()
    assert estimate.score.shape == active.shape
    assert estimate.slots.shape == estimate.iterations.shape == estimate.status.shape == (2,)


def test_the_fields_of_an_estimate():
    assert [(each.name, each.value) for each in ua.Status][:6] == [
        ("CONVERGED", 0), ("MAX_ITERATIONS", 1), ("DIVERGED", 2), ("MAX_SLOTS", 3),
        ("ONLY_NOISE", 4), ("MOSTLY_NOISE", 5),
    ]  # fmt: skip
    turbo, ep = (ua.receiver(name)(FRAME.received, FRAME.pilots) for name in (3, "ep"))
    assert set(turbo.detections) == {"belief", "gain"}
    assert turbo.noise_variance.shape == ep.noise_variance.shape == (2,)
    assert torch.equal(ep.probability > 0.5, FRAME.active)
    assert (ep.predicted_nmse_db < -20).all()
    assert ua.Estimate(*ep[:10]).predicted_nmse_db is ep.predicted_nmse_db


def test_a_stream():
    stream = ua.receiver("adaptive_ep").stream()
    for slot in range(20):
        if stream.feed(FRAME.received[0, :, slot], FRAME.pilots[0, :, slot]):
            break
    assert stream.done
    assert stream.estimate.slots == slot + 1


def test_state_evolution_and_channels():
    simulator = ua.Simulator(SYSTEM, ua.OneRingGrid(min_paths=8, max_paths=14))
    receiver = ua.receiver("1", iterations=3)
    slots = ua.slots_needed(receiver, simulator, 0.5)
    assert ua.state_evolution(receiver, simulator, slots)[-1] <= 0.5
    assert ua.channel("one_ring", max_paths=9) == ua.OneRing(max_paths=9)
    with pytest.raises(ua.InputError):
        ua.channel("none")


def test_a_checkpoint():
    assert ua.load(STORED / "best.ckpt", detector="gain").settings.detector == "gain"


def test_a_receiver_with_layers():
    stages = list(ua.receiver("spatial", iterations=3).unroll(FRAME.received, FRAME.pilots))
    assert [type(stage) for stage in stages] == [ua.Stage] * 3


def test_own_classes_and_every_target_in_yaml_files(
    evaluate, tmp_path, monkeypatch, empty_pictures
):
    mine = types.ModuleType("released_mine")
    mine.MatchedFilter, mine.Rayleigh = MatchedFilter, Rayleigh
    monkeypatch.setitem(sys.modules, "released_mine", mine)
    targets = [f"unfolded_amp.receivers.{each}" for each in RECEIVER_TARGETS]
    names = [f"own{index}" for index in range(len(targets) + 1)]
    for name, target in zip(names, [*targets, "released_mine.MatchedFilter"], strict=True):
        header = f"# @package scheme.{name}\n"
        write_yaml(tmp_path / "conf" / "scheme" / f"{name}.yaml", {"_target_": target}, header)
    write_yaml(tmp_path / "conf/channel/rayleigh.yaml", {"_target_": "released_mine.Rayleigh"})
    evaluate(
        f"--config-dir={tmp_path}/conf", *SIZE, f"scheme=[{','.join(names)}]", "channel=rayleigh",
        "scheme.threshold=1.5", "scheme.own2.rounds=2", "slots=14", "trials=2", "full=false",
        "paper_trials=10", "seed=3", "threads=1", "until.erroneous_frames=5", "engine=local",
        "until.relative_width=0.5", "state_evolution=false", "panels=[pe,mse]", "redraw=false",
        "ray_address=null", "device=cpu", "precision=single", "overwrite=false", "label=first",
        "cases=[]", "checkpoint=null", "target_mse=null", "output_dir=out",
    )  # fmt: skip
    rows = table("out/results.csv")
    assert list(dict.fromkeys(row["scheme"] for row in rows)) == ["first", *names[1:]]
    assert {(row["channel"], row["trials"]) for row in rows} == {("rayleigh", "2")}
    assert set(rows[0]) >= set(table(STORED / "results.csv")[0])
    for name in ("roc.csv", "complexity.csv", "run.sqlite", "tensorboard"):
        assert Path("out", name).exists()
    config = yaml.safe_load(Path("out/config.yaml").read_text())
    assert (config["seed"], config["trials"], config["system"]["users"]) == (3, 2, 40)
    assert config["channel"]["_target_"].endswith(".Rayleigh")


@pytest.mark.parametrize("target", CHANNEL_TARGETS)
def test_a_channels_target_and_files_in_and_out(evaluate, tmp_path, target):
    np.savez("bank.npz", H=FRAME.pilots[0, 0, :16].T.numpy())
    content = {"_target_": f"unfolded_amp.simulation.{target}", **CHANNEL_TARGETS[target]}
    write_yaml(tmp_path / "conf" / "channel" / "own.yaml", content)
    evaluate(
        f"--config-dir={tmp_path}/conf", *SIZE, "channel=own", "slots=20", "trials=1",
        "export=frame.mat", "export_format=v5",
    )  # fmt: skip
    capture = ua.read_capture("frame.mat")
    assert capture.received.shape == (1, 2, 20, 16)
    printed = evaluate(
        "scheme=gsp", "scheme.active=4", "input=frame.mat", "variables.received=Y", "axes=matlab",
        "variables.pilots=S", "variables.channel=H", "variables.active=act_flag", "max_input_gb=1",
        "variables.noise_variance=none", "output_dir=out",
    )  # fmt: skip
    assert "0 missed, 0 false alarms" in printed
    assert Path("out/estimate.mat").exists()
