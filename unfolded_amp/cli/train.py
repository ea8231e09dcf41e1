"""The entry point of `train.py` and `unfolded-amp-train`."""

import shlex
from contextlib import suppress

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from unfolded_amp.cli.job import chosen, destination, repeats_a_run
from unfolded_amp.cli.launch import launch
from unfolded_amp.cli.train_again import again
from unfolded_amp.cli.train_keys import built, refuse_overruled, settings_of
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import folder_prefix
from unfolded_amp.numerics.resources import require_memory
from unfolded_amp.numerics.threads import using_threads
from unfolded_amp.receivers import catalogue
from unfolded_amp.training.folder import RunFolder
from unfolded_amp.training.identity import as_it_began, began_earlier, other_settings, trained_on
from unfolded_amp.training.report import conclude
from unfolded_amp.training.run import Job, fit
from unfolded_amp.training.settings import with_own

FOR_A_SCHEME = {"learning_rate": 0.08}  # suits a few scalars a layer
LAYER_BYTES = 50_000  # for a module and its graph, whatever the system


def train(composed: DictConfig) -> None:
    job = _begun_with_first_network() or _job(composed)
    assert job.folder
    with using_threads(job.config.threads):
        trained = fit(job, chosen("channel"))
    if trained:
        conclude(trained, job.config.label, job.folder.path, _command())


def _job(composed: DictConfig) -> Job:
    config = settings_of(composed)
    require_memory(LAYER_BYTES * config.layers, f"layers={config.layers}")
    asked = again(config) if repeats_a_run() else Job(config, None, built(config))
    refuse_overruled(asked.receiver)
    config, scheme = asked.config, config.model.scheme
    loss = catalogue.target_class(config.loss_function) if config.loss_function else None
    config = config.with_defaults(FOR_A_SCHEME if scheme else asked.receiver.training_defaults)
    described = scheme or (repeats_a_run() and not chosen("model"))

    def job(folder: RunFolder | None) -> Job:
        own, receiver = with_own(config, None, loss), asked.receiver
        if folder and began_earlier(folder.record):
            receiver = as_it_began(folder.record, own, receiver)
        own = own if described else with_own(own, receiver, None)
        return asked._replace(config=own, folder=folder, receiver=receiver, loss=loss)

    name, place = f"train-{config.model.name}", destination(config.output_dir)
    named = job(RunFolder(path := place.folder(name, trained_on(job(None).config))))
    if place.subfolder and (loss or not scheme) and not _holds_its_run(named):
        # The name follows the user's code, whose digest is another after an edit or an upgrade.
        for other in sorted(path.parent.glob(f"{folder_prefix(name)}*")):
            with suppress(InputError):
                found = job(folder := RunFolder(other))
                if _holds_its_run(found) and (config.harmless_edit or began_earlier(folder.record)):
                    return found
    return named


def _holds_its_run(job: Job) -> bool:
    record = job.folder and job.folder.record
    return bool(record and not other_settings(record, job.config))


def _begun_with_first_network() -> Job | None:
    """The run that this command began when `model=ep` had the defaults of `ep_first`, if any."""
    if chosen("model") != "ep":
        return None
    hydra = HydraConfig.get()
    overrides = [each for each in hydra.overrides.task if not each.startswith("model=")]
    with suppress(HydraException, InputError):  # such a command could not have begun one
        job = _job(compose(hydra.job.config_name, [*overrides, "model=ep_first"]))
        if _holds_its_run(job):
            return job
    return None


def _command() -> str:
    incidental = ("output_dir=", "threads=", "harmless_edit=", "++trainer.enable_progress_bar=")
    overrides = [
        each for each in HydraConfig.get().overrides.task if not each.startswith(incidental)
    ]
    pairs = (each.replace("'", "").removeprefix("++").partition("=") for each in overrides)
    keys = (f"{k}={v}" if shlex.quote(v) == v else f'{k}="{v}"' for k, _, v in pairs)
    return " ".join(["python train.py", *keys])


def main() -> None:
    launch("train", train)
