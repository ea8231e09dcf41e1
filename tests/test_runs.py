"""Runs that stop by evidence, survive, and give the same numbers on any engine.

The tests that fork processes are all here, so that the server they fork from starts once.
"""

import os
import pickle
import re
import runpy
import signal
import socket
import sqlite3
import sys
import time
from concurrent.futures import Future
from contextlib import closing, redirect_stdout
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated

import numpy as np
import psutil
import pytest
import torch
from conftest import PROCESSES, ROOT, SMALL, SYSTEM, as_text, read_rows, start
from pydantic import PlainSerializer, TypeAdapter
from test_docs import BLOCK, small_sweep, small_train
from test_store import notebook_class
from test_sweep import column, sweep
from test_training import TINY, weights

import unfolded_amp as ua
from unfolded_amp.cli.train import main
from unfolded_amp.experiments.ray_engine import ray_engine
from unfolded_amp.metrics.standard import p_miss
from unfolded_amp.report import folder as report
from unfolded_amp.store.database import Store

TRIALS = 192
CHUNKS = 4 * TRIALS // 32
SWEEP = [
    *SMALL,
    "scheme=[1,gsp]",
    "slots=[4,5]",
    "scheme.spatial.iterations=60",
    f"trials={TRIALS}",
]


pytestmark = pytest.mark.usefixtures("no_pictures")


def begin(folder, *arguments, **options):
    keys = [*SWEEP, f"output_dir={folder}", *arguments]
    return start("evaluate", *keys, log=folder / "log", **options)


def ending(process, folder):
    process.join()
    complaint = (folder / "log").read_text()
    assert "Traceback" not in complaint
    return process.exitcode, complaint


def stored_chunks(folder):
    try:
        with closing(sqlite3.connect(f"file:{folder}/run.sqlite?mode=rw", uri=True)) as database:
            return database.execute("SELECT count(*) / 32 FROM trials").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


def wait_for_chunks(process, folder):
    while stored_chunks(folder) < 3:
        assert process.is_alive(), (folder / "log").read_text()
        time.sleep(0.01)


@pytest.fixture(scope="module")
def unbroken():
    schemes = [ua.receiver("spatial", iterations=60), "gsp"]
    rows = ua.sweep(schemes, system=SYSTEM, slots=[4, 5], trials=TRIALS, threads=2).rows
    assert all(row["errors"] > 0 for row in rows)
    return as_text(rows)


def test_raising_the_trials_extends_a_run_on_any_threads(evaluate, tmp_path, unbroken, simulated):
    evaluate(*SWEEP, "trials=70", "threads=1", "output_dir=out")
    simulated.clear()
    evaluate(*SWEEP, "threads=1", "output_dir=out")
    assert sorted(trial for *_, trial in simulated) == sorted(4 * list(range(70, TRIALS)))
    assert read_rows(tmp_path / "out" / "results.csv") == unbroken


@pytest.mark.parametrize(("blow", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_an_interrupted_run_redraws_and_resumes(
    evaluate, tmp_path, unbroken, simulated, blow, code
):
    process = begin(tmp_path)
    wait_for_chunks(process, tmp_path)
    os.kill(process.pid, blow)
    assert ending(process, tmp_path)[0] == code
    kept = stored_chunks(tmp_path)
    assert 3 <= kept < CHUNKS

    assert "unfinished" in evaluate("redraw=true", "output_dir=.")
    assert not simulated
    evaluate(*SWEEP, "output_dir=.")
    assert len(simulated) == 32 * (CHUNKS - kept)
    assert read_rows(tmp_path / "results.csv") == unbroken


def test_ctrl_c_that_a_library_rewords_is_still_an_interruption(evaluate, monkeypatch, capsys):
    pressing = PlainSerializer(lambda _: signal.raise_signal(signal.SIGINT))
    dump = TypeAdapter(Annotated[int, pressing]).dump_json
    monkeypatch.setattr(Store, "add_trials", lambda *_: dump(0))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit, match="130"):
            evaluate(*SWEEP, "output_dir=.")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert "The same command resumes" in capsys.readouterr().err


def test_a_run_resumes_after_the_disk_filled(evaluate, tmp_path, unbroken):
    code, complaint = ending(begin(tmp_path, file_limit=120_000), tmp_path)
    assert code == 1
    assert "cannot store the run" in complaint
    assert 0 < stored_chunks(tmp_path) < CHUNKS
    evaluate(*SWEEP, "output_dir=.")
    assert read_rows(tmp_path / "results.csv") == unbroken


def test_ray_stays_on_loopback_and_survives_a_lost_worker(tmp_path, unbroken):
    process = begin(tmp_path, "engine=ray", "threads=1")
    wait_for_chunks(process, tmp_path)
    family = psutil.Process(process.pid).children(recursive=True)
    assert not any("dashboard.py" in " ".join(each.cmdline()) for each in family)
    sockets = [link for each in family for link in each.net_connections("tcp")]
    addresses = {end.ip for link in sockets for end in (link.laddr, link.raddr) if end}
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    busy = []
    while not busy and process.is_alive():
        busy = [each for each in family if " ".join(each.cmdline()).startswith("ray::_run")]
    busy[0].kill()
    assert stored_chunks(tmp_path) < CHUNKS
    assert ending(process, tmp_path)[0] == 0
    assert read_rows(tmp_path / "results.csv") == unbroken


def head(pipe):
    torch.set_num_threads(1)
    with ray_engine():
        pipe.send(sys.modules["ray"].get_runtime_context().gcs_address)
        pipe.recv()


def test_a_running_cluster_is_joined_by_its_address_and_gets_a_notebooks_class(monkeypatch):
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # the driver too stays on loopback
    ours, theirs = PROCESSES.Pipe()
    (process := PROCESSES.Process(target=head, args=(theirs,))).start()
    theirs.close()
    try:
        address = ours.recv()
        assert address.startswith("127.0.0.1:")
        mine, size = notebook_class(scale=0.5)(), {"system": SYSTEM, "slots": 5, "trials": 40}
        size |= {"false_alarm": 0.1, "metrics": {"top": lambda found, _: found.score.amax(-1)}}
        rows = ua.sweep(mine, engine="ray", ray_address=address, **size).rows
    finally:
        ours.send("stop")
        process.join()
    assert mine.calls == 0
    assert as_text(rows) == as_text(ua.sweep(mine, **size).rows)


@pytest.fixture
def fake_ray(monkeypatch):
    """A joined cluster with two GPUs, which records what is sent and runs each task at once."""
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    import ray

    record = SimpleNamespace(sent=[], options={}, resources={"CPU": 8, "GPU": 2}, devices=set())

    def remote(function, *arguments):
        assert len(pickle.dumps(arguments[2:])) < 2000
        record.devices.add(arguments[-2])
        (future := Future()).set_result(function(*arguments[:-2], "cpu", arguments[-1]))
        return SimpleNamespace(future=lambda: future)

    def decorator(**options):
        record.options = options
        return lambda function: SimpleNamespace(remote=partial(remote, function))

    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    monkeypatch.setattr(ray, "cluster_resources", lambda: record.resources)
    monkeypatch.setattr(ray, "put", lambda value: record.sent.append(value) or value)
    monkeypatch.setattr(ray, "remote", decorator)
    return record


def test_a_bank_is_sent_once_and_only_the_workers_need_a_gpu(fake_ray, tmp_path):
    np.save(tmp_path / "bank.npy", np.random.default_rng(0).normal(size=(900, 16)))
    bank = ua.channel("file", path=str(tmp_path / "bank.npy"))
    size = {"channel": bank, "system": SYSTEM | {"snr_db": [5, 9]}, "slots": [5, 6], "trials": 2}
    rows = ua.sweep("covariance", engine="ray", device="cuda", **size).rows
    assert as_text(rows) == as_text(ua.sweep("covariance", **size).rows)
    assert [each is bank for each in fake_ray.sent] == [False, True]
    assert (fake_ray.options["num_gpus"], fake_ray.devices) == (1, {"cuda"})
    size |= {"impairments": "tone", "metrics": {"lost": p_miss}, "false_alarm": 0.2}
    rows = ua.sweep("covariance", engine="ray", **size).rows
    assert as_text(rows) == as_text(ua.sweep("covariance", **size).rows)
    size = {"system": SYSTEM, "slots": 5, "trials": 1, "convergence": True}
    size |= {"settings": {"iterations": [2, 3], "max_paths": [9, 30]}}
    there, here = (ua.sweep("mmv_amp", engine=each, **size) for each in ("ray", "local"))
    assert as_text(there.convergence.rows) == as_text(here.convergence.rows)
    code, few = ua.unsourced("odma", bits=32, uses=200), {"active": 6, "ebn0_db": -14}
    for own in (
        {"scheme": "ep", "system": SYSTEM, "slots": 3, "packets": {"bits": 48}},
        {"scheme": code, "system": few, "scenario": "unsourced"},
    ):
        there, here = (ua.sweep(engine=each, trials=2, **own).rows for each in ("ray", "local"))
        assert as_text(there) == as_text(here)
    del fake_ray.resources["GPU"]
    with pytest.raises(ua.InputError, match="cluster has no GPU"):
        ua.sweep("covariance", engine="ray", device="cuda", **size)


def test_a_ray_that_the_patch_does_not_fit_is_not_started(monkeypatch):
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setattr("ray.init", lambda *_, **__: pytest.fail("it was started"))
    monkeypatch.setattr("ray._private.node.Node.start_head_processes", head)
    with pytest.raises(ua.InputError, match="cannot be kept from calling out"), ray_engine():
        pass


def test_an_address_with_no_cluster_is_refused_at_once(evaluate, refusal, monkeypatch):
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        key = f"ray_address=127.0.0.1:{deaf.getsockname()[1]}"
        assert key in refusal(evaluate, *SWEEP, "engine=ray", key)


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ("until.erroneous_frames=40", "erroneous_frames"),
        ("until.relative_width=0.3", "relative_width"),
    ],
)
def test_a_point_stops_by_evidence_and_says_why(evaluate, tmp_path, target, reason):
    texts = []
    for threads in (1, 2):
        evaluate(
            *SMALL,
            "scheme=gsp",
            "slots=[4,30]",
            "trials=300",
            target,
            f"threads={threads}",
            f"output_dir=out{threads}",
        )
        texts.append((tmp_path / f"out{threads}" / "results.csv").read_text())
    assert texts[0] == texts[1]
    hard, easy = read_rows(tmp_path / "out1" / "results.csv")
    assert (hard["stopped_by"], easy["stopped_by"], easy["trials"]) == (reason, "trials", "300")
    assert int(hard["trials"]) < 300
    if reason == "erroneous_frames":
        assert 40 <= int(hard["erroneous_frames"]) < 40 + 32
    else:
        assert float(hard["pe_high"]) - float(hard["pe_low"]) <= 0.3 * float(hard["pe"])


def test_a_run_of_a_later_format_is_refused(evaluate, refusal, tmp_path):
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "has format 99" in refusal(evaluate, "redraw=true", "output_dir=.")


@pytest.mark.parametrize("asked", ["--multirun", "hydra.mode=MULTIRUN"])
def test_multirun_gives_each_job_a_folder(evaluate, tmp_path, asked):
    evaluate(asked, *SMALL, "scheme=1,gsp", "seed=0,1", "slots=5", "trials=2", "output_dir=all")
    schemes = [read_rows(path)[0]["scheme"] for path in tmp_path.glob("all/*/results.csv")]
    assert sorted(schemes) == ["gsp", "gsp", "spatial", "spatial"]


def test_the_shortcuts_save_iterations(evaluate, tmp_path):
    hard = ["system.users=120", "system.active=24", "system.antennas=32", "system.subcarriers=4"]
    run = [*hard, "scheme=adaptive", "trials=2", "scheme.first_slots=12", "scheme.iterations=60"]
    iterations = []
    for index, extra in enumerate(
        [[], ["scheme.patience=1"], ["scheme.patience=1", "scheme.warm_start=true"]]
    ):
        evaluate(*run, *extra, f"output_dir=out{index}")
        row = read_rows(tmp_path / f"out{index}" / "results.csv")[0]
        assert float(row["pe"]) < 0.02
        iterations.append(float(row["mean_iterations"]))
    assert iterations[0] > iterations[1] > iterations[2]


def test_killed_training_resumes_to_the_same_weights(command, tmp_path, refusal):
    train = partial(command, main, *TINY)
    arguments = ["steps=12", "validate_every=2", "threads=1"]
    process = start("train", *TINY, *arguments, "output_dir=killed", log=tmp_path / "log")
    while not (tmp_path / "killed" / "last.ckpt").exists() and process.is_alive():
        time.sleep(0.02)
    process.kill()
    process.join()
    assert torch.load(tmp_path / "killed" / "last.ckpt")["global_step"] < 12

    assert "Resuming" in train(*arguments, "output_dir=killed")
    train(*arguments, "output_dir=whole")
    assert torch.equal(*(weights(tmp_path / name / "last.ckpt") for name in ("killed", "whole")))
    assert "seed is 0 there, 1 here" in refusal(train, *arguments, "seed=1", "output_dir=killed")


def race(folders, barrier, active):
    report._write_pictures = lambda *_: None
    for folder in folders:
        barrier.wait(60)
        sweep(["somp", ua.receiver("gsp", active=active)], output_dir=folder, progress=False)


def test_two_processes_that_start_together_both_get_their_points(tmp_path):
    folders, barrier = [tmp_path / str(n) for n in range(25)], PROCESSES.Barrier(2)
    processes = [PROCESSES.Process(target=race, args=(folders, barrier, n)) for n in (2, 3)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    alone = sweep(["somp", *(ua.receiver("gsp", active=active) for active in (2, 3))])
    for folder in folders:
        results = ua.read_results(folder)
        assert sorted(row["mse"] for row in results.rows) == sorted(column(alone, "mse"))
        assert as_text(results.rows) == read_rows(folder / "results.csv")


def run_example(job):
    ua.train, ua.sweep = partial(small_train, ua.train), partial(small_sweep, ua.sweep)
    sys.argv = ["my_amp.py", job]
    with Path(f"{job}.txt").open("w", encoding="utf-8") as file, redirect_stdout(file):
        runpy.run_path("my_amp.py", run_name="__main__")


def test_the_manuals_example_is_short_and_reloads_in_a_new_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "train-your-own.md").read_text(encoding="utf-8")
    Path("my_amp.py").write_text(code := BLOCK.findall(page)[0][1], encoding="utf-8")
    assert len(code.splitlines()) <= 60
    for job in ("train", "compare"):
        (process := PROCESSES.Process(target=run_example, args=(job,))).start()
        process.join()
        assert process.exitcode == 0
    assert "imports=[my_amp]" in Path("train.txt").read_text(encoding="utf-8")
    assert re.search(r"(?s)\nmine .*\nturbo ", Path("compare.txt").read_text(encoding="utf-8"))
