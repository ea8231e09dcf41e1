import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from conftest import SMALL, frames, nmse_db, read_rows
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.autograd.graph import saved_tensors_hooks

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.core.amp_constants import Constants
from unfolded_amp.receivers import catalogue, checkpoints
from unfolded_amp.receivers.losses import Loss
from unfolded_amp.simulation.conditions import Conditions
from unfolded_amp.simulation.simulator import Split
from unfolded_amp.training import module
from unfolded_amp.training.data import FrameData

TRAIN = Path(__file__).parents[1] / "train.py"
TINY = [
    *SMALL, "slots=10", "layers=4", "batch_size=2", "held_out_batches=2",
    "trainer.enable_progress_bar=false",
]  # fmt: skip


@pytest.fixture
def train(command):
    return lambda *arguments: command(main, *TINY, *arguments)


def weights(path):
    return torch.cat([each.flatten() for each in torch.load(path)["state_dict"].values()])


def scalars(folder, tag):
    return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def test_training_gains_and_its_checkpoint_needs_nothing_else(train, evaluate, tmp_path):
    printed = train("steps=30", "validate_every=30", "output_dir=run")
    assert float(printed.split("Gain: ")[1].split()[0]) > 1
    assert "tensorboard --logdir run/tensorboard" in printed

    # The reloaded receiver scores what was logged, and so does its text form.
    receiver = ua.load(tmp_path / "run" / "best.ckpt")
    system = ua.System(users=40, active=4, antennas=16, subcarriers=2)
    frame = ua.Simulator(system, split=Split.VALIDATION).frames(range(4), 10)
    channel = receiver(*frame[:2]).channel
    logged = scalars(tmp_path / "run/tensorboard/trained", "validation/nmse_db")[-1]
    assert nmse_db(channel, frame.channel) == pytest.approx(logged, abs=0.01)
    as_text = catalogue.build(yaml.safe_load((tmp_path / "run" / "scheme.yaml").read_text()))
    assert torch.equal(as_text(*frame[:2]).channel, channel)

    tags = EventAccumulator(str(tmp_path / "run/tensorboard/trained")).Reload().Tags()
    assert len(tags["images"]) == 3
    assert "validation/precision_recall" in tags["tensors"]
    assert scalars(tmp_path / "run/tensorboard/untrained", "validation/nmse_db")[0] > logged

    keys = "system.antennas=8", "trials=8", "plots=false", "output_dir=out"
    evaluate("checkpoint=run/best.ckpt", *keys)
    rows = {row["scheme"]: row for row in read_rows(tmp_path / "out" / "results.csv")}
    assert [rows["trained"][key] for key in ("slots", "users", "antennas")] == ["10", "40", "8"]
    assert float(rows["trained"]["mse"]) < float(rows["untrained"]["mse"])


@pytest.mark.parametrize(
    "variant",
    [
        ["model=tied"],
        ["model=tuned", "domain=angular", "loss.detection=1", "channel=one_ring"],
        ["model=turbo", "model.receiver.module_b.iterations=4", "model.receiver.rounds=2"],
    ],
)
def test_every_variant_starts_at_the_paper_and_moves(train, tmp_path, no_pictures, variant):
    train(*variant, "steps=2", "slots=[16,20]", "output_dir=run")
    record = checkpoints.read_record(tmp_path / "run" / "best.ckpt")
    paper = {"iterations": 4, "tolerance": 0}
    if "model=turbo" in variant:
        paper |= {"rounds": 2, "reliable_threshold": record["untrained"]["reliable_threshold"]}
    frame = frames(2)
    untrained, trained = (catalogue.build(record[name]) for name in ("untrained", "trained"))
    initial = untrained(*frame[:2]).channel
    assert nmse_db(type(untrained)(**paper)(*frame[:2]).channel, initial) < -100
    assert nmse_db(trained(*frame[:2]).channel, initial) > -60
    if "model=tied" in variant:
        assert len(weights(tmp_path / "run" / "best.ckpt")) == 2


def test_no_frame_repeats_across_epochs_ranks_workers_and_splits():
    conditions = Conditions(
        ua.OneRingGrid(),
        {"users": 9, "active": [1, 3], "antennas": 2, "snr_db": [0, 30], "slots": [2, 5]},
    )
    data = FrameData(
        [conditions], batch_size=2, steps=7, validate_every=3, held_out_batches=2, workers=2
    )
    indices = [i for e in range(3) for rank in range(2) for i in data.training_indices(e, rank, 2)]
    assert sorted(indices) == list(range(14))
    training = [data.batches[Split.TRAINING][index].frame for index in indices]
    batches = [*training, *(b.frame for b in (*data.val_dataloader(), *data.test_dataloader()))]
    assert len({complex(p[0, 0, 0]) for batch in batches for p in batch.pilots}) == 36
    assert {batch.pilots.shape[2] for batch in training} == {2, 3, 4, 5}
    assert {int(batch.active[0].sum()) for batch in training} == {1, 2, 3}
    assert torch.equal(next(iter(data.val_dataloader())).frame.received, batches[14].received)


@pytest.mark.parametrize(("scheme", "learn"), [("spatial", Constants._fields), ("ep", True)])
def test_gradient_checkpointing_keeps_less_and_changes_no_gradient(scheme, learn):
    def step(recompute):
        receiver, kept = ua.receiver(scheme, iterations=5, learn=learn), []
        module.Unfolding(
            receiver, loss=Loss(), learning_rate=1, steps=1, gradient_checkpointing=recompute
        )
        with saved_tensors_hooks(lambda each: kept.append(each.numel()) or each, lambda each: each):
            loss = receiver.training_loss(frames(2), Loss(detection=1), 0)
        loss.backward()
        gradients = [each.grad.flatten() for each in receiver.parameters() if each.grad is not None]
        return torch.cat(gradients), sum(kept)

    (plain, everything), (recomputed, little) = step(False), step(True)
    assert plain.abs().max() > 0.01
    assert torch.allclose(plain, recomputed, atol=1e-6)
    assert little < everything / 3


def poison(monkeypatch, steps):
    healthy = ua.Receiver.training_loss

    def loss(receiver, frame, weights, step):
        return healthy(receiver, frame, weights, step) + (torch.nan if step in steps else 0)

    monkeypatch.setattr(ua.Receiver, "training_loss", loss)


def test_a_non_finite_step_is_skipped_and_counted(train, monkeypatch, tmp_path, no_pictures):
    poison(monkeypatch, {1, 3})
    assert "non-finite: 2." in train("steps=5", "max_skipped_in_a_row=2", "output_dir=run")
    assert weights(tmp_path / "run" / "best.ckpt").isfinite().all()


def test_a_run_of_non_finite_steps_stops_training(train, monkeypatch, refusal, no_pictures):
    poison(monkeypatch, range(1, 9))
    assert "3 steps in a row" in refusal(train, "steps=9", "max_skipped_in_a_row=3")


def test_double_precision_reaches_the_frames(train, monkeypatch, no_pictures):
    seen, loss = set(), ua.Receiver.training_loss
    monkeypatch.setattr(
        ua.Receiver,
        "training_loss",
        lambda r, f, *rest: seen.add(f.received.dtype) or loss(r, f, *rest),
    )
    train("trainer.precision=64-true", "steps=1")
    assert seen == {torch.complex128}


def test_a_terminated_run_does_not_pass_for_finished(train, monkeypatch, tmp_path, no_pictures):
    loss = ua.Receiver.training_loss

    def terminated(receiver, frame, weights, step):
        if step == 2:
            signal.raise_signal(signal.SIGTERM)
        return loss(receiver, frame, weights, step)

    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # an earlier test may have left Ray's handler
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(ua.Receiver, "training_loss", terminated)
        train("steps=6", "validate_every=2", "output_dir=run")
    assert not (tmp_path / "run" / "scheme.yaml").exists()
    train("steps=6", "validate_every=2", "output_dir=run")
    train("steps=6", "validate_every=2", "output_dir=whole")
    assert torch.equal(*(weights(tmp_path / name / "last.ckpt") for name in ("run", "whole")))


def test_two_processes_equal_one_with_twice_the_batch(train, tmp_path, no_pictures):
    arguments = ["steps=3", "threads=1"]
    ddp = ["trainer.devices=2", "trainer.strategy=ddp", "output_dir=two"]
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [sys.executable, TRAIN, *TINY, *arguments, *ddp]
    subprocess.run(command, check=True, env=os.environ | loopback, timeout=240)
    train(*arguments, "batch_size=4", "output_dir=one")
    two, one = (weights(tmp_path / name / "last.ckpt") for name in ("two", "one"))
    assert one.abs().max() > 0.05
    assert torch.allclose(two, one, atol=1e-4)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ({"state_dict": {}}, "not a checkpoint of unfolded-amp"),
        (Path("a pickled object"), "not a checkpoint of unfolded-amp"),
        ({checkpoints.KEY: {"format_version": 99}}, "has format 99"),
        (
            {checkpoints.KEY: checkpoints.make_record(*[{"_target_": "builtins.dict"}] * 3)},
            "holds a builtins.dict",
        ),
    ],
)
def test_a_foreign_checkpoint_is_refused(evaluate, refusal, tmp_path, content, complaint):
    torch.save(content, tmp_path / "other.ckpt")
    assert complaint in refusal(evaluate, "checkpoint=other.ckpt")
