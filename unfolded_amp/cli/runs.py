"""What evaluation and training share: the machine, the folder and the record of a run."""

import hashlib
import json
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from pydantic import Field, PositiveInt

from unfolded_amp.cli.launch import overridden
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.files import write_text
from unfolded_amp.core.settings import Settings
from unfolded_amp.receivers.catalogue import build, target_of
from unfolded_amp.simulation.channels import ChannelModel

PACKAGES = ("unfolded-amp", "torch", "numpy", "scipy", "numba", "lightning", "hydra-core")
FORMAT_VERSION = 1

Text = Annotated[str, Field(min_length=1)]


class RunConfig(Settings):
    channel: dict[str, Any]
    system: dict[str, Any]
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    output_dir: Text | None
    threads: PositiveInt | None

    def channel_model(self) -> ChannelModel:
        model: ChannelModel = build(self.channel)
        return model

    def folder(self, name: str, identity: Mapping[str, Any]) -> Path:
        """By default named after the settings, so that the same command finds its run again."""
        digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:8]
        own = "".join(c if c.isalnum() or c in "+_" else "-" for c in name[:60]) + f"-{digest}"
        if self.output_dir is None:
            return Path("outputs", own)
        folder = Path(self.output_dir).expanduser()
        if folder.is_file():
            raise InputError(f"output_dir={folder} is a file: name a folder")
        return folder / own if HydraConfig.get().mode == RunMode.MULTIRUN else folder


Precision = Literal["single", "double"]


def plain(config: DictConfig) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return dict(values)


def use_threads(threads: int | None) -> None:
    if threads:
        torch.set_num_threads(threads)


def chosen(group: str) -> str | None:
    """The option of a config group that this job runs with."""
    option = HydraConfig.get().runtime.choices.get(group)
    return None if option is None else str(option)


def given_keys() -> set[str]:
    """The keys that the user set on the command line."""
    return overridden(HydraConfig.get().overrides.task)


def describe_channel(channel: ChannelModel) -> dict[str, Any]:
    return {
        "_target_": target_of(channel),
        **channel.model_dump(mode="json"),
        **channel.fingerprint(),
    }


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    """The settings with every default filled in, and the versions that ran them."""
    versions = {
        name: next((each.version for each in metadata.distributions(name=name)), None)
        for name in PACKAGES
    }
    versions |= {"python": platform.python_version(), "platform": platform.platform()}
    record = {"format_version": FORMAT_VERSION, **config, "versions": versions}
    text = yaml.safe_dump(record, sort_keys=False, default_flow_style=None, allow_unicode=True)
    write_text(folder / "config.yaml", text)
