"""What Hydra knows of the job that is running."""

from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded_amp.cli.launch import overridden
from unfolded_amp.core.folders import folder_name
from unfolded_amp.evaluation.settings import as_list
from unfolded_amp.receivers.catalogue import entry, options


class Destination(NamedTuple):
    output_dir: str
    subfolder: bool  # whether the job gets a folder in there that is named after its settings

    def folder(self, name: str, settings: Any) -> Path:
        parent = Path(self.output_dir).expanduser()
        return parent / folder_name(name, settings) if self.subfolder else parent


def destination(output_dir: str | None) -> Destination:
    if output_dir is None:
        return Destination("outputs", subfolder=True)
    return Destination(output_dir, subfolder=HydraConfig.get().mode == RunMode.MULTIRUN)


def plain(config: DictConfig) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return dict(values)


def chosen(group: str) -> str | None:
    """The option of a config group that this job runs with."""
    option = HydraConfig.get().runtime.choices.get(group)
    return None if option is None else str(option)


def has_usual_slots(slots: Any) -> bool:
    """Whether they are the scenario's, and not the user's."""
    if (name := chosen("scenario")) not in options("scenario") or "slots" in given_keys():
        return False
    return bool(as_list(entry("scenario", name).get("slots")) == as_list(slots))


def given_keys() -> set[str]:
    """The keys that the user set on the command line."""
    return overridden(HydraConfig.get().overrides.task)
