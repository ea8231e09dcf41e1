"""From a receiver's `weights` setting into its network, by name."""

from collections.abc import Mapping
from functools import cache

import torch
from torch import Tensor
from torch.nn.utils import vector_to_parameters

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.weights import SUFFIX, Weights, read_weights
from unfolded_amp.receivers.migration import from_base64

# In unfolded_amp/shipped. Stored configs name these files, so keep one that is superseded.
SHIPPED = {
    "ep": "ep-373b0f7085f50f23",
    "wideband": "wideband-2f73daee95a5333c",
    "neural_amp": "neural_amp-8aaebf8984f45d73",
    "lamp": "lamp-8e728b30c286d8b0",
}


def tensors_of(setting: str, network: str, key: str = "weights") -> dict[str, Tensor] | None:
    """None for "untrained"."""
    if setting == "untrained":
        return None
    if setting == "shipped":
        return _shipped(network).tensors
    if isinstance(weights := from_base64(setting), Weights):
        return weights.tensors
    if not setting.endswith(SUFFIX):
        raise InputError(f"{key} must be 'shipped', 'untrained', or a {SUFFIX} file")
    return read_weights(setting).tensors


@cache
def _shipped(network: str) -> Weights:
    return read_weights(SHIPPED[network] + SUFFIX)


def fill(parameters: Mapping[str, Tensor], tensors: Mapping[str, Tensor] | None) -> None:
    if tensors is None:
        return
    for name in {**parameters, **tensors}:
        own, given = (list(x[name].shape) if name in x else "absent" for x in (parameters, tensors))
        if own != given:
            raise InputError(f"the weights do not fit: {name} is {given} in them, and {own} here")
    # One block: a product's last bit depends on the alignment, and stored results have this one.
    block = torch.cat([tensors[name].flatten() for name in parameters])
    if block.is_complex() or not block.float().isfinite().all():
        raise InputError("the weights must be real and finite")
    vector_to_parameters(block.float(), parameters.values())


def weights_of(network: str, parameters: Mapping[str, Tensor]) -> Weights:
    """In single precision, so that a receiver in double precision is still the same one."""
    return Weights.of(network, {name: each.detach().float() for name, each in parameters.items()})
