"""The keys of conf/evaluate.yaml, and the receivers that they describe."""

from typing import Any

from pydantic import PositiveFloat, PositiveInt

from unfolded_amp.captures.formats import Format
from unfolded_amp.cli.job import given_keys, rank
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.settings import Text
from unfolded_amp.evaluation.settings import SweepSettings
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import options, target_class
from unfolded_amp.receivers.checkpoints import from_config


class EvaluateConfig(SweepSettings):
    """A sweep's arguments, with schemes and the channel as plain values, and the other jobs'."""

    scheme: dict[str, Any] = {}
    channel: dict[str, Any]
    checkpoint: Text | None
    imports: Text | list[Text] = []
    full: bool
    paper_trials: PositiveInt
    target_mse: PositiveFloat | None
    redraw: bool
    input: Text | None
    variables: dict[str, str | None]
    axes: str
    max_input_gb: PositiveFloat
    export: Text | None
    export_format: Format | None


def scheme_entries(config: EvaluateConfig) -> dict[str, Any]:
    """The keys under `scheme` that name a class; the others are settings that these share."""
    return {
        name: entry
        for name, entry in config.scheme.items()
        if isinstance(entry, dict) and "_target_" in entry
    }


def build_receivers(config: EvaluateConfig) -> dict[str, Receiver]:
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

    receivers: dict[str, Receiver] = {}
    for name, entry in schemes.items():
        own = {
            key: value
            for key, value in shared.items()
            if key in fields[name] and rank(f"scheme.{name}.{key}") < max(rank(f"scheme.{key}"), 1)
        }
        try:
            receivers[name] = from_config(entry | own)
            receivers[name].scheme_name = name
        except InputError as error:
            raise InputError(f"scheme {name}: {error}") from None
        for key in sorted(receivers[name].overruled_settings()):
            if {f"scheme.{key}", f"scheme.{name}.{key}"} & given_keys():
                print(f"Note: {name} has constants of its own in place of {key}")
    return receivers
