"""One run of training: checked first, resumed if its folder has begun it, and scored at the end."""

import itertools
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

from unfolded_amp.core.errors import InputError, InputWarning
from unfolded_amp.core.fingerprint import only_using
from unfolded_amp.core.recipe import TARGET
from unfolded_amp.experiments.radios import listed_impairments
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.numerics.unrolled import Unrolled
from unfolded_amp.receivers import catalogue, optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.checkpoints import KEY, read_checkpoint, read_record
from unfolded_amp.receivers.losses import Loss
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.conditions import Conditions
from unfolded_amp.simulation.simulator import Simulator, Split
from unfolded_amp.training.dashboard import Dashboard
from unfolded_amp.training.data import FrameData
from unfolded_amp.training.folder import RunFolder
from unfolded_amp.training.identity import began_earlier, code_of, files_of, trained_on
from unfolded_amp.training.module import Unfolding
from unfolded_amp.training.outputs import claim
from unfolded_amp.training.pilots import PilotBook, sent_with
from unfolded_amp.training.resuming import require_same_run
from unfolded_amp.training.scoring import Scores, score
from unfolded_amp.training.settings import Case, OwnLoss, TrainSettings
from unfolded_amp.training.trainer import build_trainer, plain_endings


class Job(NamedTuple):
    config: TrainSettings
    folder: RunFolder | None
    receiver: Receiver
    loss: OwnLoss | None = None
    channel: ChannelModel | None = None  # it stands in for that of `config`
    by_chance: Mapping[str, Any] = {"names": [], "seed": None}  # of the receiver's first weights
    trainable: int | None = None  # how many tensors learned in the run that this one repeats


class Trained(NamedTuple):
    record: dict[str, Any]  # the best checkpoint's
    scores: dict[str, Scores]  # of the "start" and the "trained" receiver, on test frames
    skipped: int  # steps that were not finite
    receiver: Receiver  # the trained one


def fit(job: Job, channel_name: str | None) -> Trained | None:
    """Only the first process returns a result."""
    config = job.config
    if config.learn_pilots and not job.folder:
        raise InputError(
            "learn_pilots needs an output_dir, which gets the pilot matrix as pilots.npy"
        )
    cases = _cases(config, job.channel)
    _require_side_information(job.receiver, cases)
    late = "slot_delays" in config.impairments or any(
        "slot_delays" in (case.impairments or ()) for case in config.cases
    )
    if late and job.receiver.takes_any_size():
        raise InputError("slot_delays are undone before the layers that learn: train without them")
    with ExitStack() as stack:
        stack.enter_context(only_using(case.channel for case in cases))
        folder = job.folder or RunFolder(Path(stack.enter_context(TemporaryDirectory())))
        shown = {"model": config.model.name, "channel": channel_name} | config.model_dump(
            include={"layers", "steps", "batch_size", "learning_rate", "seed", "slots", "system"}
        )
        trainer = build_trainer(
            config, folder, Dashboard(folder.events, shown) if job.folder else None
        )
        data = FrameData(
            cases,
            dtype=torch.complex128 if "64" in str(trainer.precision) else torch.complex64,
            batches_a_step=trainer.accumulate_grad_batches,
            **config.model_dump(
                include={
                    "batch_size",
                    "steps",
                    "validate_every",
                    "held_out_batches",
                    "seed",
                    "workers",
                }
            ),
        )
        module = _module(job, data)
        if job.trainable not in (None, sum(each.requires_grad for each in module.parameters())):
            raise InputError("that run did not record which weights learn: call ua.train again")
        _require_memory(config, module, cases)
        if job.folder:
            module.notes = _notes(job, module, cases)
            require_same_run(folder, config, module, data, trainer)
        if job.folder and trainer.is_global_zero:
            claim(folder, config)
            print(f"{'Resuming' if folder.record else 'Training'} in {folder.path}", flush=True)
            if module.untrained.get(catalogue.INEXACT):
                inexact = catalogue.inexact(module.untrained[TARGET])
                warnings.warn(inexact, InputWarning, stacklevel=2)
        with plain_endings(trainer, resumable=bool(job.folder)):
            trainer.fit(module, datamodule=data, ckpt_path=folder.resumes_from)
        return _tested(folder, module, data) if trainer.is_global_zero else None


def _cases(config: TrainSettings, own: ChannelModel | None) -> list[Conditions]:
    @cache  # it may read a large file
    def usual() -> ChannelModel:
        return own or catalogue.build_channel(config.channel, config.max_input_gb)

    def conditions(case: Case) -> Conditions:
        if case.channel:
            entry = catalogue.entry("channel", case.channel) | case.channel_settings
            channel = catalogue.build_channel(entry, config.max_input_gb)
        elif case.channel_settings:
            channel = type(usual())(**dict(usual()) | case.channel_settings)
        else:
            channel = usual()
        told = {name: dict(config)[name] for name in NAMES} | case.model_dump(
            include={*NAMES, "array"}, exclude_none=True
        )
        settings = config.system | case.system | {"slots": case.slots or config.slots}
        impairments = config.impairments if case.impairments is None else case.impairments
        return Conditions(channel, settings, told, listed_impairments(impairments))

    found = []
    for number, case in enumerate(config.cases, 1):
        try:
            found.append(conditions(case))
        except InputError as error:
            raise InputError(
                f"case {number} of {len(config.cases)}: {error}. With cases=[], training uses "
                "only channel, system and slots"
            ) from None
    return found or [conditions(Case())]


def _require_side_information(receiver: Receiver, cases: list[Conditions]) -> None:
    usable, who = receiver.side_information(), receiver.display_name()
    for name, case in itertools.product(NAMES, cases):
        if case.told[name] > 0 and name not in usable:
            raise InputError(f"{who} cannot use {name}: train with {name}=False")
        if case.told[name] < 1 and usable.get(name):
            raise InputError(f"{who} must be told the {name}: train with {name}=True")


def _module(job: Job, data: FrameData) -> Unfolding:
    config, receiver, batches, book = job.config, job.receiver, data.batches[Split.TRAINING], None
    chosen = config.model.scheme and "learn" in config.model.receiver  # the model says what learns
    if config.learn_pilots:
        system = batches.cases[0].corner(0)[0]
        level = Simulator(system, batches.cases[0].channel).pilot_power
        book = PilotBook(batches[0].frame.pilots[0], config.learn_pilots, level)
    elif not (chosen or any(parameter.requires_grad for parameter in receiver.parameters())):
        receiver = optional.for_training(receiver, batches[0].frame)
    loops = [part for part in receiver.modules() if isinstance(part, Unrolled)]
    if config.gradient_checkpointing and not loops:
        raise InputError(f"{receiver.display_name()} has no use for gradient_checkpointing")
    assert config.learning_rate
    return Unfolding(
        receiver.train(),
        loss=job.loss or Loss(**dict(config.loss)),
        learning_rate=config.learning_rate,
        steps=config.steps,
        optimizer=config.optimizer,
        max_skipped_in_a_row=config.max_skipped_in_a_row,
        gradient_checkpointing=config.gradient_checkpointing,
        trained_on=trained_on(config),
        book=book,
        seed=config.seed,
    )


def _require_memory(config: TrainSettings, module: Unfolding, cases: list[Conditions]) -> None:
    # `layers` has its default in `ua.train`, whatever the receiver.
    own = dict(module.receiver.settings).get("iterations")
    layers = min(config.layers, own) if isinstance(own, int) else config.layers
    kept_layers = layers / (6 if config.gradient_checkpointing else 1) + 1
    for system, slots in (case.corner(1) for case in cases):
        frame = module.receiver.memory(system.subcarriers, slots, system.users, system.antennas)
        require_memory(
            int(frame * config.batch_size * kept_layers),
            f"training this system with layers={layers}, batch_size={config.batch_size} "
            f"and gradient_checkpointing={config.gradient_checkpointing}",
        )


def _notes(job: Job, module: Unfolding, cases: list[Conditions]) -> dict[str, Any]:
    """What a checkpoint holds, beside the settings and the weights, to tell its run from others."""
    parameters = module.receiver.named_parameters()
    return {
        "code": code_of(module.receiver, job.loss, cases),
        "files": files_of(cases),
        "frozen": [name for name, each in parameters if not each.requires_grad],
        "by_chance": dict(job.by_chance),
        "began_earlier": began_earlier(job.folder.record if job.folder else {}),
    }


def _tested(folder: RunFolder, module: Unfolding, data: FrameData) -> Trained:
    if not folder.last.exists():
        raise InputError("the trainer stopped before the first validation, so nothing was kept")
    record, last = read_record(folder.best), read_checkpoint(folder.last)
    if (done := last["global_step"]) < module.steps:
        print(f"\nThe trainer stopped early: this is the result of {done} of {module.steps} steps.")
    untrained, trained = (module.rebuilt(record[name]) for name in ("untrained", "trained"))
    batches = data.test_dataloader()
    scores = {
        "start": score(untrained, batches, module.loss),
        "trained": score(
            trained, (sent_with(record.get("pilots"), b) for b in batches), module.loss
        ),
    }
    return Trained(record, scores, last[KEY]["skipped"], trained)
