"""Digests of a user's own receiver or channel, so that an edit or new weights make a new point.

The package's own classes need none: their settings hold all that they have learned.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial
from itertools import pairwise
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_amp.core.settings import Settings

CODE, STATE = "_code_", "_weights_"
LIBRARIES = {"unfolded_amp", "torch", "numpy", "scipy", "pydantic", *sys.stdlib_module_names}
# What every module has, and what the package sets, without bearing on a result.
BOOKKEEPING = {*vars(nn.Module()), "scheme_name"} - {"_parameters", "_buffers", "_modules"}
SCALARS = (int, float, complex, str, bytes, range, np.generic, Enum, PurePath, torch.dtype)


def fingerprint(instance: nn.Module | Settings) -> dict[str, str]:
    """Of the code that the user wrote, and of what a module holds besides its settings."""
    parts = instance.modules() if isinstance(instance, nn.Module) else [instance]
    classes = [each for part in parts for each in type(part).__mro__ if _is_users(each)]
    if not classes:
        return {}
    walk = _Walk({name for each in classes for name in _written_by_frames(each)})
    found = {CODE: [walk.plain(each) for each in dict.fromkeys(classes)]}
    if isinstance(instance, nn.Module):
        found[STATE] = walk.members(vars(instance) | {"settings": None})
    return {name: hashlib.sha256(repr(each).encode()).hexdigest() for name, each in found.items()}


def _is_users(thing: Any) -> bool:
    module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(module).partition(".")[0] not in LIBRARIES


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction


def _written_by_frames(kind: type) -> Iterator[str]:
    """The names of counters, logs and caches: they change with use, and decide nothing."""
    for name in {"estimate", "forward", "draw"} & set(vars(kind)):
        if isinstance(method := inspect.unwrap(vars(kind)[name]), FunctionType):
            for step, following in pairwise(_instructions(method.__code__)):
                stored = step.opname in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
                if stored or following.argval in ("append", "extend"):
                    yield str(step.argval)


class _Walk:
    """Turns objects into nested lists that are the same in every process."""

    def __init__(self, ignored: set[str]) -> None:
        self.ignored, self.seen = ignored | BOOKKEEPING, dict[int, Any]()

    def plain(self, value: Any) -> Any:
        if value is None or isinstance(value, SCALARS):
            return repr(value)
        if isinstance(value, Tensor):
            value = value.detach().cpu().to_dense()
            value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
        if isinstance(value, np.ndarray):
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, set | frozenset):
            return sorted(map(repr, map(self.plain, value)))
        if isinstance(value, tuple) or (isinstance(value, list | Mapping) and self.first(value)):
            return list(map(self.plain, value.items() if isinstance(value, Mapping) else value))
        return self.composite(value) if self.first(value) else "again"

    def first(self, value: Any) -> bool:
        new = id(value) not in self.seen
        self.seen[id(value)] = value  # kept alive, so that no other object gets its id
        return new

    def composite(self, value: Any) -> Any:
        match value:
            case staticmethod() | classmethod() | MethodType():
                return self.plain(value.__func__)
            case property():
                return self.plain(value.fget)
            case cached_property():
                return self.plain(value.func)
            case partial():
                return self.plain((value.func, value.args, value.keywords))
            case Settings():
                return self.plain((type(value), value.model_dump(exclude_defaults=True)))
            case type() if _is_users(value):
                own = {
                    k: v for k, v in vars(value).items() if k[:2] != "__" or inspect.isfunction(v)
                }
                return self.surroundings(own)
            case FunctionType() if _is_users(value):
                return self.function(inspect.unwrap(value))
            case nn.Module():
                return self.plain(type(value)), self.members(vars(value))
        if callable(value) and hasattr(value, "__wrapped__"):
            return self.plain(value.__wrapped__)
        if _is_users(type(value)):
            return self.plain(type(value)), self.surroundings(getattr(value, "__dict__", {}))
        return getattr(value, "__name__", type(value).__name__)

    def function(self, function: FunctionType) -> Any:
        code = function.__code__
        steps = list(_instructions(code))
        names = [step.argval for step in steps if step.opcode in dis.hasname]
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for module in [each for each in used.values() if isinstance(each, ModuleType)]:
            if _is_users(module):
                used |= {name: vars(module)[name] for name in names if name in vars(module)}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                used[name] = cell.cell_contents
        body = [(step.opname, self.plain(step.argval)) for step in steps]
        defaults = self.plain((function.__defaults__, function.__kwdefaults__))
        return body, defaults, self.surroundings(used)

    def members(self, named: Mapping[str, Any]) -> list[Any]:
        return [(name, self.plain(named[name])) for name in sorted(set(named) - self.ignored)]

    def surroundings(self, named: Mapping[str, Any]) -> list[Any]:
        """Outside an instance, a list, dict or set is taken to be a log, and left out."""
        return self.members(
            {k: v for k, v in named.items() if not isinstance(v, list | dict | set)}
        )
