"""What a finished run prints, and what it leaves beside its checkpoints."""

import re
import shlex
import sys
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_amp.core.folders import PILOT_FILE, OutputFolder
from unfolded_amp.core.recipe import TARGET, each_leaf, is_text, targets_in
from unfolded_amp.core.yaml_text import to_yaml
from unfolded_amp.evaluation.tables import format_table
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.checkpoints import CHECKPOINT
from unfolded_amp.training.run import Trained


def conclude(trained: Trained, label: str, folder: Path | None, made_by: str) -> None:
    metrics = {name: each.metrics() for name, each in trained.scores.items()}
    rows = [
        {"": name, "NMSE dB": f"{each['nmse_db']:.2f}", "Pe": f"{each['pe']:.2e}"}
        for name, each in metrics.items()
    ]
    gain = metrics["untrained"]["nmse_db"] - metrics["trained"]["nmse_db"]
    if gain < 0:
        print("\nTraining made the NMSE worse. Try a lower learning_rate, or more steps.")
    print(
        f"\n{format_table(rows)}\n"
        f"Gain: {gain:.2f} dB on {len(trained.scores['trained'].errors)} test frames. "
        f"Steps skipped as non-finite: {trained.skipped}."
    )
    if folder:
        _write_files(trained.record, label, folder, made_by)


def _write_files(record: dict[str, Any], label: str, folder: Path, made_by: str) -> None:
    recipe = _importable(record["trained"])
    body = to_yaml(_scheme(recipe, folder), width=96)
    output = OutputFolder(folder, "training")
    output.write_text("scheme.yaml", f"# @package scheme.{label}\n# Made by: {made_by}\n{body}")
    if "pilots" in record:
        with output.writing(PILOT_FILE) as path, path.open("wb") as file:
            np.save(file, record["pilots"].numpy())
        print(f"For a sweep: {shlex.quote(f'system.pilot_file={folder / PILOT_FILE}')}")
    modules = {each.rpartition(".")[0] for each in targets_in(recipe)}
    own = sorted(each for each in modules if not each.startswith("unfolded_amp."))
    keys = [f"checkpoint={folder}/best.ckpt", *[f"imports=[{','.join(own)}]"] * bool(own)]
    print(
        f"With intervals: python evaluate.py {shlex.join(keys)}\n"
        f"Dashboard: tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}"
    )


def _importable(recipe: Any) -> Any:
    """With this script's classes under the name by which another process can import them."""
    script = Path(vars(sys.modules["__main__"]).get("__file__", "YOUR_MODULE")).stem
    return each_leaf(
        lambda each: re.sub(r"^__main__(?=\.)", script, each) if type(each) is str else each, recipe
    )


def _scheme(recipe: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The trained receiver as a file for conf/scheme, less the settings left at their defaults."""
    if catalogue.WEIGHTS in recipe:
        plain = {key: value for key, value in recipe.items() if is_text(value)}
        return plain | {CHECKPOINT: str(folder.resolve() / "best.ckpt")}
    defaults = catalogue.target_class(recipe[TARGET]).Settings().model_dump(mode="json")
    return {
        key: value for key, value in recipe.items() if value != defaults.get(key, NotImplemented)
    }
