"""Lets Hydra read config files as people save them."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any
from unittest import mock

from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from unfolded_amp.core.errors import InputError
from unfolded_amp.receivers.catalogue import NUMBERED_SCHEMES

GROUPS = {
    "evaluate": ("scheme", "scenario", "channel", "figure", "table"),
    "train": ("model", "scenario", "channel"),
}
STUDY = "_study_"
_PACKAGE = re.compile(r"[- \t]*#[ \t]*@package[ \t]+(\S+)")


@contextmanager
def forgiving_files(job: str, study: Path | None, folder: Path | None) -> Iterator[None]:
    """Hydra's own reader takes only UTF-8, and `# @package` only before any other line.

    It is offered the `study` under a name of its own, since ours would hide one called the same.
    For that reason too, an option in the user's `folder` is read in place of one that we ship.
    """
    sources: list[Any] = Plugins.instance().discover(ConfigSource)
    files = next(each for each in sources if each.scheme() == "file")
    exists, studies = files.is_config, {STUDY}

    def is_config(source: ConfigSource, config_path: str) -> bool:
        return config_path.removesuffix(".yaml") == STUDY or exists(source, config_path)

    def load(source: ConfigSource, config_path: str) -> ConfigResult:
        name = config_path.removesuffix(".yaml")
        path = study if study and name == STUDY else Path(source.path, f"{name}.yaml")
        if folder and "/" in name and (own := folder / f"{name}.yaml").is_file():
            path = own
        content, package = read_config(path)
        if name.startswith("scheme/") and "_target_" in content:
            package = package or f"scheme.{path.stem}"
        if name.startswith("model/") and "_target_" in content:
            package = package or "model.receiver"
        if name in studies:
            content = as_study(content, job)
            if not {job, "common"} & set(map(str, content["defaults"])):  # it builds on a study
                studies.add(
                    next(e for e in content["defaults"] if isinstance(e, str) and e != "_self_")
                )
        config = OmegaConf.create(content)
        return ConfigResult(source.provider, f"file://{source.path}", config, {"package": package})

    with mock.patch.multiple(files, load_config=load, is_config=is_config):
        yield


def _decoded(path: Path) -> str:
    """From UTF-8, UTF-16 or UTF-32, or else from the code page of Western Windows."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            return re.sub(r"\r\n?", "\n", data.decode(encoding))
    raise InputError(f"{path} is no text that can be read: save it as UTF-8")


def read_config(path: Path) -> tuple[dict[Any, Any], str | None]:
    """Its keys, and the package that a comment above them names."""
    text = _decoded(path)
    try:
        content = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except Exception as error:  # the parser lets other errors than its own through
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form key: value")
    heading = takewhile(lambda line: line.lstrip()[:1] in "#%-", text.splitlines())
    return content, next((found[1] for found in map(_PACKAGE.match, heading) if found), None)


def as_study(content: dict[Any, Any], job: str) -> dict[Any, Any]:
    """A file for --config-name builds on the job's keys, and may say just `scheme: ep`."""
    defaults = content.pop("defaults", None) or []
    if not isinstance(defaults, list):
        raise InputError("defaults must be a list, with a dash before each entry")
    if "common" in defaults:  # a whole copy of the job's file
        return content | {"defaults": defaults}
    choices = {
        group: content.pop(group)
        for group in GROUPS[job]
        if not isinstance(content.get(group, {}), dict)
    }
    parents, overrides = list[Any](), list[Any]()
    for entry in defaults:
        key = next(iter(entry), None) if isinstance(entry, dict) else None
        if key is not None and (group := str(key).rpartition(" ")[2].lstrip("/")) in GROUPS[job]:
            choices.setdefault(group, entry[key])
        else:
            (overrides if str(key).startswith("override") else parents).append(entry)
    if not any(isinstance(entry, str) and entry != "_self_" for entry in parents):
        parents.insert(0, job)
    parents += ["_self_"] * ("_self_" not in parents)
    overrides += [{f"override /{group}": _option(group, each)} for group, each in choices.items()]
    for key in [key for key in content if "." in str(key)]:  # spelt as in the shell
        *outer, last = str(key).split(".")
        place = content
        for name in outer:
            if not isinstance(place := place.setdefault(name, {}), dict):
                raise InputError(f"{key} is set, but {name} has no keys")
        place[last] = content.pop(key)
    return content | {"defaults": parents + overrides}


def _option(group: str, choice: Any) -> Any:
    if isinstance(choice, list):
        return [_option(group, each) for each in choice]
    numbered = NUMBERED_SCHEMES if group == "scheme" else {}
    return None if choice is None else numbered.get(str(choice), str(choice))
