"""A network's weights as text, which YAML files and checkpoints can hold."""

import base64
from functools import cache
from importlib import resources

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.yaml_text import from_yaml


def resolved(weights: str, folder: str, name: str = "shipped") -> str:
    """A setting's weights, which "shipped" takes from that file of the package."""
    return _read(f"{folder}/{name}.yaml") if weights == "shipped" else weights


@cache
def _read(path: str) -> str:
    text = resources.files("unfolded_amp").joinpath(path).read_text(encoding="utf-8")
    return str(from_yaml(text)["weights"])


def encode(network: nn.Module) -> str:
    """Little-endian float32 in the order of `parameters()`, in base64."""
    vector = parameters_to_vector(network.parameters()).detach().cpu().numpy()
    return base64.b64encode(vector.astype("<f4").tobytes()).decode()


def decode(text: str, network: nn.Module) -> None:
    if text == "untrained":
        return
    count = sum(parameter.numel() for parameter in network.parameters())
    try:
        vector = np.frombuffer(base64.b64decode(text), "<f4").reshape(count)
    except ValueError:
        raise InputError(
            f"weights must be 'shipped', 'untrained', or the {count} numbers that training wrote"
        ) from None
    vector_to_parameters(torch.from_numpy(vector.astype(np.float32)), network.parameters())
