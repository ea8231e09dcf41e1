"""Runs the snippets of the README and the docs, page by page, at small sizes."""

import importlib
import math
import re
import shlex
import shutil
import sys
from functools import partial
from pathlib import Path
from string import Template

import pytest
import scipy.io
import yaml
from conftest import ROOT

import unfolded_amp as ua
from unfolded_amp.cli import evaluate, train
from unfolded_amp.experiments import prediction
from unfolded_amp.experiments.engines import local_engine
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.receivers.catalogue import NUMBERED_SCHEMES
from unfolded_amp.receivers.checkpoints import read_record

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)

SIZE = {"users": 60, "active": 5, "antennas": 16, "subcarriers": 2}
SYSTEM = [f"system.{name}={value}" for name, value in SIZE.items()]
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
UNSOURCED = [
    "scheme.uses=200",
    "scheme.bits=32",
    "system.active=4",
    "system.antennas=128",
    "trials=1",
]
SLURM = {"SLURM_ARRAY_TASK_ID": 12, "SLURM_CPUS_PER_TASK": 1}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_run(page, command, tmp_path, monkeypatch, no_pictures):
    monkeypatch.setattr(prediction, "SAMPLES", 2**10)
    monkeypatch.setattr(ua, "sweep", partial(small_sweep, ua.sweep))
    monkeypatch.setattr(ua, "required", partial(small_sweep, ua.required))
    monkeypatch.setattr(ua, "train", partial(small_train, ua.train))
    # Real clusters and a second training process have tests of their own.
    monkeypatch.setattr("unfolded_amp.experiments.sweep.ray_engine", lambda *_: local_engine())
    monkeypatch.syspath_prepend(tmp_path)
    text = page.read_text(encoding="utf-8")
    for name, active in (("capture.mat", 5), ("bank.mat", 60)):
        if name in text:
            size = [*SYSTEM, f"system.active={active}", "slots=24", "trials=1"]
            command(evaluate.main, *size, f"export={name}")
    shutil.copy(*ROOT.glob("unfolded_amp/shipped/ep-*"), tmp_path / "mine.safetensors")

    namespace = {"ua": ua}
    for language, code in BLOCK.findall(text):
        if named := re.search(r"^# file: (\S+)", code, re.MULTILINE):
            (tmp_path / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, namespace)
        elif language in ("sh", "bash"):
            for line in code.replace("\\\n", " ").splitlines():
                run(command, line)
    for module in ("mine", "my_amp", "my_faults", "my_metrics", "my_code"):
        sys.modules.pop(module, None)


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
    small = [] if re.search("input=|redraw=", line) else SMALL[script]
    small = SYSTEM if "target_mse" in line else small
    if "scenario=unsourced" in line:
        return check_unsourced(command(main, *overrides, *UNSOURCED))
    if (
        script == "evaluate.py"
        and small
        and not re.search("target_mse|oracle|matched|export", line)
    ):
        small = [*small, "scheme.iterations=3"]
    if re.search("figure=1[01]", line):  # a test of its own plans the whole range
        small = [*small, "slots=16"]
    if "scenario=cell_free" in line:  # its seven sites share the antennas
        small = [each.replace("antennas=16", "antennas=14") for each in small]
    printed = command(main, *flags, *overrides, *small)
    asked = dict(each.split("=", 1) for each in overrides if "=" in each)
    (check_evaluate if script == "evaluate.py" else check_train)(asked, printed)


def values(text):
    return yaml.safe_load(text if text.startswith("[") else f"[{text}]")


def check_evaluate(asked, printed):
    """The command did the job that its keys describe."""
    written = re.findall(r"^Wrote (?:.* to )?(.+)$", printed, re.MULTILINE)
    if "target_mse" in asked:
        assert SIZE["active"] < int(printed.split()[-1]) <= 2 * SIZE["users"]
    elif "export" in asked:
        assert ua.read_capture(asked["export"]).pilots.shape[2:] == (int(asked["slots"]), 60)
    elif "ofdm.fft_size" in asked:
        assert "0 missed, 0 false alarms" in printed
    elif "input" in asked:
        found, truth = (
            scipy.io.loadmat(written[0])["active"],
            ua.read_capture(asked["input"]).active,
        )
        assert found.ravel().tolist() == truth.ravel().tolist()
    else:
        rows = [row for folder in written for row in ua.read_results(folder).rows]
        assert rows
        assert all(row["trials"] == 1 and 0 < row["mse"] < math.inf for row in rows)
        if "scheme" in asked:
            names = [NUMBERED_SCHEMES.get(str(each), each) for each in values(asked["scheme"])]
            assert {row["scheme"] for row in rows} >= {asked.get("label", names[0]), *names[1:]}
        for key, text in asked.items():
            if (column := key.removeprefix("system.")) in rows[0] and key != "scheme":
                asked_for = [" + ".join(values(text))] if key == "impairments" else values(text)
                assert {row[column] for row in rows} >= set(asked_for), key


def check_unsourced(printed):
    rows = ua.read_results(re.search(r"^Wrote .* to (.+)$", printed, re.MULTILINE)[1]).rows
    assert min(row["pe"] for row in rows) < 0.5


def check_train(asked, printed):
    folder = Path(re.search(r"^Training in (.+)$", printed, re.MULTILINE)[1])
    assert folder == Path(asked.get("output_dir", folder))
    record = read_record(folder / "best.ckpt")
    assert str(record["trained"]) != str(record["untrained"])
    assert ua.load(folder / "best.ckpt").settings.iterations == 2


def small_sweep(sweep, *scheme, **settings):
    size = {} if settings.get("scenario") == "unsourced" else SIZE
    settings |= {"system": dict(settings.get("system", {})) | size, "trials": 1}
    return sweep(*scheme, **settings)


def small_train(train, receiver, **settings):
    sizes = dict.fromkeys(("steps", "batch_size", "held_out_batches"), 1)
    return train(receiver, **settings | sizes | {"system": SIZE, "progress": False})


def test_every_public_name_and_every_argument_of_a_sweep_is_explained():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in ua.__all__:
        assert f"ua.{name}" in manual, name
    for name in SweepSettings.model_fields:
        assert re.search(rf"\b{name}\b", ua.sweep.__doc__), name
        assert f"`{name}`" in (ROOT / "docs" / "sweeps.md").read_text(encoding="utf-8"), name


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub and MyST make them of the headings."""
    headings = re.findall(r"^#{1,3} (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_modules_that_a_page_cites_exist(page):
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", prose(page)):
        assert (ROOT / "unfolded_amp" / name).exists() or (ROOT / name).exists(), name


@pytest.fixture
def manual(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    return importlib.import_module("make_figures")


def test_every_picture_redraws_from_the_numbers_that_are_kept(manual):
    from make_results import RESULTS, RUNS

    assert {each.name for each in RESULTS.iterdir() if each.is_dir()} == set(RUNS)
    for name, (draw, runs) in manual.PICTURES.items():
        figure = draw(*(RESULTS / run for run in runs))
        assert all(axes.has_data() for axes in figure.axes), name


def test_no_command_leaves_brackets_for_the_shell_to_expand():
    """Unquoted, zsh takes them for a pattern of file names."""
    blocks = [BLOCK.findall(page.read_text(encoding="utf-8")) for page in PAGES]
    lines = [
        line for each in blocks for kind, code in each if "sh" in kind for line in code.splitlines()
    ]
    for path in (*PAGES, *(ROOT / "conf").rglob("*.yaml")):
        text = path.read_text(encoding="utf-8")
        lines += re.findall(r"`[^`\n]*`" if path in PAGES else r".*=.*", text)
    for line in lines:
        assert not re.search(r"\w=\[", line), line
