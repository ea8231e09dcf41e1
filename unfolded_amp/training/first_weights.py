"""Tells first weights that are as chance left them from those that the user chose.

A script that builds its receiver draws other ones each time, and must still find its run again.
"""

import copy
from typing import Any

import torch
from torch import nn

from unfolded_amp.core.recipe import POSITIONAL, Rebuildable, call_of, each_leaf
from unfolded_amp.numerics.learning import seeded

CHOSEN_SEEDS = 2**32  # unless it is given one, torch takes a seed of 64 random bits
TRAINED = "_trained"  # marks a tensor that `ua.train` returned


def by_chance(receiver: nn.Module) -> dict[str, Any]:
    """The tensors that its constructors drew and nothing has written to since, and their seed."""
    own = receiver.state_dict(keep_vars=True)
    try:
        first, second = (_twin(receiver, seed).state_dict(keep_vars=True) for seed in (0, 1))
        names = [
            name
            for name, each in own.items()
            if not (torch.equal(first[name], second[name]) or hasattr(each, TRAINED))
            if each._version == first[name]._version  # which counts the writes
        ]
    except Exception:  # a user's constructor may raise anything
        names = []
    seed = torch.initial_seed()
    return {"names": names, "seed": seed if seed < CHOSEN_SEEDS else None}


def mark_trained(receiver: nn.Module) -> None:
    for each in (*receiver.parameters(), *receiver.buffers()):
        setattr(each, TRAINED, True)


def _twin(receiver: nn.Module, seed: int) -> nn.Module:
    with seeded(seed):
        twin: nn.Module = _anew(receiver)
    return twin


def _anew(value: Any) -> Any:
    if isinstance(value, Rebuildable):
        call = each_leaf(_anew, call_of(value))
        return type(value)(*call.pop(POSITIONAL, ()), **call)
    if isinstance(value, nn.Module):
        value = copy.deepcopy(value)
        for part in value.modules():
            getattr(part, "reset_parameters", lambda: None)()
    return value
