"""Digests of a user's own receiver or channel, so that an edit or new weights make a new point.

The package's own classes need none, unless they are given parts: their settings hold all that they
have learned.
"""

import dis
import hashlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cached_property, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import CALL, call_of, leaves
from unfolded_amp.core.settings import Settings

CODE, STATE = "_code_", "_state_"
LIBRARIES = {"unfolded_amp", "torch", "numpy", "scipy", "pydantic", *sys.stdlib_module_names}
# What every module has, and what the package sets, without bearing on a result.
BOOKKEEPING = {*vars(nn.Module()), "scheme_name", "recompute", CALL} - {
    "_parameters",
    "_buffers",
    "_modules",
}
SCALARS = (int, float, complex, str, bytes, range, np.generic, Enum, PurePath, torch.dtype)

_before_use: dict[str, str] = {}  # digests that only a cache or a counter has changed


def fingerprint(instance: nn.Module | Settings) -> dict[str, str]:
    """Of the code that the user wrote, and of what the instance holds besides its settings."""
    if isinstance(instance, nn.Module):
        parts, state = list[Any](instance.modules()), vars(instance) | {"settings": None}
    else:
        parts, state = [instance], instance.__pydantic_private__ or {}
    classes = {each: None for part in parts for each in type(part).__mro__ if _is_users(each)}
    given = leaves(call_of(instance)) if isinstance(instance, nn.Module) else ()
    if not classes and not any(isinstance(each, nn.Module) for _, each in given):
        return {}
    walk = _Walk({name for each in classes for name in _counters(each)})
    found = {CODE: walk.plain(tuple(classes)), STATE: walk.members(state)}
    digests = {key: hashlib.sha256(repr(each).encode()).hexdigest() for key, each in found.items()}
    return {key: _before_use.get(each, each) for key, each in digests.items()}


def object_digest(value: Any) -> str:
    """Of a function's code and the dicts that it reads, or of what any other object holds."""
    return hashlib.sha256(repr(_Walk(set(), (list, set)).plain(value)).encode()).hexdigest()[:12]


@contextmanager
def only_using(instances: Iterable[nn.Module | Settings]) -> Iterator[None]:
    """What they note down while they run in here does not make them others."""
    before = [(each, fingerprint(each)) for each in instances]
    try:
        yield
    finally:
        for instance, digests in before:
            _before_use.update(zip(fingerprint(instance).values(), digests.values(), strict=False))


def _is_users(thing: Any) -> bool:
    if isinstance(thing, FunctionType):  # whose __module__ a decorator may have copied
        module = thing.__globals__.get("__name__")
    else:
        module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(module).partition(".")[0] not in LIBRARIES


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction


def _counters(kind: type) -> Iterator[str]:
    """The names that a class assigns to as it handles a frame."""
    for name in {"estimate", "forward", "draw"} & set(vars(kind)):
        if isinstance(method := inspect.unwrap(vars(kind)[name]), FunctionType):
            for step in _instructions(method.__code__):
                outer = step.opname == "STORE_DEREF" and step.argval in method.__code__.co_freevars
                if outer or step.opname in ("STORE_ATTR", "STORE_GLOBAL"):
                    yield step.argval


def _digest(values: Tensor) -> Any:
    if nn.parameter.is_lazy(values):
        raise InputError("a lazy module has no weights yet: run the receiver on one frame first")
    flat = values.detach().cpu().to_dense().resolve_conj().resolve_neg().flatten().contiguous()
    return values.shape, hashlib.sha256(flat.view(torch.uint8).numpy().tobytes()).hexdigest()


class _Walk:
    """Turns objects into nested lists that are the same in every process.

    All that an instance holds counts. Of what its code finds `outside`, as a global or a class
    attribute, the counters, and the containers that are taken to be `logs`, are left out.
    """

    def __init__(self, counters: set[str], logs: tuple[type, ...] = (list, dict, set)) -> None:
        self.counters, self.logs, self.seen = counters, logs, dict[int, Any]()

    def members(self, named: Mapping[str, Any], outside: bool = False) -> list[Any]:
        return [
            (name, self.plain(value, outside))
            for name, value in sorted(named.items())
            if name not in BOOKKEEPING
            and not (outside and (name in self.counters or isinstance(value, self.logs)))
        ]

    def plain(self, value: Any, outside: bool = False) -> Any:
        if value is None or isinstance(value, SCALARS):
            return repr(value)
        if isinstance(value, tuple):
            return [self.plain(each, outside) for each in value]
        if isinstance(value, Tensor):
            return _digest(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if id(value) in self.seen:
            return "again"
        self.seen[id(value)] = value  # kept alive, so that no other object gets its id
        return self.composite(value, outside)

    def composite(self, value: Any, outside: bool) -> Any:
        match value:
            case set() | frozenset():
                return sorted(repr(self.plain(each)) for each in value)
            case list() | dict():
                return self.plain(tuple(value.items() if isinstance(value, dict) else value))
            case MethodType():
                return self.plain((value.__func__, value.__self__), outside)
            case property():
                return self.plain(value.fget)
            case cached_property():
                return self.plain(value.func)
            case partial():
                return self.plain((value.func, value.args, value.keywords), outside)
            case Settings():
                return self.plain((type(value), value.model_dump(exclude_defaults=True)))
            case type() if _is_users(value):
                own = {k: v for k, v in vars(value).items() if k[:2] != "__" or callable(v)}
                return self.members(own, outside=True)
            case FunctionType() if _is_users(value):
                return self.function(value)
            case torch.jit.ScriptModule():
                return self.plain((value.original_name, value.state_dict()))
            case nn.Module():
                value = value._modules.get("_orig_mod") or value  # under torch.compile
                hooks = (*value._forward_pre_hooks.values(), *value._forward_hooks.values())
                return self.plain((type(value), hooks)), self.members(vars(value))
        if inspect.isroutine(value) or isinstance(value, type | ModuleType | classmethod):
            inner = inspect.getattr_static(value, "__wrapped__", None)  # under a decorator
            inner = value.__func__ if isinstance(value, staticmethod | classmethod) else inner
            return getattr(value, "__name__", ""), self.plain(inner)
        if outside and (_is_users(type(value)) or isinstance(value, Namespace | SimpleNamespace)):
            return self.plain(type(value)), self.members(getattr(value, "__dict__", {}), outside)
        with suppress(TypeError, RuntimeError):  # a lock or a file, which holds no numbers
            if not outside:
                recipe = value.__reduce_ex__(4)
                return self.plain(tuple(list(x) if isinstance(x, Iterator) else x for x in recipe))
        return type(value).__name__

    def function(self, function: FunctionType) -> Any:
        code, known = function.__code__, function.__globals__
        steps = list(_instructions(code))
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {name: known[name] for name in loaded if name in known}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                used[name] = cell.cell_contents
        for name, module in list(used.items()):
            if isinstance(module, ModuleType) and _is_users(module):
                attributes = {step.argval for step in steps if step.opcode in dis.hasname}
                used |= {f"{name}.{k}": v for k, v in vars(module).items() if k in attributes}
        body = [(step.opname, self.plain(step.argval)) for step in steps]
        defaults = self.plain((function.__defaults__, function.__kwdefaults__))
        return body, defaults, self.members(used, outside=True)
