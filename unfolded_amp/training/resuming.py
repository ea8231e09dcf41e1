"""A folder's run goes on, or counts as finished, only if this job would have computed it."""

import math

import torch
from lightning import Trainer

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import object_digest
from unfolded_amp.core.identity import MAX_NAMED, in_words
from unfolded_amp.receivers.checkpoints import KEY
from unfolded_amp.training.data import FrameData
from unfolded_amp.training.events import logged
from unfolded_amp.training.folder import Checkpoint, RunFolder
from unfolded_amp.training.identity import other_settings, other_start
from unfolded_amp.training.module import Unfolding
from unfolded_amp.training.recheck import ROUNDING, VALIDATION, Measured, disagreement, measure
from unfolded_amp.training.settings import TrainSettings

ELSEWHERE = "choose another output_dir"


def require_same_run(
    folder: RunFolder, config: TrainSettings, module: Unfolding, data: FrameData, trainer: Trainer
) -> None:
    """It changes no file. The module is left with a checkpoint's weights."""
    for checkpoint in folder.found:
        if reason := _other_run(checkpoint, config, module, data):
            raise InputError(f"{folder.path} holds a run {reason}: {ELSEWHERE}")
    code = folder.record.get("code", {})
    edited = [name for name, each in code.items() if each != module.notes["code"].get(name)]
    if edited and not config.harmless_edit:
        raise InputError(
            f"{folder.path} holds a run of other code (the text of {edited[0]} has changed): "
            f"{ELSEWHERE}, or give harmless_edit=true if the edit changes no result"
        )
    trainer.precision_plugin.convert_module(module).to(trainer.strategy.root_device)
    distinct = {object_digest(each["state_dict"]): each for each in reversed(folder.found)}
    for checkpoint in distinct.values():
        if reason := _other_numbers(checkpoint, folder, module, data, trainer):
            raise InputError(
                f"{folder.path} holds a run that this code does not compute ({reason}): "
                f"undo the change, or {ELSEWHERE}"
            )


def _other_run(
    checkpoint: Checkpoint, config: TrainSettings, module: Unfolding, data: FrameData
) -> str | None:
    record = checkpoint[KEY]
    if found := other_settings(record, config):
        return f"with other settings ({in_words(found)})"
    if names := other_start(record, module.untrained, module.notes):
        return f"that began with other weights or settings ({', '.join(names[:MAX_NAMED])})"
    if record.get("files", module.notes["files"]) != module.notes["files"]:
        return "whose bank of channels or file of pilots had other contents"
    if (done := checkpoint["global_step"]) != (due := data.steps_after(checkpoint["epoch"])):
        return f"that took {done} steps where these settings take {due}"
    return None


def _other_numbers(
    checkpoint: Checkpoint, folder: RunFolder, module: Unfolding, data: FrameData, trainer: Trainer
) -> str | None:
    try:
        module.load_state_dict(checkpoint["state_dict"])
    except RuntimeError:
        return "its weights do not fit the receiver"
    record, now = checkpoint[KEY], measure(module, trainer, data)
    stored = record.get("measured") or _earlier_loss(
        checkpoint, folder, float(now[VALIDATION].mean())
    )
    record["measured"] = record.get("measured") or now
    return disagreement(stored, now, module, trainer, data)


def _earlier_loss(checkpoint: Checkpoint, folder: RunFolder, now: float) -> Measured:
    """Earlier releases kept the lowest validation loss so far, and the others on the dashboard."""
    states = checkpoint.get("callbacks", {}).values()
    scores = [each["best_model_score"] for each in states if each.get("monitor")]
    if not scores or scores[0] is None:
        return {}
    lowest, step = float(scores[0]), checkpoint["global_step"]
    if best := folder.whole.get(folder.best):
        # That one is checked in any case, and a later one can only be worse.
        then = lowest if best["global_step"] == step else max(lowest, now)
    else:
        known = logged(folder.events / "trained", "validation/loss", step - 1) or [max(lowest, now)]
        then = min(known, key=lambda each: abs(each - now))
        if not math.isclose(then, lowest, rel_tol=ROUNDING):
            print(
                "Note: only best.ckpt held that run's best weights. It goes on from its last ones."
            )
    return {VALIDATION: torch.tensor([then], dtype=torch.float64)}
