"""Lets Hydra read config files as people save them."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import lru_cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any
from unittest import mock

from hydra._internal import defaults_list
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from yaml.reader import Reader, ReaderError

from unfolded_amp.cli.studies import (
    EDITS,
    GROUPS,
    REFERS_TO_ITSELF,
    STUDY,
    Content,
    as_study,
    changes,
    split,
    with_given,
)
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import each_leaf
from unfolded_amp.core.weights import found_in
from unfolded_amp.receivers.catalogue import CONF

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
    parts: dict[str, Content] = {}  # of a study, which Hydra takes for files

    def is_config(source: ConfigSource, config_path: str) -> bool:
        return config_path.removesuffix(".yaml") in (STUDY, *parts) or exists(source, config_path)

    def load_study(content: Content, path: Path) -> Content:
        if isinstance(defaults := content.get("defaults"), list) and "common" in defaults:
            edits = changes(content, read_config(CONF / f"{job}.yaml")[0])
            parts[EDITS] = with_given(edits, edits)
            defaults.insert(sum("override " not in str(each) for each in defaults), EDITS)
            return content
        content, described = split(content, job, path.parent)
        parts.update(described)
        content = as_study(content, job)
        if job not in content["defaults"]:  # it builds on a study
            studies.add(
                next(e for e in content["defaults"] if isinstance(e, str) and e != "_self_")
            )
        return content

    def load_file(source: ConfigSource, name: str) -> tuple[Content, str | None]:
        path = study if study and name == STUDY else Path(source.path, f"{name}.yaml")
        if folder and "/" in name and (own := folder / f"{name}.yaml").is_file():
            path = own
        content, package = read_config(path)
        group = name.rpartition("/")[0]
        if group in ("scheme", "impairments") and "_target_" in content:
            package = package or f"{group}.{path.stem}"
        if group == "model" and "_target_" in content:
            package = package or "model.receiver"
        if name in studies:
            content = load_study(content, path)
        elif name not in (job, "common") and group not in GROUPS[job]:  # a part of a study
            is_global = package == "_global_" or not (package or group)
            content = with_given(content, content) if is_global else content
        return content, package

    def load(source: ConfigSource, config_path: str) -> ConfigResult:
        name = config_path.removesuffix(".yaml")
        content, package = (parts[name], None) if name in parts else load_file(source, name)
        config = OmegaConf.create(content)
        return ConfigResult(source.provider, f"file://{source.path}", config, {"package": package})

    def compose(*arguments: Any, **keywords: Any) -> Any:
        try:
            return usual(*arguments, **keywords)
        except RecursionError:
            raise InputError(REFERS_TO_ITSELF) from None

    usual = defaults_list._create_defaults_list
    with (
        mock.patch.multiple(files, load_config=load, is_config=is_config),
        mock.patch.object(defaults_list, "_create_defaults_list", compose),
    ):
        yield


@lru_cache(128)  # Hydra reads each file again for every job
def _parsed(text: str) -> Any:
    return OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))


def read_config(path: Path) -> tuple[dict[Any, Any], str | None]:
    """Its keys, and the package that a comment above them names."""
    try:
        text = Reader(path.read_bytes()).buffer.strip("\ufeff\0")
    except ReaderError as error:
        raise InputError(
            f"{path} is no text that YAML takes ({error.reason}): save it as UTF-8"
        ) from None
    try:
        content = deepcopy(_parsed(text))
    except Exception as error:  # the parser lets other errors than its own through
        if "maximum recursion depth" in str(error):
            raise InputError(REFERS_TO_ITSELF) from None
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form key: value")
    content = each_leaf(partial(found_in, path.parent), content)
    heading = takewhile(lambda line: line.lstrip()[:1] in "#%-", text.splitlines())
    return content, next((found[1] for found in map(_PACKAGE.match, heading) if found), None)
