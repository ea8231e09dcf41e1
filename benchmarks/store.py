"""What a folder's stored trials cost to check and to read."""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import unfolded_amp as ua
from benchmarks.measure import Row, fastest
from unfolded_amp.metrics.trials import Trials

SMALL = {"users": 60, "active": 6, "antennas": 16, "subcarriers": 2}
TRIALS = 1000


def store() -> Iterator[Row]:
    """An unchanged rerun of 1,000 trials over the first, and the seconds to open a million"""
    for scheme, plots in (("spatial", True), ("somp", True), ("somp", False)):
        run = partial(ua.sweep, scheme, system=SMALL, slots=12, plots=plots, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            run(trials=1, output_dir=Path(folder, "warm"))
            run = partial(run, trials=TRIALS, output_dir=folder)
            (first,), (again,) = fastest(run, repeats=1), fastest(run)
            _repeat_trials(Path(folder, "run.sqlite"), 1000)
            (opening,) = fastest(partial(ua.read_results, folder), repeats=1)
        yield {"scheme": scheme, "plots": plots, "rerun": again / first, "a million": opening}


def _repeat_trials(path: Path, times: int) -> None:
    columns = [name for name in Trials._fields if name not in Trials._field_defaults]
    copy = f"SELECT point, trial + ?, {', '.join(columns)} FROM trials WHERE trial < ?"
    with closing(sqlite3.connect(path)) as database, database:
        for start in range(TRIALS, times * TRIALS, TRIALS):
            database.execute(f"INSERT INTO trials {copy} AND point = 0", (start, TRIALS))
        database.execute(
            "UPDATE listing SET rule = json_set(rule, '$.trials', ?)", [times * TRIALS]
        )
