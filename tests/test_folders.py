"""A sweep replaces no file but those that it wrote."""

import pytest
from test_sweep import sweep

import unfolded_amp as ua
from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.report import folder as report

NAMES = [
    "pe.pdf",
    "nmse.png",
    "mine.pdf",
    "roc.csv",
    "complexity.csv",
    "results.csv",
    "config.yaml",
]


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir() if each.is_file()}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("begun", [False, True])
def test_a_users_file_is_named_before_any_work(tmp_path, simulated, name, begun):
    if begun:
        sweep(output_dir=tmp_path, plots=False)
    (tmp_path / name).write_text("mine, with a format_version, from Matplotlib")
    before, _ = contents(tmp_path), simulated.clear()
    with pytest.raises(ua.InputError, match=name):
        sweep(output_dir=tmp_path, trials=5, panels={"mine": ["pe"]})
    assert contents(tmp_path) == before
    assert not simulated


@pytest.mark.parametrize("lose", [lambda path: path.write_bytes(b""), lambda path: path.unlink()])
def test_a_table_outlives_its_store(tmp_path, lose):
    sweep(output_dir=tmp_path, plots=False)
    lose(tmp_path / "run.sqlite")
    before = contents(tmp_path)
    with pytest.raises(ua.InputError, match=r"results\.csv whose trials are in no run\.sqlite"):
        sweep("somp", output_dir=tmp_path)
    assert contents(tmp_path) == before


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    with pytest.raises(ua.InputError), OutputFolder(tmp_path, "sweep").writing("pe.pdf") as scratch:
        scratch.write_text("ours")
        (tmp_path / "pe.pdf").write_text("mine")
    assert contents(tmp_path) == {"pe.pdf": b"mine"}


def test_plots_are_drawn_whenever_they_are_missing_or_outdated(tmp_path, monkeypatch):
    def draw(folder, results, layouts, asked):
        drawn.append(results.rows[0]["trials"])
        (folder.path / "tensorboard").mkdir(exist_ok=True)
        for name in asked.pictures(layouts):
            folder.write_text(name, str(drawn))

    drawn = []
    monkeypatch.setattr(report, "_write_pictures", draw)
    for keys in ({}, {}, {"trials": 4, "plots": False}, {"trials": 4}, {"trials": 4}):
        sweep(output_dir=tmp_path, **keys)
    (tmp_path / "roc.png").unlink()
    sweep(output_dir=tmp_path, trials=4)
    sweep(output_dir=tmp_path, trials=4, plot_width="page")
    assert drawn == [3, 4, 4, 4]
