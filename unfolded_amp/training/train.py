"""`ua.train`: what train.py does, for a receiver at hand."""

import copy
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.lists import plain
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.yaml_text import read_yaml
from unfolded_amp.experiments.naming import named_channels, named_receivers
from unfolded_amp.experiments.scenarios import merged, refuse_loose_system, usual_settings
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.impairment import Impairment
from unfolded_amp.training.first_weights import by_chance, mark_trained
from unfolded_amp.training.given import obeyed
from unfolded_amp.training.identity import as_it_began, began_earlier
from unfolded_amp.training.settings import OF_THE_MODEL, as_range, recorded_channel, with_own


def train(
    receiver: Receiver | str, *, scenario: str = "paper", progress: bool = True, **settings: Any
) -> Receiver:
    """Train a copy of a receiver on simulated frames, and return it at its best validation.

    What to train:
        receiver: a `Receiver` with parameters and `unroll`, or a scheme's name. A shipped one
            goes on from its weights.
        loss: the weights {"channel": 1, "detection": 0}, or a function(stages, frame) of your own.
        learn_pilots: "unit_power" or "constant_modulus" learns output_dir/pilots.npy.
            Of the receiver, only parameters that already require a gradient then change.

    On what:
        scenario, channel: as for `ua.sweep`, but one of each.
        system, slots: each number may be a range [low, high], {"log": ...} or {"one_of": ...}.
            Without a scenario, M = 16, P = 1 and G = 58 unless you say otherwise.
        impairments: as for `ua.sweep`, with such ranges.
        cases, gains, noise_variance, seed: as in conf/train.yaml.

    How:
        steps (200), batch_size (6), learning_rate (the receiver's `training_defaults`), optimizer,
        validate_every, held_out_batches, max_skipped_in_a_row, gradient_checkpointing, workers,
        threads, trainer, max_input_gb: as in conf/train.yaml. progress (True).
        output_dir: a folder for the checkpoints and the dashboard, where the same call resumes.
            Without one, nothing is kept. label: the scheme's name in its scheme.yaml.
        harmless_edit: True resumes across an edit of the code that changes no result.
    """
    from unfolded_amp.training.folder import RunFolder  # which loads Lightning
    from unfolded_amp.training.report import conclude
    from unfolded_amp.training.run import Job, fit

    refuse_loose_system(settings)
    if keys := [name for name in settings if name in ("model", *OF_THE_MODEL)]:
        raise InputError(f"{keys[0]} is a key of train.py: here, build the receiver as you want it")
    if "loss_function" in settings:
        raise InputError("loss_function is a key of train.py: here, give the function as loss")
    usual, given = _defaults(scenario), dict(settings)
    own_loss = given.pop("loss") if callable(given.get("loss")) else None
    channel = _only("channel", named_channels(given.pop("channel", usual.pop("channel"))))
    original = _only("receiver", named_receivers(receiver))
    values = merged(usual, plain(given, keep=Impairment)) | {"channel": recorded_channel(channel)}
    values["trainer"].setdefault("enable_progress_bar", progress)
    config = obeyed(values, partial(_is_given, settings))
    config = config.with_defaults(original.training_defaults).named(original.display_name())

    folder = RunFolder(Path(config.output_dir).expanduser()) if config.output_dir else None
    receiver = copy.deepcopy(original)
    if folder and began_earlier(folder.record):
        receiver = as_it_began(folder.record, config, receiver)
    job = Job(with_own(config, receiver, own_loss), folder, receiver, own_loss, channel)
    job = job._replace(by_chance=by_chance(original)) if folder else job
    with using_threads(config.threads):
        trained = fit(job, catalogue.channel_name(channel))
    if trained is None:  # on a further process
        return receiver
    conclude(trained, config.label, folder.path if folder else None, "ua.train")
    trained.receiver.scheme_name = "trained"
    mark_trained(trained.receiver)
    return trained.receiver


def _is_given(settings: Any, key: str) -> bool:
    for name in key.split("."):
        settings = (
            settings.model_dump(exclude_unset=True) if isinstance(settings, Settings) else settings
        )
        if not (isinstance(settings, Mapping) and name in settings):
            return False
        settings = settings[name]
    return True


def _defaults(scenario: str) -> dict[str, Any]:
    usual: dict[str, Any] = {"channel": "one_ring_grid", "model": {"receiver": {}}}
    for name in ("common", "train"):
        usual = merged(usual, read_yaml(catalogue.CONF / f"{name}.yaml"))
    usual = merged(usual, usual_settings(scenario))
    usual["slots"] = as_range(usual["slots"])
    return {name: value for name, value in usual.items() if name not in ("defaults", "hydra")}


def _only(argument: str, named: Mapping[str, Any]) -> Any:
    if len(named) > 1:
        raise InputError(f"{argument}: give one, not {len(named)}")
    return next(iter(named.values()))[0]
