"""Runs that stop by evidence, survive, and give the same numbers on any engine."""

import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from conftest import SMALL, read_rows

from unfolded_amp.evaluation import plots, points, report

EVALUATE = Path(__file__).parents[1] / "evaluate.py"
SWEEP = [*SMALL, "scheme=[1,gsp]", "slots=[4,5]", "scheme.spatial.iterations=60", "trials=500"]
CHUNKS = 4 * 16


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "save", lambda *_: None)
    monkeypatch.setattr(report, "_write_events", lambda *_: None)


def start(folder, *arguments, **options):
    command = [sys.executable, EVALUATE, *SWEEP, f"output_dir={folder}", *arguments]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def stored_chunks(folder):
    try:
        with closing(sqlite3.connect(f"file:{folder}/run.sqlite?mode=rw", uri=True)) as database:
            return database.execute("SELECT count(*) FROM chunks").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


def wait_for_chunks(process, folder):
    while stored_chunks(folder) < 3:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    process = start(folder, "threads=2")
    assert process.wait() == 0, process.stderr.read()
    assert all(int(row["errors"]) > 0 for row in read_rows(folder / "results.csv"))
    return (folder / "results.csv").read_text()


@pytest.fixture
def chunks_run(monkeypatch):
    ranges, run = [], points.Job.run
    monkeypatch.setattr(
        points.Job, "run", lambda job, trials: ranges.append(trials) or run(job, trials)
    )
    return ranges


def test_raising_the_trials_extends_a_run_on_any_threads(evaluate, tmp_path, unbroken, chunks_run):
    evaluate(*SWEEP, "trials=70", "threads=1", "output_dir=out")
    chunks_run.clear()
    evaluate(*SWEEP, "threads=1", "output_dir=out")
    assert min(trials.start for trials in chunks_run) == 64
    assert (tmp_path / "out" / "results.csv").read_text() == unbroken


@pytest.mark.parametrize(("blow", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_an_interrupted_run_redraws_and_resumes(
    evaluate, tmp_path, unbroken, chunks_run, blow, code
):
    # A test runner in the background ignores Ctrl-C, and its children would inherit that.
    process = start(tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for_chunks(process, tmp_path)
    process.send_signal(blow)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == code
    kept = stored_chunks(tmp_path)
    assert 3 <= kept < CHUNKS

    assert "unfinished" in evaluate("redraw=true", "output_dir=.")
    assert not chunks_run
    evaluate(*SWEEP, "output_dir=.")
    assert len(chunks_run) == CHUNKS - kept
    assert (tmp_path / "results.csv").read_text() == unbroken


def test_a_run_resumes_after_the_disk_filled(evaluate, tmp_path, unbroken):
    process = start(
        tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000,) * 2)
    )
    complaint = process.communicate()[1]
    assert process.returncode == 1
    assert "cannot store the run" in complaint
    assert "Traceback" not in complaint
    assert 0 < stored_chunks(tmp_path) < CHUNKS
    evaluate(*SWEEP, "output_dir=.")
    assert (tmp_path / "results.csv").read_text() == unbroken


def test_ray_stays_on_loopback_and_survives_a_lost_worker(tmp_path, unbroken, monkeypatch):
    monkeypatch.setenv("RAY_worker_niceness", "0")  # or a busy machine starves the workers
    process = start(tmp_path, "engine=ray", "threads=2")
    wait_for_chunks(process, tmp_path)
    family = psutil.Process(process.pid).children(recursive=True)
    assert not any("dashboard.py" in " ".join(each.cmdline()) for each in family)
    sockets = [link for each in family for link in each.net_connections("tcp")]
    addresses = {end.ip for link in sockets for end in (link.laddr, link.raddr) if end}
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    busy = []
    while not busy and process.poll() is None:
        busy = [each for each in family if " ".join(each.cmdline()).startswith("ray::_run")]
    busy[0].kill()
    assert stored_chunks(tmp_path) < CHUNKS
    complaint = process.communicate()[1]
    assert process.returncode == 0, complaint
    assert (tmp_path / "results.csv").read_text() == unbroken


HEAD = """
import sys
from unfolded_amp.evaluation.ray_engine import ray_engine
with ray_engine():
    import ray
    print(ray.get_runtime_context().gcs_address, flush=True)
    sys.stdin.read()
"""


def test_a_running_cluster_is_joined_by_its_address(tmp_path, unbroken, monkeypatch):
    monkeypatch.setenv("RAY_worker_niceness", "0")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # the driver too stays on loopback
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HEAD], **pipes) as head:
        address = head.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        process = start(tmp_path, "engine=ray", f"ray_address={address}")
        complaint = process.communicate()[1]
    assert process.returncode == 0, complaint
    assert (tmp_path / "results.csv").read_text() == unbroken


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


def test_another_configuration_is_refused_with_the_difference(evaluate, refusal, tmp_path):
    run = [*SMALL, "scheme=1", "slots=5", "trials=2", "output_dir=."]
    evaluate(*run)
    before = {name: (tmp_path / name).read_bytes() for name in ("results.csv", "config.yaml")}
    assert "system.snr_db is 30 there, 20 here" in refusal(evaluate, *run, "system.snr_db=20")
    assert "scheme.spatial.damping is 0.3 there" in refusal(evaluate, *run, "scheme.damping=0.5")
    assert all((tmp_path / name).read_bytes() == content for name, content in before.items())


def test_a_run_of_a_later_format_is_refused(evaluate, refusal, tmp_path):
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    assert "has format 99" in refusal(evaluate, "redraw=true", "output_dir=.")


def test_multirun_gives_each_job_a_folder(evaluate, tmp_path):
    evaluate(
        "--multirun", *SMALL, "scheme=1,gsp", "seed=0,1", "slots=5", "trials=2", "output_dir=all"
    )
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
