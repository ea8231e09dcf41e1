"""Users' own receivers, losses and pilots."""

import sys

import numpy as np
import pytest
import torch
import yaml
from conftest import SYSTEM, frames, nmse_db
from test_training import TINY

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.inference.amp.structure import SharedBeliefs
from unfolded_amp.numerics.signals import power
from unfolded_amp.receivers.checkpoints import from_config
from unfolded_amp.training.data import Batch
from unfolded_amp.training.pilots import sent_with

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("error:.*differs")]
SMALL = {"system": SYSTEM, "slots": 10, "batch_size": 2, "held_out_batches": 2, "progress": False}
MODULE = """
import torch
import unfolded_amp as ua

class Scaled(ua.Receiver):
    def __init__(self, start=1.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(start))

    def unroll(self, received, pilots):
        channel = self.gain * pilots.mH @ received / pilots.shape[-2]
        yield channel, channel.abs().mean((1, 3)).log()

def largest(stages, frame):
    return -stages[-1].channel.abs().mean()
"""


class Scaled(ua.Receiver):
    """The matched filter, whose best gain is G / (G + K)."""

    def __init__(self, start=1.0, shape=None):
        super().__init__()
        self.gain, self.shape = torch.nn.Parameter(torch.as_tensor(start).clone()), shape

    def unroll(self, received, pilots):
        channel = self.gain * pilots.mH @ received / pilots.shape[-2]
        yield channel, channel.abs().mean((1, 3)).log()


def test_parameters_and_unroll_are_enough(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mine = Scaled(torch.tensor(0.8))
    trained = ua.train(mine, steps=60, learning_rate=0.05, **SMALL)
    assert trained.gain.item() == pytest.approx(10 / 50, abs=0.02)
    assert mine.gain == torch.tensor(0.8)
    assert not list(tmp_path.iterdir())


def test_a_run_is_stored_resumed_and_told_from_another(tmp_path, capsys):
    def run(receiver):
        return ua.train(receiver, steps=4, validate_every=2, output_dir=tmp_path, **SMALL)

    trained = run(Scaled(0.5))
    assert trained.gain == run(Scaled(0.5)).gain == ua.load(tmp_path / "best.ckpt").gain < 0.5
    assert "Resuming" in capsys.readouterr().out
    assert from_config(yaml.safe_load((tmp_path / "scheme.yaml").read_text())).gain == trained.gain
    with pytest.raises(ua.InputError, match=r"other settings.*start"):
        run(Scaled(0.6))
    with pytest.raises(ua.InputError, match="stored weights do not fit Scaled"):
        ua.load(tmp_path / "best.ckpt", start=torch.ones(3))


def test_what_no_file_can_hold_is_asked_for_on_loading(tmp_path):
    trained = ua.train(Scaled(shape=np.ones), steps=2, output_dir=tmp_path, **SMALL)
    with pytest.raises(ua.InputError, match=r"ua.load\(path, shape=...\)"):
        ua.load(tmp_path / "best.ckpt")
    assert ua.load(tmp_path / "best.ckpt", shape=np.ones).gain == trained.gain < 1
    with pytest.raises(ua.InputError, match=r"other settings.*shape"):
        ua.train(Scaled(shape=np.zeros), steps=2, output_dir=tmp_path, **SMALL)


class Loose(Scaled):
    def __init__(self, *starts, table):
        super().__init__(starts[0] * table.pop(0) + 0j)


def test_unusual_arguments_and_complex_weights_come_back(tmp_path):
    trained = ua.train(Loose(0.5, 1, table={0: 2}), steps=2, output_dir=tmp_path, **SMALL)
    assert ua.load(tmp_path / "best.ckpt").gain == trained.gain != 1


def test_a_change_after_construction_is_kept_or_warned_of(tmp_path):
    mine = Scaled()
    mine.shape = 3
    with pytest.warns(ua.InputWarning, match="differs from the one that was trained"):
        assert ua.train(mine, steps=1, output_dir=tmp_path, **SMALL).shape == 3
    with pytest.warns(ua.InputWarning, match="differs from the one that was trained"):
        ua.load(tmp_path / "best.ckpt")


def test_a_part_from_the_package_is_stored_too(tmp_path):
    receiver = ua.receiver("angular", refinement=SharedBeliefs("spatial"), iterations=2)
    ua.train(receiver, steps=1, output_dir=tmp_path, **SMALL)
    assert ua.load(tmp_path / "best.ckpt").amp.layer(1).refinement.domain == "spatial"


def test_a_yaml_file_names_the_receiver_and_the_loss(command, evaluate, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_scaled.py").write_text(MODULE)
    (tmp_path / "conf" / "model").mkdir(parents=True)
    (tmp_path / "conf/model/own.yaml").write_text("_target_: own_scaled.Scaled\nstart: 0.5\n")
    keys = ["model=own", "loss_function=own_scaled.largest", "steps=3", "output_dir=run"]
    keys += [each for each in TINY if not each.startswith("layers=")]
    assert "imports=[own_scaled]" in command(main, "--config-dir=conf", *keys)
    assert ua.load("run/best.ckpt").gain > 0.5  # which the usual loss would have lowered

    for index, flag in enumerate(["--config-dir=conf", "imports=own_scaled"]):
        del sys.modules["own_scaled"]
        evaluate(flag, "checkpoint=run/best.ckpt", "trials=2", f"output_dir=out{index}")
        assert "own_scaled" in sys.modules
        trained, untrained = ua.read_results(f"out{index}").rows
        assert trained["mse"] > untrained["mse"]


@pytest.mark.parametrize("name", ["learned_turbo", "ep", "neural_amp"])
def test_a_shipped_scheme_goes_on_from_its_weights(name):
    frame, shipped = frames(), ua.receiver(name)
    channel = ua.OneRingGrid(min_paths=2, max_paths=3)
    trained = ua.train(name, steps=1, channel=channel, **SMALL | {"batch_size": 1})
    assert trained.current_settings() != shipped.current_settings()
    assert -200 < nmse_db(trained.run_on(frame).channel, shipped.run_on(frame).channel) < -25


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"receiver": Scaled}, r"write Scaled\(\)"),
        ({"receiver": "somp"}, "no parameter to train"),
        ({"users": 4}, "belongs to the system"),
        ({"step": 4}, "did you mean 'steps'"),
        ({"gains": True}, "Scaled cannot use gains"),
        ({"loss": lambda stages, _: stages[0].log_odds}, "one real number"),
        ({"loss": lambda stages, _: stages[0].log_odds.detach().sum()}, "has no gradient"),
        ({"learn_pilots": "unit_power"}, "needs an output_dir"),
        ({"learn_pilots": "unit_power", "slots": [4, 12], "output_dir": "run"}, "one book"),
    ],
)
def test_a_mistake_is_named(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ua.InputError, match=message):
        ua.train(**{"receiver": Scaled(), "steps": 4} | SMALL | arguments)


def test_a_wrong_stage_is_named_and_one_that_is_not_finite_has_diverged():
    class Lone(ua.Receiver):
        def unroll(self, received, pilots):
            yield pilots.mH @ received

    with pytest.raises(ua.InputError, match=r"Lone.unroll must yield pairs"):
        Lone().run_on(frames())
    estimate = Scaled(torch.nan).run_on(frames())
    assert estimate.status == ua.Status.DIVERGED
    assert not (estimate.active.any() or estimate.channel.any())


def test_other_pilots_leave_the_noise_as_it_was():
    frame, book = frames(2), frames(seed=1).pilots[0]
    other = sent_with(book, Batch(frame, {}, None)).frame
    noises = [each.received - each.pilots @ each.channel for each in (frame, other)]
    assert torch.equal(other.pilots[1], book)
    assert nmse_db(*noises) < -80


@pytest.mark.parametrize("constraint", ["unit_power", "constant_modulus"])
def test_pilots_learned_for_a_matched_filter_become_orthogonal(constraint, evaluate, tmp_path):
    size = {"system": {"users": 4, "active": 4, "antennas": 8}, "slots": 5, "steps": 80}
    fixed = Scaled().requires_grad_(False)
    keys = {"learn_pilots": constraint, "learning_rate": 0.1, "output_dir": "run"}
    ua.train(fixed, channel="rayleigh", validate_every=80, **SMALL | size | keys)
    book = torch.from_numpy(np.load("run/pilots.npy"))[0]
    assert (book.mH @ book / 5 - torch.eye(4)).abs().max() < 0.1
    assert torch.allclose(power(book), torch.tensor(1.0)) == (constraint == "constant_modulus")

    evaluate("checkpoint=run/best.ckpt", "trials=4", "output_dir=out")
    learned, drawn = sorted(ua.read_results("out").rows, key=lambda row: row["scheme"])
    assert learned["nmse_db"] < -15 < -8 < drawn["nmse_db"]
