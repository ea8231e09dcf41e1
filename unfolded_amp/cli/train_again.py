"""A run's own config.yaml as --config-name. The checkpoint beside it holds the first weights."""

from contextlib import suppress
from typing import Any

from unfolded_amp.cli.job import chosen, rank, repeated_run
from unfolded_amp.cli.train_keys import built
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import SOURCE
from unfolded_amp.core.recipe import TARGET, left_to_the_user, targets_in
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.checkpoints import KEY
from unfolded_amp.training.folder import Checkpoint, RunFolder
from unfolded_amp.training.identity import FINGERPRINT, as_it_began, is_digest, other_settings
from unfolded_amp.training.run import Job
from unfolded_amp.training.settings import (
    LEARNS,
    UNNAMED,
    TrainSettings,
    recorded_channel,
    with_own,
)


def again(config: TrainSettings) -> Job:
    """Its receiver and channel, less the digests, and with whatever the user has changed."""
    loss = config.loss_function and config.loss_function.partition(" ")[0]
    if loss == UNNAMED:
        raise InputError("that run's loss has no name to import: give loss_function=module.name")
    config, channel = config.model_copy(update={"loss_function": loss}), None
    if not chosen("channel"):
        known = {TARGET, *catalogue.target_class(config.channel[TARGET]).model_fields}
        settings = {
            k: v for k, v in config.channel.items() if k in known or rank(f"channel.{k}") > 1
        }
        if settings != config.channel:
            channel = catalogue.build_channel(settings, config.max_input_gb)
            config = config.model_copy(update={"channel": recorded_channel(channel)})
    job = Job(config, None, built(config)) if chosen("model") else _with_receiver(config)
    return job._replace(channel=channel)


def _with_receiver(config: TrainSettings) -> Job:
    settings = config.model.receiver
    for target in targets_in(settings):  # the user's file may choose code to import
        catalogue.target_class(target)
    checkpoint = _checkpoint_beside()
    record = checkpoint.get(KEY)
    if config.model.scheme:
        receiver = built(config)
        return Job(config, None, as_it_began(record, config, receiver) if record else receiver)
    other = other_settings(record, config) if record else {}
    changed = {name.split(".")[2] for name in other if name.startswith("model.receiver.")}
    changes = {name: settings.get(name) for name in changed - {LEARNS}}
    if not record or TARGET in changes or any(map(is_digest, changes.values())):
        receiver = _from_text(config)
        return Job(with_own(config, receiver, None), None, receiver)
    receiver = _from_record(record, settings.get(LEARNS, {}) | changes)
    if changes:
        return Job(with_own(config, receiver, None), None, receiver)
    # An earlier release recorded only in the optimizer which weights learn.
    trainable = 0 if "frozen" in record else len(checkpoint["optimizer_states"][0]["state"])
    return Job(config, None, receiver, trainable=trainable or None)


def _checkpoint_beside() -> Checkpoint:
    with suppress(InputError):
        if (folder := repeated_run()) and (found := RunFolder(folder).found):
            return found[0]
    return {}


def _from_record(record: dict[str, Any], changes: dict[str, Any]) -> Receiver:
    start = record["untrained"] | changes
    if start.get(catalogue.INEXACT) or left_to_the_user(start):
        raise InputError(f"no file holds all of that run's {start[TARGET]}: call ua.train again")
    receiver: Receiver = catalogue.build(start)
    for name, each in receiver.named_parameters() if "frozen" in record else ():
        each.requires_grad_(name not in record["frozen"])
    return receiver


def _from_text(config: TrainSettings) -> Receiver:
    """Without the checkpoint, the digests must show that it is the same receiver."""
    recorded = config.model.receiver
    digests = {k for k, v in recorded.items() if k in FINGERPRINT or is_digest(v)}
    settings = {k: v for k, v in recorded.items() if k not in {*digests, LEARNS}}
    with suppress(TypeError), seeded(config.seed):  # a constructor that takes other arguments
        receiver: Receiver = catalogue.build(settings | recorded.get(LEARNS, {}))
        now = with_own(config, receiver, None).model.receiver
        if all(now.get(key) == recorded[key] for key in digests - {SOURCE}):
            return receiver
    raise InputError(
        "that run's first weights are in its checkpoints: name the config.yaml beside them"
    )
