"""Lightning's trainer, kept from what a launcher's variables and the working folder suggest."""

import inspect
import logging
import math
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.iterators import as_list
from unfolded_amp.training.dashboard import Dashboard
from unfolded_amp.training.folder import RunFolder, Saving
from unfolded_amp.training.settings import TrainSettings

# Arguments of the trainer that would undo one of our keys, or do nothing beside it.
REPLACED = {
    "steps": "min_epochs min_steps limit_train_batches overfit_batches fast_dev_run",
    "validate_every": "val_check_interval check_val_every_n_epoch",
    "held_out_batches": "limit_val_batches limit_test_batches limit_predict_batches",
    "output_dir": "default_root_dir enable_checkpointing barebones model_registry",
    "seed": "reload_dataloaders_every_n_epochs use_distributed_sampler",
}
# Lightning's advice does not apply to simulated data, or to the way that we run it.
ADVICE = (
    "does not have many workers",
    "sync_dist",
    "LeafSpec",
    "`srun` command is available",
    "callbacks used to create the checkpoint",
)


class Alone(LightningEnvironment):
    """One process, which is the first, whatever started it."""

    creates_processes_externally = True
    main_address = "127.0.0.1"

    def __init__(self) -> None:
        super().__init__()
        self.set_global_rank(0)  # which Lightning guessed from the variables, on import

    @property
    def main_port(self) -> int:
        return find_free_network_port()

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """It has set no variable."""


def build_trainer(config: TrainSettings, folder: RunFolder, dashboard: Dashboard | None) -> Trainer:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for advice in ADVICE:
        warnings.filterwarnings("ignore", f".*{advice}")
    given = dict(config.trainer)
    _require_valid(given)
    callbacks: list[Callback] = [*as_list(given.pop("callbacks", None) or []), Saving(folder.last)]
    if given.get("logger") in (None, True):  # or else the user has turned it off, or replaced it
        given["logger"] = dashboard.trained if dashboard else False
        callbacks += [dashboard] if dashboard else []
    if given.get("enable_progress_bar", True):
        callbacks.append(TQDMProgressBar())
    plugins, epochs = as_list(given.pop("plugins", None) or []), given.pop("max_epochs", None)
    try:
        processes = _processes(given)
        if not any(isinstance(each, ClusterEnvironment) for each in plugins):
            plugins = [*plugins, *_environment(processes)]
        trainer = Trainer(
            **{"num_sanity_val_steps": 0, "log_every_n_steps": 1, "enable_model_summary": False}
            | given,  # type: ignore[arg-type]
            max_epochs=min(
                math.ceil(config.steps / config.validate_every),
                config.steps if epochs in (None, -1) else epochs,
            ),
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            # Under SLURM, it resumes from any hpc_ckpt_*.ckpt that it finds there.
            default_root_dir=folder.events,
            callbacks=callbacks,
            plugins=[*plugins, folder],
        )
    except (MisconfigurationException, RuntimeError, ValueError, TypeError, ImportError) as error:
        raise InputError(f"trainer: {error}") from None
    if trainer.world_size != processes:
        raise InputError(
            f"trainer.devices and trainer.num_nodes ask for {processes} processes, "
            f"but {trainer.world_size} were started"
        )
    return trainer


def _require_valid(given: dict[str, Any]) -> None:
    for key in given:
        if key not in (valid := inspect.signature(Trainer).parameters):
            raise unknown("setting of trainer", key, valid)
        for ours in (ours for ours, theirs in REPLACED.items() if key in theirs.split()):
            raise InputError(f"trainer.{key} cannot be set: {ours} decides that")
    if "16" in str(precision := given.get("precision")):
        raise InputError(f"trainer.precision={precision}: complex layers need 32 bits or more")


def _processes(given: dict[str, Any]) -> int:
    """As Lightning counts them, who knows what "auto" stands for."""
    hardware = {key: given[key] for key in ("accelerator", "devices", "num_nodes") if key in given}
    counter = Trainer(**hardware, plugins=[Alone()], barebones=True)
    return counter.num_devices * counter.num_nodes


def _environment(processes: int) -> list[ClusterEnvironment]:
    """None leaves the choice to Lightning."""
    if processes == 1:
        return [Alone()]
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return []
    if os.environ["SLURM_NTASKS"] == "1":  # the one task starts the others
        return [LightningEnvironment()]
    # Its handler would save from inside a signal, and the same command resumes in any case.
    return [SLURMEnvironment(auto_requeue=False)]


@contextmanager
def plain_endings(trainer: Trainer, resumable: bool) -> Iterator[None]:
    """Lightning exits with 1 on Ctrl-C, and on SIGTERM with 0, as if the job were finished."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        with suppress(SIGTERMException):
            yield
    except MisconfigurationException as error:
        raise InputError(f"trainer: {error}") from None
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)  # it ignores further presses while it shuts down
        raise error.__context__ from None
    if trainer.received_sigterm:
        hint = " The same command resumes from the last validation." * resumable
        print(f"\nTerminated.{hint}", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)
