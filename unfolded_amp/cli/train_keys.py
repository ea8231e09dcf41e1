"""From the keys of conf/train.yaml to a run's settings. One that cannot be obeyed is refused."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from unfolded_amp.cli.job import chosen, has_usual_slots, is_meant, plain, rank, repeats_a_run
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import TARGET, leaves
from unfolded_amp.experiments.naming import named_receivers
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.receivers import catalogue, optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.checkpoints import from_config
from unfolded_amp.simulation.system import System
from unfolded_amp.training.given import obeyed, refuse_unused
from unfolded_amp.training.settings import OF_THE_MODEL, TrainSettings, as_range


def settings_of(composed: DictConfig) -> TrainSettings:
    values = plain(composed)
    if rank("scenario") or chosen("scenario") not in (None, "paper"):
        _enter_scenario(values)
    if has_usual_slots(values["slots"]):
        values["slots"] = as_range(values["slots"])
    config = obeyed(values, _asked)
    # Earlier releases, which recorded no model's name, also recorded the keys that did not count.
    lenient = repeats_a_run() and config.model.name is None
    if not lenient:
        refuse_unused(config, rank)
    for key in OF_THE_MODEL:
        if rank(key) > lenient and not _model_follows(composed, key):
            raise InputError(
                f"this model does not follow {key}: leave it out, and set model.receiver.KEY"
            )
    return config.named(chosen("model") or config.model.name or "study")


def _asked(key: str) -> int:
    """A run's config.yaml gives every key, so only the shell's are a wish."""
    return rank(key) if is_meant(key) else 0


def _enter_scenario(values: dict[str, Any]) -> None:
    """A model's own mixture, and its ranges, give way to it."""
    if repeats_a_run():
        raise InputError("a run's config.yaml sets all that a scenario would: give one of the two")
    if not rank("cases"):
        values["cases"] = []
    if chosen("scenario") == "paper":  # whose file is empty
        for name, usual in System().model_dump().items():
            drawn = isinstance(values["system"][name], list | dict) and name != "array"
            if drawn and not rank(f"system.{name}"):
                values["system"][name] = usual


def _model_follows(composed: DictConfig, key: str) -> bool:
    """Whether it names the key, or holds its value all the same."""
    model: Any = OmegaConf.to_container(composed.model)
    return any(
        f"${{{key}}}" in str(each)
        or (each == composed[key] and (name in ("iterations", "scheme") or not is_meant(key)))
        for name, each in leaves(model)
    )


def built(config: TrainSettings) -> Receiver:
    scheme, settings = config.model.scheme, config.model.receiver
    if (scheme is None) != (TARGET in settings):
        raise InputError("a model needs either a scheme, or a _target_ that names its class")
    if scheme:
        return catalogue.receiver(scheme, **settings)
    with seeded(config.seed):
        ((own, _),) = named_receivers(from_config(settings)).values()
    if not isinstance(own, Receiver):
        raise InputError("a code for unsourced access has nothing to train")
    return own


def refuse_overruled(receiver: Receiver) -> None:
    in_each = optional.set_in_each_module(receiver)
    for name in sorted(optional.overruled_settings(receiver) | in_each):
        if is_meant(key := f"model.receiver.{name}"):
            raise InputError(f"{key} does nothing: this model's layers or modules have their own")
