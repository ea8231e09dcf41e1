"""What Hydra knows of the job that is running."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded_amp.cli.studies import GIVEN, REFERS_TO_ITSELF, RUN, STUDY
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import CHECKPOINTS, STORE, folder_name
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import dotted
from unfolded_amp.receivers.catalogue import entry, options


class Destination(NamedTuple):
    output_dir: str
    subfolder: bool  # whether the job gets a folder in there that is named after its settings

    def folder(self, name: str, settings: Any) -> Path:
        parent = Path(self.output_dir).expanduser()
        return parent / folder_name(name, settings) if self.subfolder else parent


def destination(output_dir: str | None, is_parent: bool = False) -> Destination:
    if output_dir is None:
        return Destination("outputs", subfolder=True)
    run = None if is_parent or is_meant("output_dir") else repeated_run()
    holds_run = run and any((run / name).exists() for name in (STORE, *CHECKPOINTS))
    if holds_run and run != Path(output_dir).expanduser().resolve():
        output_dir = str(run)  # it has been moved since it wrote its config.yaml
    return Destination(output_dir, subfolder=HydraConfig.get().mode == RunMode.MULTIRUN)


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except RecursionError:
        raise InputError(REFERS_TO_ITSELF) from None
    return dict(values)


def chosen(group: str) -> str | None:
    """The option of a config group that this job runs with, unless a study describes its own."""
    option = HydraConfig.get().runtime.choices.get(group)
    return None if option in (None, STUDY) else str(option)


def has_usual_slots(slots: Any) -> bool:
    """Whether they are the scenario's, and not the user's."""
    if (name := chosen("scenario")) not in options("scenario") or "slots" in given_keys():
        return False
    return bool(as_list(entry("scenario", name).get("slots")) == as_list(slots))


def given_keys() -> set[str]:
    """The keys that the user set, on the command line or in a --config-name file.

    They are spelt in full, as system.array.rows. A group that was chosen or described stands alone.
    """
    return typed_keys() | set(HydraConfig.get().runtime.choices.get(GIVEN, ()))


def typed_keys() -> set[str]:
    """Those of the command line."""
    return {key for override in HydraConfig.get().overrides.task for key in _keys_of(override)}


@cache
def _keys_of(override: str) -> list[str]:
    parsed = OverridesParser.create().parse_override(override)
    return list(dotted({parsed.key_or_group: parsed.value()}))


def rank(key: str) -> int:
    """Who set it, or a key inside it: 2 is the command line, 1 a study, and 0 our files."""
    sources = typed_keys(), given_keys()
    return sum(any(f"{each}.".startswith(f"{key}.") for each in keys) for keys in sources)


def repeats_a_run() -> bool:
    """Whether --config-name is a run's own config.yaml, which gives every key."""
    return repeated_run() is not None


def repeated_run() -> Path | None:
    folder = HydraConfig.get().runtime.choices.get(RUN)
    return None if folder is None else Path(folder)


def is_meant(key: str) -> bool:
    """Whether the user set it. A run's own file also has keys that the run had no use for."""
    return rank(key) > repeats_a_run()
