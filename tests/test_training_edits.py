"""A folder never passes off its run as that of other code, other weights or other data."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from test_own_training import MODULE, SMALL, Scaled
from test_training import TINY, weights
from test_training_folders import contents

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.core import package_text, sources
from unfolded_amp.receivers.checkpoints import KEY
from unfolded_amp.training.identity import other_start

pytestmark = pytest.mark.usefixtures("no_pictures", "command")
HIDDEN = dict.fromkeys(["receiver", "channel", "loss", "slope"], 1.0)


class Reading(Scaled):
    def unroll(self, received, pilots):
        for channel, log_odds in super().unroll(HIDDEN["receiver"] * received, pilots):
            yield channel.detach() + HIDDEN["slope"] * (channel - channel.detach()), log_odds


class Fading(ua.ChannelModel):
    def draw(self, random, users, antennas, subcarriers):
        return HIDDEN["channel"] * random.normal(size=(subcarriers, users, antennas)) + 1j


def loss(stages, frame):
    return (stages[-1].channel - HIDDEN["loss"] * frame.channel).abs().square().mean()


def train(receiver, epochs=None, **keys):
    usual = {"steps": 2, "validate_every": 1, "output_dir": "run"}
    return ua.train(receiver, trainer={"max_epochs": epochs}, **SMALL | usual | keys)


def as_of_an_earlier_release(folder):
    for path in Path(folder).glob("*.ckpt"):
        checkpoint = torch.load(path)
        record = checkpoint[KEY]
        score = record.get("best", checkpoint)[KEY]["measured"]["validation loss"].mean().float()
        checkpoint["callbacks"] = {"it": {"monitor": "validation/loss", "best_model_score": score}}
        kept = ("format_version", "trained", "untrained", "trained_on", "skipped")
        checkpoint[KEY] = {name: record[name] for name in kept}
        if (model := record["trained_on"]["model"]["receiver"]).pop("_source_", None):
            model["_code_"] = "of bytecode"
        torch.save(checkpoint, path)


@pytest.mark.parametrize("earlier", [None, "whole", "without best.ckpt"])
def test_an_edit_that_no_text_shows_is_found(monkeypatch, earlier):
    keys = {"channel": Fading(), "loss": loss}
    train(Reading(), epochs=1, **keys)
    if earlier:
        as_of_an_earlier_release("run")
    if earlier == "without best.ckpt":
        Path("run/best.ckpt").unlink()
    before = contents("run")
    for name in list(HIDDEN)[: 3 if earlier else 4]:
        with (
            monkeypatch.context() as patch,
            pytest.raises(ua.InputError, match=r"its .* was .* now"),
        ):
            patch.setitem(HIDDEN, name, 1.01)
            train(Reading(), harmless_edit=True, **keys)
    assert contents("run") == before
    assert train(Reading(), **keys).gain == train(Reading(), output_dir=None, **keys).gain


def test_an_edit_of_the_text_needs_the_switch(monkeypatch, tmp_path):
    def edited(text):
        Path("edited.py").write_text(text)
        sys.modules.pop("edited", None)
        importlib.invalidate_caches()
        return importlib.import_module("edited").Scaled()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    train(edited(MODULE), epochs=1)
    same = edited(MODULE.replace("self.gain *", "1 * self.gain *"))
    with pytest.raises(ua.InputError, match=r"text of the receiver.*harmless_edit=true"):
        train(same)
    train(same, harmless_edit=True)
    train(same)

    read = package_text._read
    ours = lambda name: ("edited", read(name)[1]) if "optimizers" in name else read(name)  # noqa: E731
    monkeypatch.setattr(package_text, "_read", ours)
    monkeypatch.setattr(sources, "package_digests", package_text.package_digests.__wrapped__)
    with pytest.raises(ua.InputError, match="text of the training loop"):
        train(same)


class Dropping(Scaled):
    """It draws its first weights, and draws as it runs."""

    def __init__(self, part):
        super().__init__(torch.rand(()))
        self.part = part

    def unroll(self, received, pilots):
        noisy = received * self.part(torch.rand(1))
        return super().unroll(noisy, pilots)


def test_first_weights_count_unless_they_are_left_to_chance():
    def drawn():
        return Dropping(torch.nn.Linear(1, 1))

    with torch.random.fork_rng():
        torch.manual_seed(1)
        whole = train(first := drawn(), output_dir=None)
        train(first, epochs=1)
        assert train(drawn()).gain == whole.gain
        (loaded := drawn()).load_state_dict(whole.state_dict())
        for other in (lambda: loaded, lambda: whole, lambda: torch.manual_seed(2) and drawn()):
            with pytest.raises(ua.InputError, match=r"began with other weights.*gain"):
                train(other())


def test_first_weights_may_differ_by_rounding_as_between_processors():
    def start(factor):
        receiver = ua.receiver("ep", weights="untrained", iterations=2)
        next(receiver.parameters()).data *= factor
        return receiver.current_settings()

    notes = {"by_chance": {"names": [], "seed": None}, "frozen": []}
    assert start(1) != start(1 + 1e-6)
    assert not other_start({"untrained": start(1)}, start(1 + 1e-6), notes)
    assert other_start({"untrained": start(1)}, start(1.01), notes) == ["weights"]


def test_a_bank_with_other_users_is_found(command, refusal):
    bank = np.random.default_rng(0).normal(size=(900, 16))
    np.save("bank.npy", bank)
    keys = [*TINY, "channel=file", "channel.path=bank.npy", "steps=1", "output_dir=run"]
    command(main, *keys)
    bank[-1] = 1
    np.save("bank.npy", bank)
    assert "had other contents" in refusal(command, main, *keys, "harmless_edit=true")


def test_an_earlier_releases_run_keeps_the_detector_that_it_began_with():
    def amp(**settings):
        return ua.receiver("spatial", iterations=2, **settings)

    whole = train(amp(detector="gain"), output_dir="whole")
    train(amp(detector="gain"), epochs=1)
    with pytest.raises(ua.InputError, match="detector is gain there"):
        train(amp())
    as_of_an_earlier_release("run")
    shutil.move("run", "moved")
    for _ in range(2):
        assert train(amp(), output_dir="moved").settings == whole.settings
    assert torch.equal(weights("moved/last.ckpt"), weights("whole/last.ckpt"))


def test_an_edit_that_shows_only_late_in_a_run_is_found(monkeypatch):
    class Warming(Scaled):
        def training_loss(self, frame, weights, step):
            return super().training_loss(frame, weights, step) * (1 + step * int(os.environ["W"]))

    monkeypatch.setenv("W", "0")
    train(Warming())
    monkeypatch.setenv("W", "1")
    with pytest.raises(ua.InputError, match="training loss"):
        train(Warming())
