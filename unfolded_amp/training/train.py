"""`ua.train`: what train.py does, for a receiver at hand."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import fingerprint
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.yaml_text import from_yaml
from unfolded_amp.evaluation.naming import named_channels, named_receivers
from unfolded_amp.evaluation.scenarios import merged, refuse_loose_system, usual_settings
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.training.settings import TrainSettings, as_range, with_own

OF_A_MODEL = ("model", "layers", "domain")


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
        cases, gains, noise_variance, seed: as in conf/train.yaml.

    How:
        steps (200), batch_size (6), learning_rate (the receiver's `training_defaults`), optimizer,
        validate_every, held_out_batches, max_skipped_in_a_row, gradient_checkpointing, workers,
        threads, trainer, max_input_gb: as in conf/train.yaml. progress (True).
        output_dir: a folder for the checkpoints and the dashboard, where the same call resumes.
            Without one, nothing is kept. label: the scheme's name in its scheme.yaml.
    """
    from unfolded_amp.training.report import conclude
    from unfolded_amp.training.run import fit  # which loads Lightning

    refuse_loose_system(settings)
    if keys := [name for name in settings if name in OF_A_MODEL]:
        raise InputError(f"{keys[0]} is a key of train.py: here, build the receiver as you want it")
    usual, given = _defaults(scenario), dict(settings)
    own_loss = given.pop("loss") if callable(given.get("loss")) else None
    channel = _only("channel", named_channels(given.pop("channel", usual.pop("channel"))))
    receiver = copy.deepcopy(_only("receiver", named_receivers(receiver)))
    values = merged(usual, _plain(given)) | {
        "channel": catalogue.describe_channel(channel) | fingerprint(channel)
    }
    values["trainer"].setdefault("enable_progress_bar", progress)
    config = with_own(
        TrainSettings(**values).with_defaults(receiver.training_defaults), receiver, own_loss
    )

    folder = Path(config.output_dir).expanduser() if config.output_dir else None
    with using_threads(config.threads):
        trained = fit(
            config, folder, {"model": receiver.display_name()}, receiver, own_loss, channel
        )
    if trained is None:  # on a further process
        return receiver
    conclude(trained, config.label, folder, "ua.train")
    trained.receiver.scheme_name = "trained"
    return trained.receiver


def _defaults(scenario: str) -> dict[str, Any]:
    usual: dict[str, Any] = {"channel": "one_ring_grid", "model": {"receiver": {}}}
    for name in ("common", "train"):
        text = (catalogue.CONF / f"{name}.yaml").read_text(encoding="utf-8")
        usual = merged(usual, from_yaml(text))
    usual = merged(usual, usual_settings(scenario))
    usual["slots"] = as_range(usual["slots"])
    return {name: value for name, value in usual.items() if name not in ("defaults", "hydra")}


def _only(argument: str, named: Mapping[str, Any]) -> Any:
    if len(named) > 1:
        raise InputError(f"{argument}: give one, not {len(named)}")
    return next(iter(named.values()))


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.model_dump()
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path) else value
