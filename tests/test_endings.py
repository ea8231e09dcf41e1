"""How a command ends: with one line and the right exit code, whatever stops it."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from conftest import ROOT, SMALL, read_rows

from unfolded_amp.cli import evaluate as entry_point

FULL = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture
def job(evaluate, monkeypatch):
    """Run a function in place of the sweep."""

    def run(function):
        monkeypatch.setattr(entry_point, "run_sweep", lambda _: function())
        evaluate()

    return run


@pytest.mark.parametrize(
    "files",
    [
        {"a": "defaults: [a]"},
        {"a": "defaults: [b]", "b": "defaults: [a]"},
        {"a": "scheme: own", "scheme/own": "defaults: [own]"},
        {"a": "trials: ${seed}\nseed: ${trials}"},
        {"a": "system: {users: '${variables}'}\nvariables: {gains: '${system}'}"},
        {"a": "system: &loop {users: *loop}"},
    ],
    ids=range(6),
)
def test_a_config_that_includes_itself(evaluate, refusal, tmp_path, files):
    (tmp_path / "scheme").mkdir()
    for name, text in files.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    assert "includes itself" in refusal(evaluate, "--config-name=a")


def test_a_multirun_of_millions(evaluate, refusal):
    assert "over 10000 jobs" in refusal(evaluate, "-m", "seed=range(0,1000000000)")
    assert "over 10000 jobs" in refusal(evaluate, "-m", "seed=range(0,999)", "slots=range(1,999)")


def test_a_failed_write_that_a_library_rewords_or_meets_in_a_thread(job, refusal):
    def write():
        raise FULL

    def reworded():
        try:
            write()
        finally:
            raise ValueError("seek of closed file")

    def in_a_thread():
        (thread := threading.Thread(target=write)).start()
        thread.join()

    for function in (reworded, in_a_thread):
        assert "No space left" in refusal(job, function)


def test_ctrl_c_that_is_swallowed_or_turned_into_an_exit(job, capsys):
    went_on = []

    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def swallowed():
        Finalised()
        for _ in range(3000):
            time.sleep(0.01)
        went_on.append(True)

    def as_lightning_does():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            sys.exit(1)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for function in (swallowed, as_lightning_does):
            with pytest.raises(SystemExit, match="130"):
                job(function)
            assert capsys.readouterr().err.count("Interrupted") == 1
    finally:
        signal.signal(signal.SIGINT, before)
    assert not went_on


@pytest.mark.parametrize("script", ["evaluate.py", "train.py", "unfolded-amp-evaluate"])
def test_ctrl_c_during_the_imports(tmp_path, script):
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    (tmp_path / "unfolded-amp-evaluate").write_text("import unfolded_amp.cli.evaluate")
    ended = subprocess.run(
        [sys.executable, (ROOT if script.endswith(".py") else tmp_path) / script],
        env=os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        capture_output=True,
    )
    assert (ended.returncode, ended.stderr.split()[0]) == (130, b"Interrupted.")


def test_accents_under_the_c_locale_and_a_closed_pipe(tmp_path):
    (tmp_path / "study.yaml").write_text("output_dir: dé", encoding="utf-8")
    keys = [*SMALL, "scheme=gsp", "slots=8", "trials=2", "plots=false", "progress=false"]
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run(
        [sys.executable, ROOT / "evaluate.py", "-cn", "study", "label=Zoë".encode(), *keys],
        env=os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"},
        cwd=tmp_path,
        stdout=writer,
        stderr=subprocess.PIPE,
    )
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (1, b"error: cannot write the output: Broken pipe\n")
    folder = tmp_path / os.fsdecode("dé".encode())
    assert read_rows(folder / "results.csv")[0]["scheme"] == "Zoë"
