"""Runs the snippets of the README and the docs, page by page, at small sizes."""

import re
import shlex
import sys
from pathlib import Path
from string import Template

import pytest

import unfolded_amp as ua
from unfolded_amp.cli import evaluate, sweep, train
from unfolded_amp.evaluation import plots, prediction, report
from unfolded_amp.evaluation.engines import local_engine
from unfolded_amp.training import dashboard

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)

SYSTEM = ["system.users=60", "system.active=5", "system.antennas=16", "system.subcarriers=2"]
SMALL = {
    "evaluate.py": [*SYSTEM, "cases=[]", "trials=1", "full=false"],
    "train.py": [
        *SYSTEM,
        "cases=[]",
        "layers=2",
        "steps=1",
        "batch_size=1",
        "held_out_batches=1",
        "trainer.devices=1",
        "trainer.strategy=auto",
    ],
}
SLURM = {"SLURM_ARRAY_TASK_ID": 12, "SLURM_CPUS_PER_TASK": 1}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_run(page, command, tmp_path, monkeypatch):
    monkeypatch.setattr(prediction, "SAMPLES", 2**10)
    monkeypatch.setattr(report, "_figure", lambda *_: None)
    monkeypatch.setattr(report, "_write_events", lambda *_: None)
    monkeypatch.setattr(plots, "save", lambda *_: None)
    monkeypatch.setattr(dashboard.Dashboard, "on_validation_end", lambda *_: None)
    # Real clusters and a second training process have tests of their own.
    monkeypatch.setattr(sweep, "ray_engine", lambda _: local_engine())
    monkeypatch.syspath_prepend(tmp_path)
    for name, active in (("capture.mat", 5), ("bank.mat", 60)):
        size = [*SYSTEM, f"system.active={active}", "slots=24", "trials=1"]
        command(evaluate.main, *size, f"export={name}")

    namespace = {"ua": ua}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if named := re.search(r"^# file: (\S+)", code, re.MULTILINE):
            (tmp_path / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, namespace)
        elif language in ("sh", "bash"):
            for line in code.replace("\\\n", " ").splitlines():
                run(command, line)
    sys.modules.pop("mine", None)


def run(command, line):
    words = shlex.split(Template(line).substitute(SLURM), comments=True)
    script = next((word for word in words if word in SMALL), None)
    if script is None:
        return
    arguments = words[words.index(script) + 1 :]
    keys = {each.partition("=")[0] for each in SMALL[script]}
    flags = [each for each in arguments if each.startswith("-")]
    overrides = [
        each for each in arguments if each not in flags and each.partition("=")[0] not in keys
    ]
    main = evaluate.main if script == "evaluate.py" else train.main
    small = [] if "input=" in line else SMALL[script]
    assert command(main, *flags, *overrides, *small), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
