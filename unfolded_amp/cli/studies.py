"""A file for --config-name, a user's or a run's own, in the form that Hydra composes."""

from collections.abc import Iterator, Mapping
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.provenance import FORMAT_VERSION
from unfolded_amp.core.recipe import TARGET, each_leaf
from unfolded_amp.receivers.catalogue import NUMBERED_SCHEMES

GROUPS = {
    "evaluate": ("scheme", "scenario", "channel", "figure", "table"),
    "train": ("model", "scenario", "channel"),
}
STUDY = "_study_"  # its name for Hydra, and that of each option which it describes in full
GIVEN = "given"  # among Hydra's choices: the keys that the user's files set
OF_A_RUN = ("format_version", "versions", "earlier")  # they describe a run, and set nothing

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
    numbered = NUMBERED_SCHEMES if group == "scheme" else {}
    return None if choice is None else numbered.get(str(choice), str(choice))


def split(content: Content, job: str) -> tuple[Content, dict[str, Content]]:
    """The study, and the groups that it describes in full.

    Each of those becomes an option, so that it replaces the default and the shell can replace it.
    """
    if is_record := "versions" in content:
        content = _settings_of_run(content, job)
    described = {
        group: value
        for group in GROUPS[job]
        if isinstance(value := content.get(group), dict)
        if is_record or TARGET in value or TARGET in (value.get("receiver") or ())
    }
    return content | dict.fromkeys(described, STUDY), described


def _settings_of_run(record: Content, job: str) -> Content:
    if record.get("format_version", 1) not in range(FORMAT_VERSION + 1):
        raise InputError(f"config.yaml has format {record['format_version']}: upgrade unfolded-amp")
    if (writer := "train" if "model" in record else "evaluate") != job:
        raise InputError(f"this config.yaml is one for {writer}.py, not for {job}.py")
    settings = {key: value for key, value in record.items() if key not in OF_A_RUN}
    # Its text, such as a label, is final: no interpolation.
    literal = each_leaf(lambda v: v.replace("${", r"\${") if isinstance(v, str) else v, settings)
    return with_given(literal, {"versions": None})


def with_given(content: Content, given: Content) -> Content:
    """Hydra merges these marks as it merges the keys, so each job knows its own."""
    keys = [key for key in dotted(given) if key.partition(".")[0] not in ("hydra", "defaults")]
    place = content
    for name in ("hydra", "runtime", "choices", GIVEN):
        if not isinstance(place := place.setdefault(name, {}), dict):
            raise InputError(f"{name} must hold lines of the form key: value")
    place.update(dict.fromkeys(keys, True))
    return content


def dotted(values: Mapping[Any, Any], prefix: str = "") -> Iterator[str]:
    """The keys as the shell spells them."""
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def changes(copy: Content, original: Content) -> Content:
    """What the user has edited in a copy of one of our files."""
    return {
        key: changes(value, original[key])
        if isinstance(value, dict) and isinstance(original.get(key), dict)
        else value
        for key, value in copy.items()
        if key not in ("defaults", "hydra") and value != original.get(key, ...)
    }
