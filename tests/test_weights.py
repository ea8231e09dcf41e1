"""Weights are files, by name: shipped, trained, a user's own, and those of earlier releases."""

import base64
import copy
import hashlib
import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import safetensors.torch
import torch
import yaml
from conftest import DENSE_WIDEBAND, SMALL, SYSTEM, read_rows

import unfolded_amp as ua
from recipes.__main__ import RECIPES, follow
from unfolded_amp.core.weights import SHIPPED, read_weights
from unfolded_amp.receivers import migration

pytestmark = pytest.mark.usefixtures("no_pictures")
QUICK = {"system": SYSTEM, "slots": 8, "trials": 1, "plots": False, "progress": False}
TINY = {"users": 12, "active": 3, "antennas": 4, "subcarriers": 2, "snr_db": 10}
BRIEF = {"system": TINY, "slots": 4, "batch_size": 1, "held_out_batches": 1, "progress": False}
# The tag, and the SHA-256 of the text that release 0.3.0 shipped.
RELEASED = {
    "ep": ("2:", "86662dfa68145113"),
    "wideband": ("w1:", "ee78623be03e46c3"),
    "neural_amp": ("n1:", "ec5c3d60eb59f716"),
    "lamp": ("l1:20x1x58x500:", "ff784bab39429860"),
}


class Filter(ua.Receiver):
    def __init__(self, taps, **settings):
        super().__init__(**settings)
        self.taps, self.gain = taps, torch.nn.Parameter(torch.tensor(1 + 0j))
        self.register_buffer("table", torch.eye(2).to_sparse())

    def unroll(self, received, pilots):
        channel = self.gain * self.taps.sum() * pilots.mH @ received / pilots.shape[-2]
        yield channel, channel.abs().mean((1, 3)) - 1


def weights(receiver):
    return receiver.current_settings()["weights"]


def changed(receiver):
    next(receiver.parameters()).data *= 1.5
    return receiver


def as_released(name):
    receiver = ua.receiver(name, weights=DENSE_WIDEBAND if name == "wideband" else "shipped")
    tag, tensors = RELEASED[name][0], weights(receiver).tensors
    order = tensors if name == "lamp" else migration._positions()[tag[:-1]]
    vector = torch.cat([tensors[each].flatten() for each in order])
    return tag + base64.b64encode(vector.numpy().tobytes()).decode()


@pytest.mark.parametrize("name", RELEASED)
def test_the_shipped_file_holds_the_bits_of_the_released_text(name):
    text = as_released(name)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == RELEASED[name][1]
    assert (SHIPPED / weights(ua.receiver(name, weights=text))).is_file()


def test_a_file_is_matched_by_name_or_refused(tmp_path):
    receiver, file = changed(ua.receiver("neural_amp")), tmp_path / "mine.safetensors"
    tensors = weights(receiver).tensors
    safetensors.torch.save_file(tensors, file)
    assert weights(ua.receiver("neural_amp", weights=file)) == weights(receiver)
    for name in ("ep", "wideband", "lamp"):
        with pytest.raises(ua.InputError, match="do not fit"):
            ua.receiver(name, weights=file)
    misnamed = shutil.copy(file, tmp_path / weights(ua.receiver("neural_amp")))
    with pytest.raises(ua.InputError, match="do not have the hash"):
        ua.receiver("neural_amp", weights=misnamed)
    safetensors.torch.save_file({k: v / 0 for k, v in tensors.items()}, file)
    with pytest.raises(ua.InputError, match="finite"):
        ua.receiver("neural_amp", weights=file)
    file.write_bytes(file.read_bytes()[:-4])
    with pytest.raises(ua.InputError, match="damaged"):
        ua.receiver("neural_amp", weights=file)


def test_a_copy_of_a_receiver_needs_no_file():
    receiver = ua.receiver("adaptive_ep", weights=weights(changed(ua.receiver("ep"))))
    for other in (copy.deepcopy(receiver), pickle.loads(pickle.dumps(receiver))):
        assert weights(type(other)(**dict(other.settings))) == weights(receiver)


def test_a_sweeps_config_is_short_and_finds_its_weights_after_a_move(evaluate, refusal):
    schemes = {
        "shipped": ua.receiver("ep", iterations=2),
        "tuned": changed(ua.receiver("ep", iterations=2)),
        "own": changed(Filter(torch.tensor([0.25, 0.5]))),
    }
    ua.sweep(schemes, output_dir="first", **QUICK)
    assert Path("first/config.yaml").stat().st_size < 3000
    assert len(list(Path("first").glob("*.safetensors"))) == 3
    shutil.copy("first/config.yaml", "alone.yaml")
    evaluate("--config-name=alone.yaml", "output_dir=alone")
    Path("first").rename("moved")
    evaluate("--config-name=moved/config.yaml", "output_dir=again")
    assert read_rows(Path("again/results.csv")) == read_rows(Path("moved/results.csv"))
    assert read_rows(Path("alone/results.csv")) == read_rows(Path("moved/results.csv"))
    assert "no such file of weights" in refusal(evaluate, "--config-name=alone.yaml")

    file = Path("moved", weights(schemes["tuned"]))
    mine = shutil.copy(SHIPPED / weights(schemes["shipped"]), file).read_bytes()
    assert "do not have the hash" in refusal(evaluate, "--config-name=moved/config.yaml")
    with pytest.raises(ua.InputError, match="do not have the hash"):
        ua.sweep(schemes, output_dir="moved", **QUICK)
    assert file.read_bytes() == mine


def test_a_checkpoint_stands_alone_and_a_scheme_file_can_be_copied(evaluate):
    trained = ua.train(ua.receiver("ep", iterations=2), steps=1, output_dir="run", **BRIEF)
    Path("conf/scheme").mkdir(parents=True)
    assert (
        shutil.copy(Path("run/scheme.yaml"), Path("conf/scheme/trained.yaml")).stat().st_size < 500
    )
    keys = [*SMALL, "slots=8", "trials=1", "plots=false", "output_dir=out"]
    evaluate("--config-dir=conf", "scheme=trained", *keys)
    assert weights(trained) in Path("out/config.yaml").read_text()

    shutil.move("run/best.ckpt", "best.ckpt")
    shutil.rmtree("run")
    assert weights(ua.load("best.ckpt")) == weights(trained) != weights(ua.receiver("ep"))
    content = torch.load("best.ckpt", weights_only=True)
    next(iter(content["unfolded_amp"]["weights"][weights(trained)].values())).mul_(2)
    torch.save(content, "best.ckpt")
    with pytest.raises(ua.InputError, match="damaged"):
        ua.load("best.ckpt")


def test_a_folder_with_weights_in_base64_is_found_and_extended(evaluate, simulated):
    keys = [*SMALL, "scheme=ep", "scheme.iterations=2", "slots=8", "plots=false"]
    evaluate(*keys, "trials=1")
    folder = next(Path("outputs").iterdir()).rename("outputs/ep-of_a_release")
    with closing(sqlite3.connect(folder / "run.sqlite")) as store, store:
        values, neutral = json.loads(store.execute("SELECT identity FROM points").fetchone()[0])
        del values["variant"], values["scheme"]["_source_"]
        values["scheme"]["weights"] = as_released("ep")
        store.execute("UPDATE points SET identity = ?", (json.dumps([values, neutral]),))
    assert f"Reusing 1 trials stored in {folder}" in evaluate(*keys, "trials=2")
    assert "earlier" not in yaml.safe_load((folder / "config.yaml").read_text())


def briefly(name, **changes):
    """The recipe, with every stage at a tiny size."""
    short = BRIEF | {"cases": [], "steps": 1, "model": {"receiver": {"iterations": 1}}}
    averaged = {"steps": 3, "validate_every": 1, "average_from": 2}
    stages = [
        each | short | (averaged if "average_from" in each else {}) | changes
        for each in RECIPES[name]["stages"]
    ]
    return RECIPES[name] | {"stages": stages}


def test_a_recipe_averages_its_runs_and_then_trains_one_part(tmp_path, brief_opening):
    file = follow("wideband", briefly("wideband"), tmp_path)
    late = [read_weights(each).tensors for each in tmp_path.glob("stage2/*/steps/*/*.safetensors")]
    assert len(late) == 4
    for name, each in weights(ua.receiver("wideband", weights=file)).tensors.items():
        mean = torch.stack([one[name] for one in late]).mean(0)
        if not name.startswith("prior.empty."):  # of which four bins have none
            assert torch.allclose(each, mean, atol=1e-7) != name.startswith("judge."), name
