"""The files beside a run's checkpoints, which replace none of the user's."""

import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_amp.core.folders import PILOT_FILE, STORE, OutputFolder
from unfolded_amp.core.provenance import write_config
from unfolded_amp.core.recipe import MISSING, TARGET, each_leaf, is_text, leaves
from unfolded_amp.core.weights import written_to
from unfolded_amp.core.yaml_text import to_yaml
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.descriptions import as_config
from unfolded_amp.training.folder import RunFolder
from unfolded_amp.training.given import unused
from unfolded_amp.training.settings import OF_THE_MODEL, TrainSettings

CONFIG, SCHEME = "config.yaml", "scheme.yaml"


def claim(folder: RunFolder, config: TrainSettings) -> None:
    """Refuse a folder in which the run would replace another's file, or else begin to write."""
    output = OutputFolder(folder.path, "training")
    names = [CONFIG, SCHEME, *[PILOT_FILE] * bool(config.learn_pilots)]
    if folder.record:
        output.inherit(names)
    elif _is_a_record(folder.path / CONFIG):  # of a run that ended before its first checkpoint
        output.inherit([CONFIG])
    output.require_own([*names, "results.csv", STORE])
    folder.repair()
    write_config(output, _in_force(config))


def _is_a_record(file: Path) -> bool:
    keys = (b"\nmax_skipped_in_a_row:", b"\nversions:")
    return file.is_file() and all(key in file.read_bytes() for key in keys)


def _in_force(config: TrainSettings) -> dict[str, Any]:
    """Without the keys that count nowhere, and without a waiver that was meant for one job."""
    values: dict[str, Any] = config.model_dump() | {"harmless_edit": False}
    held = [each for _, each in leaves(values["model"])]
    for key in [*unused(config), *(key for key in OF_THE_MODEL if values[key] not in held)]:
        group, _, name = key.rpartition(".")
        del (values[group] if group else values)[name]
    return dict(importable(each_leaf(lambda each: each if is_text(each) else MISSING, values)))


def write_results(record: dict[str, Any], label: str, folder: Path, made_by: str) -> None:
    output = OutputFolder(folder, "training")
    scheme = each_leaf(partial(written_to, output), _scheme(record["trained"]))
    body = to_yaml(importable(scheme), width=96)
    text = f"# @package scheme.{label}\n# Made by: {made_by}\n{body}"
    # Under the C locale, the shell's accents arrive as bytes.
    output.write_text(SCHEME, text.encode(errors="surrogateescape").decode(errors="replace"))
    if "pilots" in record:
        with output.writing(PILOT_FILE) as path, path.open("wb") as file:
            np.save(file, record["pilots"].numpy())


def importable(recipe: Any) -> Any:
    """With this script's classes under the name by which another process can import them."""
    script = Path(vars(sys.modules["__main__"]).get("__file__", "YOUR_MODULE")).stem
    return each_leaf(
        lambda each: re.sub(r"^__main__(?=\.)", script, each) if type(each) is str else each, recipe
    )


def _scheme(recipe: dict[str, Any]) -> dict[str, Any]:
    """The trained receiver as a file for conf/scheme, less the settings left at their defaults."""
    if catalogue.WEIGHTS in recipe:
        return as_config(recipe)
    defaults = catalogue.target_class(recipe[TARGET]).Settings().model_dump(mode="json")
    return {
        key: value for key, value in recipe.items() if value != defaults.get(key, NotImplemented)
    }
