"""A key of training is obeyed in every batch or refused, and a run's config.yaml repeats it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from test_own_training import SMALL, Scaled
from test_training import TINY, weights

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.receivers.checkpoints import read_record
from unfolded_amp.training import run

pytestmark = pytest.mark.usefixtures("no_pictures")


class Planned(Exception):
    pass


@pytest.fixture
def cases(command, monkeypatch):
    """The conditions that a command would train on."""

    def stop(_, found):
        raise Planned(found)

    def planned(*arguments):
        with pytest.raises(Planned) as caught:
            command(main, *arguments)
        return caught.value.args[0]

    monkeypatch.setattr(run, "_require_side_information", stop)
    return planned


@pytest.mark.parametrize("model", ["neural", "turbo_mixed"])
def test_what_is_given_holds_in_every_case_of_a_model(cases, model):
    Path("study.yaml").write_text("channel: rayleigh\nsystem: {antennas: 32}\ngains: 0.5\n")
    found = cases("--config-name=study", f"model={model}", "slots=[9,11]", "system.snr_db=[5,7]")
    assert len({str(case.settings["users"]) for case in found}) > 1
    for case in found:
        assert type(case.channel).__name__ == "Rayleigh"
        given = [case.settings[name] for name in ("slots", "antennas", "snr_db")]
        assert (given, case.told["gains"]) == ([[9, 11], 32, [5, 7]], 0.5)


def test_your_own_bank_is_not_taken_for_the_arrays_of_a_models_cases(cases):
    np.save("bank.npy", np.random.default_rng(0).normal(size=(700, 16)))
    found = cases("model=neural", "channel=file", "channel.path=bank.npy", "system.antennas=16")
    random = np.random.default_rng(0)
    assert {case.draw(random)[0].array for case in found * 5} == {ua.System().array}


def test_a_choice_that_cannot_be_drawn_is_refused_before_training(command, refusal):
    choices = "system.antennas={one_of:[16,15,32]}"
    assert "15" in refusal(command, main, choices, "system.array.rows=2")


def test_a_channels_setting_and_the_papers_scenario_count_too(cases):
    found = cases("model=neural", "channel.max_paths=9")
    assert {case.channel for case in found} == {ua.OneRingGrid(max_paths=9)}
    (case,) = cases("model=neural", "scenario=paper")
    assert case.corner(1)[0] == ua.System()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("model=lamp domain=angular", "does not follow domain"),
        ("layers=3 model.receiver.iterations=5", "does not follow layers"),
        ("model=turbo model.receiver.iterations=5", "modules have their own"),
        ("model=turbo_mixed system.users=30", "case 1 of 4: system.active=40 exceeds"),
        ("slots=9 cases=[{slots:12}]", "every case sets its own slots"),
        ("system.active=5 system.activity=0.1", "takes the place of system.active"),
        ("loss.detection=1 loss_function=torch.sum", "which loss_function replaces"),
        ("steps=5 trainer.max_steps=9", "both set the number of steps"),
        ("trainer.limit_train_batches=1", "steps decides that"),
        ("trainer.enable_checkpointing=false", "output_dir decides that"),
        ("model=lamp gradient_checkpointing=true", "no use for gradient_checkpointing"),
    ],
)
def test_a_key_that_cannot_be_obeyed_is_refused(command, refusal, tmp_path, arguments, complaint):
    assert complaint in refusal(command, main, *arguments.split())
    assert not list(tmp_path.iterdir())


def test_the_trainers_keys_are_obeyed_from_python(tmp_path):
    class Counting(Callback):
        batches = 0

        def on_train_batch_end(self, *_):
            self.batches += 1

    trainer = {"max_steps": 3, "accumulate_grad_batches": 2, "callbacks": [counting := Counting()]}
    ua.train(Scaled(), trainer=trainer | {"logger": False}, output_dir=tmp_path, **SMALL)
    assert (counting.batches, torch.load(tmp_path / "last.ckpt")["global_step"]) == (6, 3)
    assert not (tmp_path / "tensorboard").exists()
    with pytest.raises(ua.InputError, match="every case sets its own slots"):
        ua.train(Scaled(), cases=[{"slots": 12}], **SMALL)


def test_a_runs_config_repeats_it_and_takes_other_keys(command, refusal):
    mixture = "cases=[{channel:rayleigh,slots:12},{channel:one_ring}]"
    command(main, *TINY, "model=tuned", mixture, "steps=2", "output_dir=run")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert "channel" not in config  # which no batch had
    again = ["--config-name=run/config.yaml", "output_dir=again"]
    command(main, *again)
    assert torch.equal(weights("run/last.ckpt"), weights("again/last.ckpt"))
    assert "Resuming in run" in command(main, again[0])

    assert "cases is" in refusal(command, main, *again, "channel=rayleigh")
    assert "does not follow layers" in refusal(command, main, *again, "layers=5")
    Path("edited.yaml").write_text(yaml.safe_dump(config | {"layers": 5}))
    assert "does not follow layers" in refusal(command, main, "--config-name=edited")


class Drawn(Scaled):
    def __init__(self):
        super().__init__(torch.rand(()))


@pytest.mark.parametrize(
    "receiver",
    [Drawn, lambda: ua.receiver("spatial", iterations=2, learn=["llr_scale"], tied=True)],
)
def test_the_config_of_a_call_repeats_it_too(command, refusal, receiver):
    ua.train(receiver(), steps=2, channel="rayleigh", output_dir="first", **SMALL)
    shutil.move("first", "run")
    command(main, "--config-name=run/config.yaml", "output_dir=again")
    assert torch.equal(weights("run/last.ckpt"), weights("again/last.ckpt"))
    assert (
        read_record("run/last.ckpt")["trained_on"] == read_record("again/last.ckpt")["trained_on"]
    )
    if receiver is Drawn:
        shutil.copy("run/config.yaml", "alone.yaml")
        assert "in its checkpoints" in refusal(command, main, "--config-name=alone")
