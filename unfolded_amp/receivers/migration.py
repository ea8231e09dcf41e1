"""Reads the weights that releases up to 0.3.0 stored: one vector of float32, in base64."""

import base64
import math
import re
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_amp.core.recipe import each_leaf
from unfolded_amp.core.weights import Weights
from unfolded_amp.core.yaml_text import read_yaml

NETWORKS = {"": "ep", "2": "ep", "w1": "wideband", "n1": "neural_amp", "l1": "lamp"}  # by tag
_TEXT = re.compile(r"(?:(2|w1|n1):|(l1):(\d+)x(\d+)x(\d+)x(\d+):)?([A-Za-z0-9+/]{32,}=*)")


def with_named_weights(stored: Any) -> Any:
    return each_leaf(lambda each: from_base64(each) if type(each) is str else each, stored)


def from_base64(text: str) -> str:
    """Any other text stays as it is."""
    return _decoded(text) if len(text) > 64 and type(text) is str else text


@lru_cache(8)  # a store repeats them at every point
def _decoded(text: str) -> str:
    if found := _TEXT.fullmatch(text):
        tag = found[1] or found[2] or ""
        shapes = _of_lamp(*map(int, found.groups()[2:6])) if tag == "l1" else _positions()[tag]
        sizes = list(map(math.prod, shapes.values()))
        with suppress(ValueError):  # of another length
            vector = np.frombuffer(base64.b64decode(found[7]), "<f4").reshape(sum(sizes))
            parts = zip(shapes.items(), torch.tensor(vector).split(sizes), strict=True)
            return Weights.of(NETWORKS[tag], {name: x.view(shape) for (name, shape), x in parts})
    return text


def _of_lamp(layers: int, *book: int) -> dict[str, list[int]]:
    return {"book": [*book, 2], "change": [*book, 2], "scalars": [layers, 5]}


@cache
def _positions() -> Any:
    return read_yaml(Path(__file__).with_name("positions.yaml"))
