"""Runs the sweeps of results/runs.yaml, and keeps their numbers beside it.

python docs/make_results.py [NAME...] [KEY=VALUE...]

With no name it runs them all, which takes many hours. A key, such as threads=4, goes to every
sweep. The trials are stored in outputs/manual/, so the same command resumes.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from pydantic import TypeAdapter

from unfolded_amp import read_results
from unfolded_amp.store.outcomes import Outcome

ROOT = Path(__file__).parents[1]
RESULTS, STORES = ROOT / "docs" / "results", ROOT / "outputs" / "manual"
RUNS: dict[str, list[str]] = yaml.safe_load((RESULTS / "runs.yaml").read_text())
SCENARIOS = "near_far", "crowded", "spread", "cell_free", "planar"
TIMED = "time_large", "time_small"
# Their pictures also need the histograms of the scores, or of the slots used.
WITH_HISTOGRAMS, HISTOGRAMS = ("figure10", *SCENARIOS), "outcomes.json"
OUTCOMES = TypeAdapter(list[Outcome])


def run(name: str, keys: list[str]) -> None:
    for sweep in RUNS[name]:
        given = [*sweep.split(), "seed=13", "plots=false", *keys, f"output_dir={STORES / name}"]
        subprocess.run([sys.executable, ROOT / "evaluate.py", *given], check=True)
    keep(STORES / name, RESULTS / name)


def keep(store: Path, kept: Path) -> None:
    kept.mkdir(exist_ok=True)
    shutil.copy(store / "results.csv", kept)
    if kept.name in ("table1", *TIMED):
        shutil.copy(store / "complexity.csv", kept)
    if (store / "required.csv").exists():
        shutil.copy(store / "required.csv", kept)
    if kept.name in WITH_HISTOGRAMS:
        (kept / HISTOGRAMS).write_bytes(OUTCOMES.dump_json(list(read_results(store).outcomes)))


if __name__ == "__main__":
    keys = [each for each in sys.argv[1:] if "=" in each]
    names = [each for each in sys.argv[1:] if "=" not in each] or list(RUNS)
    if unknown := set(names) - set(RUNS):
        sys.exit(f"error: no run is called {min(unknown)}. There are {', '.join(RUNS)}")
    for name in names:
        run(name, keys)
