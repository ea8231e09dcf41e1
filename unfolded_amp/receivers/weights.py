"""A network's weights as text, which YAML files and checkpoints can hold."""

import base64
from functools import cache
from importlib import resources

import numpy as np
import torch
import yaml
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from unfolded_amp.core.errors import InputError


@cache
def shipped(package: str, name: str = "shipped") -> str:
    text = resources.files(package).joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    return str(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["weights"])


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
