"""A file for --config-name, a user's or a run's own, in the form that Hydra composes."""

import re
from pathlib import Path
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.lists import dotted
from unfolded_amp.core.provenance import FORMAT_VERSION
from unfolded_amp.core.recipe import TARGET, each_leaf
from unfolded_amp.receivers.catalogue import scheme_option

GROUPS = {
    "evaluate": ("scheme", "scenario", "channel", "impairments", "figure", "table"),
    "train": ("model", "scenario", "channel", "impairments"),
}
STUDY = "_study_"  # its name for Hydra, and that of each option which it describes in full
GIVEN = "given"  # among Hydra's choices: the keys that the user's files set
RUN = "run"  # and the folder of a run whose own config.yaml this is
EDITS = "_edits_"  # keys that go in before or after those of a study
OF_A_RUN = ("format_version", "versions", "earlier")  # they describe a run, and set nothing
REFERS_TO_ITSELF = "the config includes itself: see its defaults, and the values with ${...}"

Content = dict[Any, Any]


def as_study(content: Content, job: str) -> Content:
    """It builds on the job's keys, and may say just `scheme: ep`."""
    defaults = content.pop("defaults", None) or []
    if not isinstance(defaults, list):
        raise InputError("defaults must be a list, with a dash before each entry")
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
    if job in parents or not any(isinstance(each, str) and each != "_self_" for each in parents):
        parents = [job, *(each for each in parents if each != job)]  # or it would undo the study
    parents += ["_self_"] * ("_self_" not in parents)
    overrides += [{f"override /{group}": _option(group, each)} for group, each in choices.items()]
    for key in [key for key in content if "." in str(key)]:  # spelt as in the shell
        *outer, last = str(key).split(".")
        place = content
        for name in outer:
            if not isinstance(place := place.setdefault(name, {}), dict):
                raise InputError(f"{key} is set, but {name} has no keys")
        place[last] = content.pop(key)
    return with_given(content, content | choices) | {"defaults": parents + overrides}


def _option(group: str, choice: Any) -> Any:
    if isinstance(choice, list):
        return [_option(group, each) for each in choice]
    return None if choice is None else (scheme_option if group == "scheme" else str)(str(choice))


def split(content: Content, job: str, folder: Path) -> tuple[Content, dict[str, Content]]:
    """The study, and the parts of it that Hydra is to take for files.

    A group that it describes in full becomes an option, so that it replaces the default, and the
    shell can replace it.
    """
    if is_record := "versions" in content:
        content = _settings_of_run(content, job)
        _choices(content).update({RUN: _literal(str(folder)), GIVEN: {"versions": True}})
    parts = {}
    for group in GROUPS[job]:
        if isinstance(value := content.get(group), dict):
            own = value.get("receiver") if group == "model" else value
            if is_record or group == "impairments" or (isinstance(own, dict) and TARGET in own):
                parts[f"{group}/{STUDY}"], content[group] = value, STUDY
    # Hydra merges no mapping into a list, and no list into a mapping.
    if isinstance(content.get("panels"), dict):
        content["panels"] = [content["panels"]]
    system = content.get("system")
    if isinstance(system, dict) and isinstance(system.get("array"), list):
        parts[EDITS] = {"system": {"array": None}}
        content.setdefault("defaults", [job, EDITS])
    return content, parts


def _settings_of_run(record: Content, job: str) -> Content:
    if record.get("format_version", 1) not in range(FORMAT_VERSION + 1):
        raise InputError(f"config.yaml has format {record['format_version']}: upgrade unfolded-amp")
    if (writer := "train" if "model" in record else "evaluate") != job:
        raise InputError(f"this config.yaml is one for {writer}.py, not for {job}.py")
    # Release 0.2.0 recorded two keys beside what came of them. A null would hide until's keys.
    spent = {
        "full": record.get("trials") == record.get("paper_trials"),
        "checkpoint": isinstance(record.get("scheme"), dict) and "trained" in record["scheme"],
        "until": record.get("until") is None,
        "harmless_edit": True,  # the user vouched for one edit, not for all that follow
    } | dict.fromkeys(OF_A_RUN, True)
    return dict(each_leaf(_literal, {k: v for k, v in record.items() if not spent.get(k)}))


def _literal(value: Any) -> Any:
    """Text such as a label, which Hydra must not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def with_given(content: Content, given: Content) -> Content:
    """Hydra merges these marks as it merges the keys, so each job knows its own."""
    keys = [key for key in dotted(given) if key.partition(".")[0] not in ("hydra", "defaults")]
    _choices(content).setdefault(GIVEN, {}).update(dict.fromkeys(keys, True))
    return content


def _choices(content: Content) -> Content:
    for name in ("hydra", "runtime", "choices"):
        if not isinstance(content := content.setdefault(name, {}), dict):
            raise InputError(f"{name} must hold lines of the form key: value")
    return content


def changes(copy: Content, original: Content) -> Content:
    """What the user has edited in a copy of one of our files."""
    return {
        key: changes(value, original[key])
        if isinstance(value, dict) and isinstance(original.get(key), dict)
        else value
        for key, value in copy.items()
        if key not in ("defaults", "hydra") and value != original.get(key, ...)
    }
