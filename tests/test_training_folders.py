"""A run loses nothing when its folder moves, a file is damaged, or a launcher starts it."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
from lightning.pytorch.utilities import rank_zero_only
from test_own_training import SMALL, Scaled
from test_training import TINY, scalars, weights

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.training.folder import RunFolder
from unfolded_amp.training.settings import TrainSettings
from unfolded_amp.training.train import _defaults
from unfolded_amp.training.trainer import build_trainer

pytestmark = pytest.mark.usefixtures("no_pictures", "command")


class Worsening(Scaled):
    """Its first checkpoint is its best."""

    def training_loss(self, frame, weights, step):
        return -super().training_loss(frame, weights, step)


def train(folder, epochs=None, **keys):
    keys = SMALL | {"steps": 3, "validate_every": 1, "trainer": {"max_epochs": epochs}} | keys
    return ua.train(Worsening(), output_dir=folder, **keys).gain.item()


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def flip_a_weight(path):
    data, gain = path.read_bytes(), weights(path).numpy().tobytes()
    path.write_bytes(data.replace(gain, bytes([gain[0] ^ 1]) + gain[1:]))


HARMS = {
    "nothing": lambda _: None,
    "deleted": Path.unlink,
    "cut": lambda path: os.truncate(path, 999),
    "flipped": flip_a_weight,
}


def test_a_moved_run_keeps_its_best_and_survives_the_loss_of_either_checkpoint():
    best = train("whole")
    assert best < weights("whole/last.ckpt")
    train("begun", epochs=2)
    for name, harm in [("best", each) for each in HARMS] + [("last", "deleted"), ("last", "cut")]:
        folder = shutil.copytree("begun", Path(name + harm))
        HARMS[harm](folder / f"{name}.ckpt")
        assert train(folder) == ua.load(folder / "best.ckpt").gain == best
        assert weights(folder / "last.ckpt") == weights("whole/last.ckpt")
        assert (folder / f"{name}.ckpt.damaged").exists() == (harm in ("cut", "flipped"))


@pytest.mark.parametrize("name", ["best.ckpt", "last.ckpt"])
def test_a_users_file_under_a_checkpoints_name_stays(name):
    Path(name).write_text("mine")
    with pytest.raises(ua.InputError, match=f"{name} is damaged, or is not"):
        train(".")
    assert contents(".") == {Path(name): b"mine"}


@pytest.mark.parametrize(
    ("target", "name"),
    [("os.fsync", "last.ckpt"), ("unfolded_amp.training.events.RecordWriter", "tfevents")],
)
def test_a_write_that_fails_names_its_file_and_leaves_the_checkpoints(monkeypatch, target, name):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    train("run", epochs=1)
    before = contents("run")
    with monkeypatch.context() as patch, pytest.raises(OSError, match=f"No space.*{name}"):
        patch.setattr(target, full)
        train("run")
    assert all(path.read_bytes() == before[path] for path in Path("run").glob("*.ckpt"))
    assert not list(Path("run").glob(".*ckpt"))


def test_ctrl_c_is_an_interruption(command, monkeypatch):
    monkeypatch.setattr(ua.Receiver, "training_loss", lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(None)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        with pytest.raises(SystemExit, match="130"):
            command(main, *TINY)
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_label_that_the_c_locale_left_as_bytes_is_written_as_text(command):
    label = "é".encode().decode("ascii", "surrogateescape")
    command(main, *TINY, "steps=1", f"label={label}", "output_dir=run")
    assert Path("run/scheme.yaml").read_text(encoding="utf-8").startswith("# @package scheme.é\n")


SLURM = {"SLURM_JOB_NAME": "job", "SLURM_NTASKS": "4", "SLURM_NODEID": "1"}
SLURM |= {"SLURM_PROCID": "3", "SLURM_LOCALID": "1"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "1"}


@pytest.fixture
def launch(monkeypatch):
    def launched(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(rank_zero_only, "rank", 3)  # as Lightning sets it on import

    return launched


@pytest.mark.parametrize("variables", [SLURM, TORCHRUN])
def test_one_process_ignores_its_launcher(launch, variables):
    plain = train("plain", steps=1)
    Path("hpc_ckpt_1.ckpt").write_text("another job's")
    launch(variables)
    assert train(".", steps=1) == plain
    assert scalars("tensorboard/trained", "training/loss")
    assert os.environ.items() >= variables.items()


def test_several_processes_take_their_places_from_slurm(launch):
    def trainer(**keys):
        config = _defaults("paper") | {"channel": {}, "trainer": {"accelerator": "cpu", **keys}}
        return build_trainer(TrainSettings(**config), RunFolder(Path("run")), None)

    launch(SLURM | {"SLURM_NTASKS_PER_NODE": "2"})
    found = trainer(devices=2, num_nodes=2)
    assert (found.world_size, found.global_rank) == (4, 3)
    assert not found.strategy.cluster_environment.auto_requeue
    with pytest.raises(ua.InputError, match="ask for 2 processes, but 4 were started"):
        trainer(devices=2)
    launch({"SLURM_NTASKS": "1"})
    assert trainer(devices=2).world_size == 2
