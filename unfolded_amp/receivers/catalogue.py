"""Builds receivers and channels by name, from the YAML files that the command line uses."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from unfolded_amp.core.class_paths import with_current_paths
from unfolded_amp.core.errors import InputError, InputWarning, unknown
from unfolded_amp.core.identity import as_stored
from unfolded_amp.core.recipe import (
    MISSING,
    POSITIONAL,
    TARGET,
    defined,
    each_leaf,
    left_to_the_user,
    target_of,
)
from unfolded_amp.core.weights import found_in, read_weights
from unfolded_amp.core.yaml_text import read_yaml
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.impairment import Impairment

# A wheel carries `conf` inside the package; a checkout has it alongside.
_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# In a recipe: the state dict or its file; and whether the receiver held more than its recipe.
WEIGHTS, INEXACT = "_weights_", "_inexact_"
TENSOR = "_tensor_"  # in a config: the file of an argument that is a tensor
NAME = "_name_"  # in a run's config.yaml: that of its channel
NUMBERED_SCHEMES = {"1": "spatial", "2": "angular", "3": "turbo", "4": "adaptive"}
CODES = "scheme/unsourced"  # the group of the schemes that are no receivers


def options(group: str) -> list[str]:
    """The names that a config group, such as "scheme", accepts."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def scheme_option(name: str) -> str:
    """Hydra's, for a scheme's name or number."""
    return f"unsourced/{name}" if name in options(CODES) else NUMBERED_SCHEMES.get(name, name)


def entry(group: str, name: str) -> dict[str, Any]:
    if name not in options(group):
        raise unknown(group, name, options(group))
    content = read_yaml(CONF / group / f"{name}.yaml")
    return dict(each_leaf(partial(found_in, CONF / group), content or {}))


def target_class(target: str) -> Any:
    try:
        return resolve_name(with_current_paths(target))
    except (ImportError, AttributeError, ValueError) as error:
        # Inside a function, or in a script that has been imported.
        if kind := defined(target) or defined_channel(target):
            return kind
        raise InputError(f"cannot import _target_ '{target}': {error}") from None


def defined_channel(target: str) -> type | None:
    """As `defined`, for a channel or an impairment. It imports nothing but the package's own."""
    for group in ("channel", "impairments"):
        for name in options(group):
            resolve_name(entry(group, name)[TARGET])
    classes: list[type] = [ChannelModel, Impairment]
    for each in classes:
        classes.extend(each.__subclasses__())
    same = [each for each in classes if target == f"{each.__module__}.{each.__qualname__}"]
    own = [each for each in classes if not each.__module__.startswith("unfolded_amp.")]
    alike = [each for each in own if target == f"__main__.{each.__qualname__}"]
    return next(reversed(same or alike), None)


def build(config: Mapping[str, Any]) -> Any:
    """Call the class that `_target_` names with the other keys, and so for the parts in them."""
    settings = dict(config)
    if TARGET not in settings:
        raise InputError(f"a scheme or channel needs a _target_ that names its class: {settings}")
    if settings.get(WEIGHTS, ...) is None:
        raise InputError("it held more than a config.yaml can: run it as you did then")
    if missing := left_to_the_user(settings):
        call = "ua.load(path" if WEIGHTS in settings else "ua.channel(name"
        raise InputError(f"{missing[0]} needs a value, as in {call}, {missing[0]}=...)")
    kind, weights = target_class(settings.pop(TARGET)), settings.pop(WEIGHTS, None)
    if settings.pop(INEXACT, False):
        warnings.warn(inexact(kind.__name__), InputWarning, stacklevel=2)
    plain = getattr(getattr(kind, "Settings", kind), "model_fields", ())
    settings = {k: v if k in plain else _with_parts(v) for k, v in settings.items()}
    built = kind(*settings.pop(POSITIONAL, ()), **settings)
    if weights is not None:
        state = read_weights(weights).tensors if isinstance(weights, str) else weights
        try:
            built.load_state_dict(state)
        except RuntimeError as error:
            raise InputError(
                f"the stored weights do not fit {kind.__name__} as it is now. {error}"
            ) from None
    return built


def inexact(name: str) -> str:
    return (
        f"the {name} that is built from its checkpoint differs from the one that was trained, "
        "which held more than its constructor's arguments and its state dict. Pass such values "
        "to the constructor, or register them as buffers"
    )


def _with_parts(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_with_parts, value))
    if type(value) is not dict:
        return value
    if TENSOR in value:
        return read_weights(value[TENSOR]).tensors[TENSOR]
    return build(value) if TARGET in value else {k: _with_parts(v) for k, v in value.items()}


def build_channel(config: Mapping[str, Any], max_input_gb: float) -> ChannelModel:
    """One that reads a file gets the job's limit on it, unless it has its own.

    It takes what a run has recorded, too. The channel must then still have that fingerprint.
    """
    kind = target_class(config.get(TARGET, "builtins.object"))
    fields = getattr(kind, "model_fields", ())
    limit = {"max_input_gb": max_input_gb} if "max_input_gb" in fields else {}
    settings = {k: v for k, v in config.items() if k == TARGET or not str(k).startswith("_")}
    marks = {}
    if getattr(kind, "fingerprint", None) not in (None, ChannelModel.fingerprint):
        marks = {key: settings.pop(key) for key in list(settings) if key not in (TARGET, *fields)}
    built: ChannelModel = build(limit | settings)
    now = as_stored(built.fingerprint()) if marks else {}
    for key, value in marks.items():
        if key not in now:
            raise unknown("setting", key, fields)
        if value not in (None, now[key]):
            raise InputError(
                f"the channel's data have changed since that run ({key}): restore them, or add "
                f"channel.{key}=null"
            )
    return built


def describe(receiver: Scheme) -> dict[str, Any]:
    """The inverse of `build`: plain values from which the receiver can be made again."""
    return {"_target_": target_of(receiver), **receiver.current_settings()}


def describe_channel(channel: ChannelModel) -> dict[str, Any]:
    return {
        "_target_": target_of(channel),
        **channel.model_dump(mode="json"),
        **channel.fingerprint(),
    }


def channel_name(channel: ChannelModel) -> str:
    """That of the entry which it was made from, or else of its class."""
    own = {"_target_": target_of(channel), **dict(channel)}
    for name in options("channel"):
        if all(value in (own.get(key), MISSING) for key, value in entry("channel", name).items()):
            return name
    return type(channel).__name__


def build_with(stored: Mapping[str, Any], settings: Mapping[str, Any]) -> Receiver:
    """A stored receiver with other settings, none of which its trained constants may overrule."""
    built: Receiver = build({**stored, **settings})
    if settings.keys().isdisjoint({"constants", "module_a", "module_b"}):
        for name in optional.overruled_settings(built).intersection(settings):
            if settings[name] != stored.get(name, built.Settings.model_fields[name].default):
                raise InputError(f"it has trained constants in place of {name}: leave that out")
    return built


def receiver(name: str | int, **settings: Any) -> Receiver:
    """The scheme of that name or number. Keywords override its settings."""
    name = NUMBERED_SCHEMES.get(str(name), str(name))
    if name in options(CODES):
        raise InputError(f"{name} is a code for unsourced access: call ua.unsourced({name!r})")
    built = build_with(entry("scheme", name), settings)
    built.scheme_name = name
    return built


def channel(name: str, **settings: Any) -> ChannelModel:
    """The channel model of that name. Keywords override its settings."""
    built: ChannelModel = build(entry("channel", name) | settings)
    return built


def impairment(name: str, **settings: Any) -> Any:
    """The `Impairment` of that name. Keywords override its settings, and may be lists."""
    return build(entry("impairments", name) | settings)
