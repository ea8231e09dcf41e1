"""A receiver as a config file describes it, with any parts and weights of a user's own."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from unfolded_amp.core.recipe import each_leaf, left_to_the_user
from unfolded_amp.core.weights import Weights
from unfolded_amp.receivers.catalogue import INEXACT, TENSOR, WEIGHTS, describe
from unfolded_amp.receivers.checkpoints import gives, recipe
from unfolded_amp.receivers.scheme import Scheme


def as_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe with `Weights` in place of its tensors."""

    def argument(value: Any) -> Any:
        return {TENSOR: Weights.of("tensor", {TENSOR: value})} if type(value) is Tensor else value

    state = {WEIGHTS: Weights.of("weights", stored[WEIGHTS])} if stored.get(WEIGHTS) else {}
    return dict(each_leaf(argument, {**stored, **state}))


def describe_in_full(receiver: Scheme) -> dict[str, Any]:
    """WEIGHTS is None where no file can stand for the receiver."""
    found = recipe(receiver)
    if WEIGHTS not in found:
        return found
    if INEXACT in found or left_to_the_user(found):
        return describe(receiver) | {WEIGHTS: None}
    with_defaults = describe(receiver) | found  # which a user's constructor need not take
    return as_config(with_defaults if gives(with_defaults, receiver) else found)
