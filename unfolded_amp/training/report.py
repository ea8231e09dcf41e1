"""What a finished run prints."""

import shlex
from pathlib import Path
from typing import Any

from unfolded_amp.core.folders import PILOT_FILE
from unfolded_amp.core.recipe import targets_in
from unfolded_amp.report.tables import format_table
from unfolded_amp.training.outputs import importable, write_results
from unfolded_amp.training.run import Trained


def conclude(trained: Trained, label: str, folder: Path | None, made_by: str) -> None:
    if folder:
        write_results(trained.record, label, folder, made_by)
    metrics = {name: each.metrics() for name, each in trained.scores.items()}
    rows = [
        {"": name, "NMSE dB": f"{each['nmse_db']:.2f}", "Pe": f"{each['pe']:.2e}"}
        for name, each in metrics.items()
    ]
    gain = metrics["start"]["nmse_db"] - metrics["trained"]["nmse_db"]
    if gain < 0:
        print("\nTraining made the NMSE worse. Try a lower learning_rate, or more steps.")
    print(
        f"\n{format_table(rows)}\n"
        f"Gain: {gain:.2f} dB on {len(trained.scores['trained'].errors)} test frames. "
        f"Steps skipped as non-finite: {trained.skipped}."
    )
    if folder:
        _print_next_steps(trained.record, folder)


def _print_next_steps(record: dict[str, Any], folder: Path) -> None:
    if "pilots" in record:
        print(f"For a sweep: {shlex.quote(f'system.pilot_file={folder / PILOT_FILE}')}")
    frames = [record["trained_on"].get(key) for key in ("channel", "impairments", "cases")]
    used = importable([record["trained"], *frames])
    modules = {each.rpartition(".")[0] for each in targets_in(used)}
    own = sorted(each for each in modules if not each.startswith("unfolded_amp."))
    keys = [f"checkpoint={folder}/best.ckpt", *[f"imports=[{','.join(own)}]"] * bool(own)]
    print(
        f"With intervals: python evaluate.py {shlex.join(keys)}\n"
        f"Dashboard: tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}"
    )
