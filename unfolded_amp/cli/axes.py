"""In a sweep, a list for scheme.KEY or channel.KEY is an axis, as it is for system.KEY."""

from typing import Any

from unfolded_amp.cli.config import EvaluateConfig, scheme_entries
from unfolded_amp.cli.job import is_meant, rank
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.lists import varies
from unfolded_amp.core.recipe import TARGET
from unfolded_amp.receivers.catalogue import target_class


def with_lists_as_axes(config: EvaluateConfig) -> EvaluateConfig:
    """They join `settings`. Where both name a setting, the shell's outranks a study's."""
    schemes = [target_class(each[TARGET]).Settings for each in scheme_entries(config).values()]
    channels = [target_class(config.channel[TARGET])] if TARGET in config.channel else []
    axes, parts = dict(config.settings), dict[str, Any]()
    for part, kinds in (("scheme", schemes), ("channel", channels)):
        parts[part] = dict(dict(config)[part])
        for name, value in dict(config)[part].items():
            key = f"{part}.{name}"
            for twin in (each for each in (name, key) if each in axes and is_meant(key)):
                if rank(key) > rank(f"settings.{twin}"):
                    del axes[twin]
                elif rank(key) == rank(f"settings.{twin}"):
                    raise InputError(f"settings.{twin} takes the place of {key}: give one")
            if isinstance(value, list) and any(varies(kind, name, value) for kind in kinds):
                axes.setdefault(key.removeprefix("scheme."), parts[part].pop(name))
    return config.model_copy(update=parts | {"settings": axes})
