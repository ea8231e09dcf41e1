"""A receiver as the text of a run's config.yaml, with any parts and weights of a user's own."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import torch

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import left_to_the_user, targets_in
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import INEXACT, WEIGHTS, build, describe
from unfolded_amp.receivers.checkpoints import recipe

RECIPE = "_recipe_"  # what a checkpoint would hold; null where text cannot stand for the receiver
MAX_BYTES = 2**23


def describe_in_full(receiver: Receiver) -> dict[str, Any]:
    found = recipe(receiver)
    if WEIGHTS not in found:
        return found
    if INEXACT in found or left_to_the_user(found):
        return describe(receiver) | {RECIPE: None}
    torch.save(found, file := io.BytesIO())
    packed = {
        "classes": sorted(targets_in(found)),
        "data": base64.b64encode(file.getvalue()).decode(),
    }
    return describe(receiver) | {RECIPE: packed if file.tell() <= MAX_BYTES else None}


def unpacked(description: Mapping[str, Any]) -> dict[str, Any]:
    """What `build` takes. A setting that was changed beside the recipe holds."""
    settings = dict(description)
    if RECIPE not in settings:
        return settings
    if (packed := settings.pop(RECIPE)) is None:
        raise InputError("it held more than a config.yaml can: run it as you did then")
    try:
        found = dict(torch.load(io.BytesIO(base64.b64decode(packed["data"])), weights_only=True))
        hidden = targets_in(found) - set(packed["classes"])  # all that is imported can be read
    except Exception:  # torch raises nearly anything on data that is not its own
        hidden = {RECIPE}
    if hidden:
        raise InputError(f"its {RECIPE} is damaged")
    then = describe(build(found))
    return found | {key: value for key, value in settings.items() if value != then.get(key, ...)}
