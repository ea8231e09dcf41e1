"""Digests of a user's own receiver or channel: of its code, and of all that the instance holds.

The package's own classes need none, unless they are given parts: their settings hold all that they
have learned.
"""

import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import CALL, call_of, leaves
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.sources import code_digest, is_users

SOURCE, STATE = "_source_", "_state_"
# What every module has, and what the package sets, without bearing on a result.
BOOKKEEPING = {*vars(nn.Module()), "scheme_name", "recompute", CALL} - {
    "_parameters",
    "_buffers",
    "_modules",
}
SCALARS = (int, float, complex, str, bytes, range, np.generic, Enum, PurePath, torch.dtype)

Instance = nn.Module | Settings

_before_use: dict[str, str] = {}  # states that only a cache or a counter has changed


def fingerprint(instance: Instance) -> dict[str, str]:
    """Of the code that it runs, and of what it holds besides its settings."""
    if not _is_own(instance):
        return {}
    state, code = _state(instance)
    return {SOURCE: code_digest(*code), STATE: _before_use.get(state, state)}


def classes_of(instance: Instance) -> list[type]:
    parts = instance.modules() if isinstance(instance, nn.Module) else [instance]
    return list(dict.fromkeys(map(type, parts)))


def object_digest(value: Any) -> str:
    """Of what an object holds, and of the code of the classes and functions among that."""
    walk = _Walk()
    return _sha256((walk.plain(value), code_digest(*walk.code)))[:12]


@contextmanager
def only_using(instances: Iterable[Instance]) -> Iterator[None]:
    """What they note down while they run in here does not make them others."""
    before = [(each, _state(each)[0]) for each in instances if _is_own(each)]
    try:
        yield
    finally:
        for instance, state in before:
            _before_use[_state(instance)[0]] = _before_use.get(state, state)


def _is_own(instance: Instance) -> bool:
    given = leaves(call_of(instance)) if isinstance(instance, nn.Module) else ()
    parts = any(isinstance(each, nn.Module) for _, each in given)
    return parts or any(map(is_users, classes_of(instance)))


def _state(instance: Instance) -> tuple[str, list[Any]]:
    """Its digest, and the classes and functions in it."""
    walk = _Walk()
    if isinstance(instance, nn.Module):
        state = walk.members(vars(instance) | {"settings": None})
    else:
        state = walk.members(instance.__pydantic_private__ or {})
    return _sha256(state), [*classes_of(instance), *walk.code]


def _sha256(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _digest(values: Tensor) -> Any:
    if nn.parameter.is_lazy(values):
        raise InputError("a lazy module has no weights yet: run the receiver on one frame first")
    flat = values.detach().cpu().to_dense().resolve_conj().resolve_neg().flatten().contiguous()
    return values.shape, hashlib.sha256(flat.view(torch.uint8).numpy().tobytes()).hexdigest()


class _Walk:
    """Turns data into nested lists that are the same in every process. Code stands as its name."""

    def __init__(self) -> None:
        self.seen, self.code = dict[int, Any](), list[Any]()

    def members(self, named: Mapping[str, Any]) -> list[Any]:
        return [(k, self.plain(v)) for k, v in sorted(named.items()) if k not in BOOKKEEPING]

    def plain(self, value: Any) -> Any:
        if value is None or isinstance(value, SCALARS):
            return repr(value)
        if isinstance(value, tuple):
            return [self.plain(each) for each in value]
        if isinstance(value, Tensor):
            return _digest(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if id(value) in self.seen:
            return "again"
        self.seen[id(value)] = value  # kept alive, so that no other object gets its id
        return self.composite(value)

    def composite(self, value: Any) -> Any:
        match value:
            case set() | frozenset():
                return sorted(repr(self.plain(each)) for each in value)
            case list() | dict():
                return self.plain(tuple(value.items() if isinstance(value, dict) else value))
            case MethodType():
                return self.plain((value.__func__, value.__self__))
            case partial():
                return self.plain((value.func, value.args, value.keywords))
            case Settings():
                return self.plain((type(value), value.model_dump(exclude_defaults=True)))
            case torch.jit.ScriptModule():
                return self.plain((value.original_name, value.state_dict()))
            case nn.Module():
                value = value._modules.get("_orig_mod") or value  # under torch.compile
                hooks = (*value._forward_pre_hooks.values(), *value._forward_hooks.values())
                return self.plain((type(value), hooks)), self.members(vars(value))
        if inspect.isroutine(value) or isinstance(value, type | ModuleType):
            self.code.append(value)
            return getattr(value, "__name__", ""), self.plain(getattr(value, "__defaults__", None))
        with suppress(TypeError, RuntimeError):  # a lock or a file, which holds no numbers
            recipe = value.__reduce_ex__(4)
            return self.plain(tuple(list(x) if isinstance(x, Iterator) else x for x in recipe))
        return type(value).__name__
