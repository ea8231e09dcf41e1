"""A run's `config.yaml`: its settings with every default filled in, and what ran them."""

import platform
from collections.abc import Mapping
from functools import cache, partial
from importlib import metadata
from typing import Any

from unfolded_amp.core.folders import OutputFolder
from unfolded_amp.core.recipe import each_leaf
from unfolded_amp.core.weights import written_to
from unfolded_amp.core.yaml_text import to_yaml

FORMAT_VERSION = 1
PACKAGES = ("unfolded-amp", "torch", "numpy", "scipy", "numba", "lightning", "hydra-core")


@cache
def _version(package: str) -> str | None:
    return next((each.version for each in metadata.distributions(name=package)), None)


def write_config(folder: OutputFolder, config: Mapping[str, Any]) -> None:
    versions = {name: _version(name) for name in PACKAGES}
    versions["sionna"] = _version("sionna-no-rt") or _version("sionna")
    versions |= {"python": platform.python_version(), "platform": platform.platform()}
    record = {"format_version": FORMAT_VERSION, **config, "versions": versions}
    record = each_leaf(partial(written_to, folder), record)
    folder.write_text("config.yaml", to_yaml(record, allow_unicode=True))
