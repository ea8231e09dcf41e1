"""Starts a Hydra job, so that overrides are forgiving and mistakes take one line."""

import argparse
import gc
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from itertools import islice
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra._internal.hydra import Hydra
from hydra.core.override_parser.types import ChoiceSweep, Override, RangeSweep
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.sweeper import Sweeper
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from unfolded_amp.cli.config_files import forgiving_files
from unfolded_amp.cli.failures import one_line_errors
from unfolded_amp.cli.studies import GROUPS, REFERS_TO_ITSELF, STUDY
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.io.variables import USUAL_NAMES
from unfolded_amp.receivers.catalogue import CODES, CONF, options, scheme_option

MAX_JOBS = 10_000
# Their values are free text, which Hydra's grammar would refuse unless quoted.
TEXT_KEYS = {"input", "output_dir", "checkpoint", "export", "label", "channel.path", "ray_address"}
TEXT_KEYS |= {f"variables.{role}" for role in USUAL_NAMES} | {"system.pilot_file"}
TEXT_KEYS |= {"scheme.weights", "scheme.ep_weights", "model.receiver.weights"}
# Their sub-keys are checked by the class that they configure, not by Hydra.
OPEN_GROUPS = (
    "scheme.",
    "channel.",
    "impairments.",
    "settings.",
    "packets.",
    "target.",
    "model.receiver.",
    "trainer.",
    "where.",
)
# What people write, in lower case, for keys that are not spelt alike.
SYNONYMS = {
    "k": "system.users",
    "ka": "system.active",
    "m": "system.antennas",
    "p": "system.subcarriers",
    "g": "slots",
    "impairment": "impairments",
    "snr": "system.snr_db",
    "ebn0": "system.ebn0_db",
    "lr": "learning_rate",
    "epochs": "steps",
    "device": "trainer.accelerator",
    "scheme": "model",
    "model": "scheme",
}


def launch(name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` on conf/`name`.yaml."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would print errors its own way
    gc.freeze()  # spares the collector, and the exit, a million objects that imports made
    gc.enable()
    original = sys.argv

    @wraps(task)
    def job(config: DictConfig) -> None:
        # Here too, or Hydra would add a line of its own.
        with one_line_errors(), _in_our_words(name):
            task(config)

    with one_line_errors(), _in_our_words(name):
        multirun = bool({"-m", "--multirun"} & set(original))
        for argument in original[1:]:
            flag = argument.partition("=")[0]
            if flag[:2] == "--" and flag[2:] in {*GROUPS[name], *TEXT_KEYS, "slots", "trials"}:
                raise InputError(f"write {flag[2:]}=VALUE, with no dashes")
        arguments, study, folder = _with_study(original[1:])
        rewritten = [original[0], *(_rewrite(argument, multirun) for argument in arguments)]
        # Hydra composes all once more just to read hydra.mode, which our own files never set.
        plain = not any(re.match(r"-c|--config|[+~]*hydra", each) for each in arguments)
        with (
            mock.patch.object(Hydra, "get_mode", return_value=None) if plain else nullcontext(),
            mock.patch("sys.argv", rewritten),
            # Python 3.14 checks the help of each flag, and rejects one that Hydra makes lazily.
            mock.patch.object(argparse.ArgumentParser, "_check_help", create=True),
            forgiving_files(name, study, folder),
            _few_jobs(),
        ):
            hydra.main(str(CONF), name, version_base="1.3")(job)()


def _with_study(arguments: list[str]) -> tuple[list[str], Path | None, Path | None]:
    """Finds the file of --config-name: in a folder that the flags name, or by its path.

    It also returns the folder of the user's own options.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for long, short in (("name", "-cn"), ("dir", "-cd"), ("path", "-cp")):
        parser.add_argument(f"--config-{long}", short, dest=long)
    given, rest = parser.parse_known_args(arguments)
    folders = [Path(each) for each in (given.path, given.dir, ".") if each and given.name]
    names = [f"{given.name}{suffix}" for suffix in ("", ".yaml", ".yml")]
    files = (folder / Path(name).expanduser() for folder in folders for name in names)
    if (study := next((file.resolve() for file in files if file.is_file()), None)) is None:
        return arguments, None, Path(given.dir) if given.dir else None
    flags = {"name": STUDY, "dir": given.dir or study.parent}
    if given.path and Path(given.path, "common.yaml").is_file():  # a copy of our whole folder
        flags["path"] = Path(given.path).resolve()
    return (
        [*(f"--config-{key}={value}" for key, value in flags.items()), *rest],
        study,
        Path(flags["dir"]),
    )


@contextmanager
def _in_our_words(name: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error, name)) from None


@contextmanager
def _few_jobs() -> Iterator[None]:
    """Hydra composes every job of a --multirun before it runs the first."""
    sweepers: list[Any] = Plugins.instance().discover(Sweeper)
    basic = next(each for each in sweepers if each.__name__ == "BasicSweeper")
    split = basic.split_arguments

    def size(sweep: Any) -> int:
        if isinstance(sweep, RangeSweep):
            return len(list(islice(sweep.range(), MAX_JOBS + 1)))
        return len(sweep.list) if isinstance(sweep, ChoiceSweep) else 1

    def checked(overrides: list[Override], max_batch_size: int | None) -> Any:
        if math.prod(size(each.value()) for each in overrides) > MAX_JOBS:
            raise InputError(f"--multirun would start over {MAX_JOBS} jobs: give fewer values")
        return split(overrides, max_batch_size)

    with mock.patch.object(basic, "split_arguments", staticmethod(checked)):
        yield


def _is_override(argument: str) -> bool:
    return "=" in argument and not argument.startswith("-")


def _rewrite(argument: str, multirun: bool) -> str:
    if not _is_override(argument):
        return argument
    key, _, value = argument.partition("=")
    value = "[]" if key == "impairments" and value in ("null", "none") else value
    if key == "label" and re.search("[\udc80-\udcff]", value):  # bytes that the locale cannot read
        value = os.fsencode(value).decode(errors="replace")
    if any(key in groups for groups in GROUPS.values()) and not value.startswith(
        ("range(", "glob(")
    ):
        option = scheme_option if key == "scheme" else str
        # Quoted, since Hydra takes no number as the name of an option.
        value = re.sub(r"['\"]?([^\[\],\s'\"]+)['\"]?", lambda m: _quote(option(m[1])), value)
    elif key.lstrip("+") in TEXT_KEYS and value != "null" and not value.startswith(("'", '"')):
        value = ",".join(map(_quote, value.split(",") if multirun else [value]))
    return f"++{key}={value}" if key.startswith(OPEN_GROUPS) else f"{key}={value}"


def _quote(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def _explain(error: Exception, name: str) -> object:
    """Hydra's complaint in our words, with the nearest valid name."""
    if re.search("RecursionError|Recursive interpolation|Interpolation to parent", str(error)):
        return REFERS_TO_ITSELF
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        codes = options(CODES) * (group == "scheme")
        return unknown(group, option, [*(error.options or options(group)), *codes])
    if key := re.search(r"Could not override '([^']+)'", str(error)):
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            keys = [*_keys(hydra.compose(name)), *GROUPS[name]]
        meant = [SYNONYMS.get(key[1].rpartition(".")[2].lower())]
        meant += [each for each in keys if each.endswith(f".{key[1]}")]
        if best := next((each for each in meant if each in keys), None):
            return f"unknown key '{key[1]}': did you mean '{best}'?"
        return unknown("key", key[1], set(keys))
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} needs a value"
    if override := getattr(error, "override", None):
        return f"cannot read '{override}': write key=value, and a list as key=\"[1,2]\""
    return str(error).split("\n    full_key")[0]


def _keys(config: Any, prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, DictConfig):
            yield from _keys(value, f"{prefix}{key}.")
