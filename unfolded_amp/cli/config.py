"""The keys of conf/evaluate.yaml, and the receivers that they describe."""

from typing import Any, cast

from pydantic import FiniteFloat, PositiveFloat, PositiveInt, field_validator

from unfolded_amp.cli.beside import name_of_channel, require_no_more
from unfolded_amp.cli.job import chosen, given_keys, is_meant, rank
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.recipe import TARGET
from unfolded_amp.core.settings import Text
from unfolded_amp.experiments.scenarios import merged
from unfolded_amp.experiments.settings import SweepSettings
from unfolded_amp.io.formats import Format
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import (
    NAME,
    build_channel,
    channel_name,
    options,
    target_class,
)
from unfolded_amp.receivers.checkpoints import from_config
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.simulation.channels import ChannelModel


class EvaluateConfig(SweepSettings):
    """A sweep's arguments, with schemes and the channel as plain values, and the other jobs'."""

    scheme: dict[str, Any] = {}
    channel: dict[str, Any]
    checkpoint: Text | None
    imports: Text | list[Text] = []
    full: bool
    paper_trials: PositiveInt
    target_mse: PositiveFloat | None
    required: Text | None = None
    target: Any = {}
    between: Any = None
    step: Any = None
    redraw: bool
    input: Text | None
    variables: dict[str, str | None]
    axes: str
    conjugate: bool | None = None
    offset: FiniteFloat | None = None
    guard_slots: int = 0
    ofdm: dict[str, Any] = {}
    max_input_gb: PositiveFloat
    export: Text | None
    export_format: Format | None

    @field_validator("panels", mode="before")
    @classmethod
    def _by_file(cls, panels: Any) -> Any:
        """A study's mapping comes inside a list."""
        is_wrapped = isinstance(panels, list) and len(panels) == 1 and isinstance(panels[0], dict)
        return panels[0] if is_wrapped else panels


def scheme_entries(config: EvaluateConfig) -> dict[str, Any]:
    """The keys under `scheme` that name a class; the others are settings that these share."""
    return {
        name: entry
        for name, entry in config.scheme.items()
        if isinstance(entry, dict) and "_target_" in entry
    }


def build_receivers(config: EvaluateConfig) -> dict[str, Receiver]:
    """For a job that is no sweep."""
    schemes = build_schemes(config)
    if any(each.unsourced for each in schemes.values()):
        raise InputError("a code for unsourced access only sweeps: in Python, call its decode")
    return cast(dict[str, Receiver], schemes)


def build_schemes(config: EvaluateConfig) -> dict[str, Scheme]:
    """scheme.NAME.KEY sets one scheme; scheme.KEY sets every scheme that has such a setting."""
    schemes = scheme_entries(config)
    shared = {key: value for key, value in config.scheme.items() if key not in schemes}
    fields = {
        name: target_class(entry["_target_"]).Settings.model_fields
        for name, entry in schemes.items()
    }
    valid = set(schemes).union(*fields.values())
    if not schemes:
        raise InputError("no scheme to run: a scheme's file needs a _target_ that names its class")
    for key in [key for key in shared if key not in valid]:
        if key not in options("scheme"):
            raise unknown("setting of scheme", key, valid)
        if rank(f"scheme.{key}"):  # but a figure has settings for all its schemes
            raise InputError(f"scheme.{key} is set, but this job runs {', '.join(schemes)}")

    receivers: dict[str, Scheme] = {}
    for name, entry in schemes.items():
        own = {
            key: merged(entry.get(key), value) if value else value
            for key, value in shared.items()
            if key in fields[name] and rank(f"scheme.{name}.{key}") < max(rank(f"scheme.{key}"), 1)
        }
        try:
            # The recipes that a checkpoint or a newer config.yaml holds are whole.
            if not (chosen("scheme") or any(key.startswith("_") for key in {*entry} - {TARGET})):
                require_no_more(entry)
            receivers[name] = from_config(entry | own)
            receivers[name].scheme_name = name
        except InputError as error:
            raise InputError(f"scheme {name}: {error}") from None
        _refuse_overruled(name, receivers[name])
    return receivers


def _refuse_overruled(name: str, receiver: Scheme) -> None:
    settings = dict(receiver.settings)
    in_each = optional.set_in_each_module(receiver)
    for key in sorted(optional.overruled_settings(receiver) | in_each):
        is_set = is_meant(f"scheme.{key}") or is_meant(f"scheme.{name}.{key}")
        if is_set and settings[key] != receiver.Settings.model_fields[key].default:
            if key in optional.overruled_settings(receiver):
                raise InputError(
                    f"{name} has trained constants in place of {key}: leave it out, or set it for "
                    f"another scheme alone with scheme.NAME.{key}"
                )
            raise InputError(f"each module of {name} has its own {key}: set scheme.module_a.{key}")


def build_channels(config: EvaluateConfig) -> dict[str, ChannelModel]:
    """By name. A config.yaml that `ua.sweep` wrote may describe several."""
    several = {
        name: entry
        for name, entry in config.channel.items()
        if TARGET not in config.channel and isinstance(entry, dict) and TARGET in entry
    }
    shared = {key: value for key, value in config.channel.items() if key not in several}
    if several:
        return {k: build_channel(v | shared, config.max_input_gb) for k, v in several.items()}
    channel = build_channel(shared, config.max_input_gb)
    is_chosen = "channel" in given_keys() or not config.checkpoint or rank("scenario")
    name = (is_chosen and chosen("channel")) or shared.get(NAME) or name_of_channel(shared)
    return {str(name or channel_name(channel)): channel}
