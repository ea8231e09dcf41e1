"""Tensors by name, and their safetensors files, whose names hold a hash of the contents."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import safetensors.torch
import torch
from pydantic import WrapValidator
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import OutputFolder

SHIPPED = Path(__file__).parents[1] / "shipped"
SUFFIX = ".safetensors"
COMPLEX, SPARSE = ":complex", ":sparse"  # end the names of tensors that safetensors has no type for
_NAMED = re.compile(r"(\w+)-[0-9a-f]{16}\.safetensors")


def as_bytes(values: Tensor) -> bytes:
    """Of any type. A lone entry keeps its stride even in `contiguous`, which the view refuses."""
    flat = values.flatten().clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8).numpy().tobytes()


class Weights(str):
    """As text it is the name of their file, so a description holds that and not the numbers."""

    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, name: str, tensors: Mapping[str, Tensor]) -> Self:
        own, digest = {k: v.detach().cpu().clone() for k, v in tensors.items()}, hashlib.sha256()
        for key, each in sorted(_for_a_file(own).items()):
            digest.update(f"{key} {each.dtype} {list(each.shape)}".encode())
            digest.update(as_bytes(each))
        weights = cls(f"{name}-{digest.hexdigest()[:16]}{SUFFIX}")
        weights.tensors = own
        return weights


# "shipped", "untrained", or a file. Pydantic alone would keep only the text of `Weights`.
WeightsSetting = Annotated[
    str,
    WrapValidator(
        lambda given, as_text: (
            given
            if isinstance(given, Weights)
            else as_text(str(given) if isinstance(given, Path) else given)
        )
    ),
]


def checked(file: str | Path, tensors: Mapping[str, Tensor]) -> Weights:
    """The file's name need not hold a hash, but one that it holds must be theirs."""
    named = _NAMED.fullmatch(Path(file).name)
    weights = Weights.of(named[1] if named else "weights", tensors)
    if named and weights != named[0]:
        raise InputError(f"the weights in {file} do not have the hash in its name: restore them")
    return weights


def read_weights(file: str | Path) -> Weights:
    if isinstance(file, Weights):
        return file
    path = Path(file).expanduser()
    path = SHIPPED / path if _is_shipped(str(file)) else path
    if not path.is_file():
        raise InputError(f"{file}: no such file of weights. Put it beside the config that names it")
    try:
        stored = safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError:
        raise InputError(f"{file} is damaged, or is not a safetensors file") from None
    return checked(path, dict(_from_a_file(*each) for each in stored.items()))


def written_to(folder: OutputFolder, weights: Any) -> Any:
    """A config's value. `Weights` become a file, with its path, for a config that is copied."""
    if not isinstance(weights, Weights):
        return weights
    if _is_shipped(weights):
        return str(weights)
    if (path := folder.path.resolve() / weights).exists():
        read_weights(path)  # whoever wrote it, it must be the same
    else:
        with folder.writing(str(weights)) as scratch:
            scratch.write_bytes(safetensors.torch.save(_for_a_file(weights.tensors)))
    return str(path)


def found_in(folder: Path, value: Any) -> Any:
    """A config's value. A file of weights that lies in its folder is taken from there."""
    name = re.split(r"[/\\]", value)[-1] if isinstance(value, str) else ""
    is_there = _NAMED.fullmatch(name) and (folder / name).is_file()
    return str(folder.resolve() / name) if is_there else value


def _is_shipped(file: str) -> bool:
    return bool(_NAMED.fullmatch(file)) and (SHIPPED / file).is_file()


def _for_a_file(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    stored = {}
    for name, each in tensors.items():
        if each.is_sparse:
            name, each = name + SPARSE, each.to_dense()
        if each.is_complex():
            name, each = name + COMPLEX, torch.view_as_real(each.resolve_conj())
        stored[name] = each.contiguous()
    return stored


def _from_a_file(name: str, tensor: Tensor) -> tuple[str, Tensor]:
    if name.endswith(COMPLEX):
        name, tensor = name.removesuffix(COMPLEX), torch.view_as_complex(tensor)
    if name.endswith(SPARSE):
        name, tensor = name.removesuffix(SPARSE), tensor.to_sparse()
    return name, tensor
