import csv
import gc
import multiprocessing
import os
import resource
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from shapes import check_shapes

import unfolded_amp as ua
from unfolded_amp.experiments import monte_carlo
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.ep.wide import network as wide
from unfolded_amp.receivers import catalogue

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
check_shapes()
gc.set_threshold(50_000)  # Hydra and Numba make many small objects, and few cycles

ROOT = Path(__file__).parents[1]
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  (or a busy machine starves the workers)
# Imports take seconds, so processes are forked from one that has done them.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["unfolded_amp.cli.evaluate", "unfolded_amp.cli.train", "numba"])

ON_ANY_PILOTS = [name for name in catalogue.options("scheme") if name != "lamp"]
SYSTEM = {"users": 40, "active": 4, "antennas": 16, "subcarriers": 2}
SMALL = [f"system.{name}={value}" for name, value in SYSTEM.items()]
DENSE_WIDEBAND = "wideband-18bcd4f30ecee40f.safetensors"  # of 0.3.0, which resolves all bins


def frames(trials=1, slots=20, dtype=torch.complex64, channel=None, seed=0, **system):
    """Frames of a small system in which a user fills two or three of sixteen bins."""
    system = SYSTEM | system
    channel = channel or ua.OneRingGrid(min_paths=2, max_paths=3)
    return ua.Simulator(ua.System(**system), channel, seed).frames(range(trials), slots, dtype)


def needed(receiver, frame):
    """What it must be told, for a frame in which all users have one gain."""
    if not receiver.side_information().get("gains"):
        return {}
    energy = frame.channel.to(torch.complex128).abs().square().mean((1, 3)).sum(-1, keepdim=True)
    gain = (energy / frame.active.sum(-1, keepdim=True)).where(energy > 0, 10)
    gain = 2 ** gain.log2().round()  # so that a dead antenna, say, does not change it
    return {"gains": gain.expand(frame.active.shape)}


def nmse_db(estimate, truth):
    error = (estimate - truth).to(torch.complex128).abs().square().sum()
    return float(10 * (error / truth.to(torch.complex128).abs().square().sum()).log10())


def as_text(rows):
    """As a CSV file holds them, so that NaN equals NaN."""
    return [{column: str(value) for column, value in row.items()} for row in rows]


def assert_close_rows(rows, expected, rel=1e-4):
    """In the columns of `expected`."""
    for row, other in zip(rows, expected, strict=True):
        for column, value in other.items():
            close = value if isinstance(value, str) else pytest.approx(value, rel, nan_ok=True)
            assert row[column] == close, column


def read_rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def start(script, *arguments, log, file_limit=None):
    """Run "evaluate" or "train" in a process of its own, with its errors in the file `log`."""
    process = PROCESSES.Process(target=_script, args=(script, arguments, log, file_limit))
    process.start()
    return process


def _script(script, arguments, log, file_limit):
    sys.argv, sys.stderr = [f"{script}.py", *map(str, arguments)], log.open("w", buffering=1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    if file_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    runpy.run_path(str(ROOT / f"{script}.py"), run_name="__main__")


def pytest_collection_modifyitems(items):
    """While one process compiles the kernel, the other has files that hardly need it.

    The long files follow, so that both processes end together.
    """
    first = [
        "edges",
        "ep",
        "wideband",
        "containers",
        "config_files",
        "channels",
        "mistakes",
        "runs",
        "training",
        "docs",
        "edits",
        "batches",
        "packets",
        "precision",
        "keys",
    ]
    rank = {f"test_{name}.py": place for place, name in enumerate(first)}
    items.sort(key=lambda item: rank.get(item.path.name, len(first)))


@pytest.fixture(autouse=True)
def one_thread():
    """Test processes run side by side. A test of threads asks for its own."""
    torch.set_num_threads(1)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than a small run, and has tests of its own."""
    monkeypatch.setattr("unfolded_amp.report.folder._write_pictures", lambda *_: None)
    validation = "unfolded_amp.training.dashboard.Dashboard.on_validation_end"
    monkeypatch.setattr(validation, lambda *_: None)


@pytest.fixture
def empty_pictures(monkeypatch):
    """For a test of their names. They are laid out, but not rendered."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    monkeypatch.setattr("unfolded_amp.report.plots.pixels", lambda _: np.zeros((1, 1, 3), "uint8"))


@pytest.fixture
def brief_opening(monkeypatch):
    """For a test of wideband's training, most of whose time would go to the EP before it."""
    for name in ("USUAL", "TRAINING"):
        brief = getattr(wide, name)._replace(opening=EpSettings(iterations=2), sampler=False)
        monkeypatch.setattr(wide, name, brief)


@pytest.fixture
def simulated(monkeypatch):
    """The scheme, G and index of every new trial that a sweep runs from now on."""
    seen, keep = [], monte_carlo._keep

    def counted(trials, outcome, job, store):
        indices = range(outcome.tally.trials, outcome.tally.trials + trials.size)
        seen.extend((job.point.scheme, job.point.slots, trial) for trial in indices)
        keep(trials, outcome, job, store)

    monkeypatch.setattr(monte_carlo, "_keep", counted)
    return seen


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run an entry point in this process, in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(main, *arguments):
        monkeypatch.setattr(sys, "argv", ["script.py", *map(str, arguments)])
        capsys.readouterr()
        main()
        return capsys.readouterr().out

    return run


@pytest.fixture
def evaluate(command):
    from unfolded_amp.cli.evaluate import main

    return lambda *arguments: command(main, *arguments)


@pytest.fixture
def refusal(capsys):
    """Run a command that must fail, and return its one line of explanation."""

    def run(script, *arguments):
        with pytest.raises(SystemExit) as stop:
            script(*arguments)
        assert stop.value.code == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("error: ")
        return line

    return run
