"""A mistake gets one line that names it, exit code 1, and no long work."""

import html
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from conftest import SMALL, frames, read_rows

import unfolded_amp as ua
from unfolded_amp.cli import train
from unfolded_amp.numerics import resources

CHECKPOINT = Path(__file__).parent / "data" / "format1" / "best.ckpt"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("system.active=600", "system.active=600 exceeds system.users=500"),
        ("system.antennas=0", "system.antennas: Input should be greater than 0"),
        ("system.snr_db=nan", "system.snr_db: NaN"),
        ("scheme=trubo", "unknown scheme 'trubo': did you mean 'turbo'?"),
        ("scheme=[1,gps]", "did you mean 'gsp'?"),
        ("scheme=7", "unknown scheme '7': choose from"),
        ("channel=one_rign", "did you mean 'one_ring'?"),
        ("figure=13", "unknown figure '13'"),
        ("trails=5", "unknown key 'trails': did you mean 'trials'?"),
        ("schme=turbo", "did you mean 'scheme'?"),
        ("system.antenas=4", "did you mean 'system.antennas'?"),
        ("snr_db=10", "did you mean 'system.snr_db'?"),
        ("system.Ka=5", "did you mean 'system.active'?"),
        ("G=20", "did you mean 'slots'?"),
        ("--scheme turbo", "write scheme=VALUE"),
        ("slots=10:2:20", 'slots="[10,12,14]"'),
        ("scheme.ronds=3", "did you mean 'rounds'?"),
        ("scheme.damping=2", "scheme turbo: damping: Input should be less than 1"),
        ("channel.min_paths=20", "min_paths=20 exceeds max_paths=14"),
        ("channel=file", "channel.path"),
        ("trials=0", "trials: Input should be greater than 0"),
        ("trials=many", "trials: Input should be a valid integer"),
        ("slots=[4,-1]", "slots"),
        ("slots=[4", "cannot read 'slots=[4'"),
        ("slots=4,6", "slots=4,6"),
        ("turbo", "cannot read 'turbo'"),
        ("engine=rey", "engine: Input should be 'local' or 'ray'"),
        ("device=cuda:99", "no such GPU"),
        ("device=gpu engine=ray", "no such device"),
        ("device=mps precision=double", "no double precision"),
        ("input=nowhere.mat", "nowhere.mat: no such file"),
        ("checkpoint=nowhere.ckpt", "nowhere.ckpt: no such checkpoint"),
        ("system.users=1000000000", "GB of memory"),
        ("slots=[[12,14]]", "slots.0"),
        ("input=", "input: String should have at least 1 character"),
        ("input=a.mat export=b.mat", "input and export are different jobs"),
        ("input=a.mat system.users=3", "system.users sets up a simulation"),
        ("full=true trials=5", "give one"),
        ("scheme=[gsp,somp] label=somp", "name of another scheme"),
        ("redraw=true", "holds no run"),
        ("target_mse=0.1", "state evolution covers"),
    ],
)
def test_a_mistake_in_evaluate(evaluate, refusal, tmp_path, arguments, complaint):
    assert complaint in refusal(evaluate, *arguments.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("model=dampng", "did you mean 'damping'?"),
        ("layres=3", "did you mean 'layers'?"),
        ("lr=0.1", "did you mean 'learning_rate'?"),
        ("scheme=turbo", "did you mean 'model'?"),
        ("layers=100000000", "GB of memory"),
        ("trainer.precision=16", "need 32 bits"),
        ("layers=0", "layers: Input should be greater than 0"),
        ("slots=[60,50]", "a range [low,high]"),
        ("system.active=[10,900]", "system.active=900 exceeds"),
        ("domain=angluar", "domain: Input should be 'spatial' or 'angular'"),
        ("model.receiver.learn=[dampng]", "unknown constant"),
        ("model.receiver.learn=[]", "no parameter to train"),
        ("trainer.devics=2", "did you mean 'devices'?"),
        ("trainer.accelerator=tpu", "trainer: "),
        ("batch_size=100000000", "GB of memory"),
    ],
)
def test_a_mistake_in_train(command, refusal, tmp_path, arguments, complaint):
    assert complaint in refusal(command, train.main, *arguments.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("argument", "extra"), [("engine=ray", "ray"), ("channel=uma", "sionna")])
def test_a_missing_extra_says_how_to_install_it(evaluate, refusal, monkeypatch, argument, extra):
    monkeypatch.setattr(resources, "find_spec", lambda _: None)
    assert f"pip install '.[{extra}]'" in refusal(evaluate, argument)


@pytest.mark.parametrize(
    ("variables", "complaint"),
    [
        ({"Y": np.full((4, 3), np.nan), "S": np.ones((4, 9))}, "frame.npz: Y holds NaN"),
        ({"Y": np.ones((4, 3)), "S": np.ones((5, 9))}, "received is [4, 3], pilots is [5, 9]"),
        ({"Y": np.ones((0, 3)), "S": np.ones((0, 9))}, "Y is empty"),
        ({"Y": np.full((4, 3), 1e-60), "S": np.ones((4, 9))}, "precision=double"),
    ],
)
def test_a_mistake_in_a_file(evaluate, refusal, tmp_path, variables, complaint):
    np.savez(tmp_path / "frame.npz", **variables)
    assert complaint in refusal(evaluate, "input=frame.npz")


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"\x81\x8d", "save it as UTF-8"),
        (b"- a list", "key: value"),
        (b"```yaml", "mine.yaml"),
        (b"", "needs a _target_"),
    ],
)
def test_a_mistake_in_ones_own_config_file(evaluate, refusal, tmp_path, content, complaint):
    (tmp_path / "channel").mkdir()
    (tmp_path / "channel" / "mine.yaml").write_bytes(content)
    assert complaint in refusal(evaluate, f"--config-dir={tmp_path}", "channel=mine")


def test_a_path_to_the_wrong_kind_of_thing(evaluate, refusal, tmp_path):
    np.save(tmp_path / "y.npy", np.ones(3))
    assert "np.savez" in refusal(evaluate, "input=y.npy")
    assert "output_dir=y.npy is a file" in refusal(evaluate, "output_dir=y.npy")
    assert "did you mean" in refusal(evaluate, f"checkpoint={CHECKPOINT.parent}")


def test_a_mistake_in_python():
    received, pilots = (frame := frames())[:2]
    in_db = frame._replace(noise_variance=10 * frame.noise_variance.log10())
    for call, complaint in [
        (lambda: ua.receiver("turob"), "did you mean 'turbo'"),
        (lambda: ua.receiver("turbo", iteration=3), "did you mean 'iterations'"),
        (lambda: ua.receiver(1)(received * torch.nan, pilots), "received holds NaN"),
        (lambda: ua.receiver(1)(received, pilots[:, :, 1:]), "must agree in P and G"),
        (lambda: ua.receiver(1)(received[0, 0, 0], pilots[0, 0]), r"expected \[..., P, G, M\]"),
        (lambda: ua.Simulator(ua.System(), "one_ring"), "such as ua.channel"),
        (lambda: ua.Simulator().frames(3, slots=10), r"range\(3\)"),
        (lambda: ua.receiver("oracle_mmse")(received, pilots, in_db), "not in dB"),
    ]:
        with pytest.raises(ua.InputError, match=complaint):
            call()


def test_nothing_is_overwritten_silently(evaluate, refusal, tmp_path):
    export = [*SMALL, "slots=20", "trials=1", "export=frame.mat"]
    evaluate(*export)
    assert "frame.mat exists" in refusal(evaluate, *export)

    for _ in range(2):  # the same settings on the same file change nothing
        evaluate("scheme=1", "input=frame.mat", "output_dir=.")
    other = ["scheme=2", "input=frame.mat", "output_dir=."]
    assert "estimate.mat exists" in refusal(evaluate, *other)
    evaluate(*other, "overwrite=true")
    assert "Angular" in scipy.io.loadmat(tmp_path / "estimate.mat")["settings"][0]

    (tmp_path / "results.csv").write_text("mine")
    assert "results.csv" in refusal(evaluate, *SMALL, "output_dir=.")
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["results.csv", "config.yaml", "scheme.yaml", "run.sqlite"])
def test_training_replaces_no_file_of_another(command, refusal, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert name in refusal(command, train.main, "output_dir=.")
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/memory.max": 5 * 10**8, "job/step/memory.max": "max"}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            {"memory/job/memory.limit_in_bytes": 5 * 10**8, "memory/memory.limit_in_bytes": 2**63},
        ),
        ("4:memory:/docker/1f2e", {"memory/memory.limit_in_bytes": 5 * 10**8}),
    ],
)
def test_a_jobs_memory_limit_counts(tmp_path, monkeypatch, membership, limits):
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_group_limits", resources._group_limits.__wrapped__)
    resources.require_memory(4 * 10**8, "this")
    with pytest.raises(ua.InputError, match=r"0.6 GB of memory, and this machine or job has 0.5"):
        resources.require_memory(6 * 10**8, "this")


@pytest.mark.parametrize("label", ["=1+1", r"_cost $\oops$", "<b>", "12"])
def test_a_users_name_stays_text(evaluate, tmp_path, no_pictures, label):
    evaluate(*SMALL, "scheme=gsp", f"label={label}", "slots=8", "trials=2", "output_dir=.")
    assert read_rows(tmp_path / "results.csv")[0]["scheme"] == label.replace("=", "'=")
    results = ua.read_results("results.csv")
    assert results.plot("pe").legends[0].get_texts()[0].get_text() == label
    assert f"<td>{html.escape(label)}</td>" in results._repr_html_()


@pytest.mark.parametrize("script", ["evaluate", "train"])
def test_help_explains_with_examples(evaluate, command, capsys, script):
    with pytest.raises(SystemExit, match="0"):
        evaluate("--help") if script == "evaluate" else command(train.main, "--help")
    printed = capsys.readouterr().out
    assert f"unfolded-amp-{script}" in printed
    assert 'system.snr_db="[' in printed
