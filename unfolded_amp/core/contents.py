"""All that an object holds, in a form that is the same in every process."""

import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial
from pathlib import PurePath
from types import MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.recipe import CALL
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.weights import as_bytes

# What every module has, and what the package sets, without bearing on a result.
BOOKKEEPING = {*vars(nn.Module()), "scheme_name", "recompute", CALL} - {
    "_parameters",
    "_buffers",
    "_modules",
}
SCALARS = (int, float, complex, str, bytes, range, np.generic, Enum, PurePath, torch.dtype)


def sha256(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _digest(values: Tensor) -> Any:
    if nn.parameter.is_lazy(values):
        raise InputError("a lazy module has no weights yet: run the receiver on one frame first")
    plain = values.detach().cpu().to_dense().resolve_conj().resolve_neg()
    return values.shape, hashlib.sha256(as_bytes(plain)).hexdigest()


class Contents:
    """Turns data into nested lists. Code stands there as its name, and is gathered in `code`."""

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
            case property():
                return self.plain(value.fget)
            case cached_property():
                return self.plain(value.func)
            case staticmethod() | classmethod():
                return self.plain(value.__func__)
            case np.random.RandomState() if value is np.random.mtrand._rand:
                return "global"  # which every SciPy distribution holds
            case Settings():
                return self.plain((type(value), value.model_dump(exclude_defaults=True)))
            case torch.jit.ScriptModule():
                parts = (getattr(each, "code", "") for each in value.modules())
                texts = [re.sub(r"___torch_mangle_\d+\.", "", each) for each in parts]
                return self.plain((value.original_name, texts, value.state_dict()))
            case torch.jit.ScriptFunction():
                return str(value.code)
            case nn.Module():
                value = value._modules.get("_orig_mod") or value  # under torch.compile
                hooks = (*value._forward_pre_hooks.values(), *value._forward_hooks.values())
                return self.plain((type(value), hooks)), self.members(vars(value))
        if inspect.isroutine(value) or isinstance(value, type | ModuleType):
            self.code.append(value)
            wrapped = inspect.getattr_static(value, "__wrapped__", None)  # under a decorator
            return getattr(value, "__name__", ""), self.plain(wrapped)
        with suppress(Exception):  # a lock or a file, which holds no numbers, raises anything
            recipe = value.__reduce_ex__(4)
            return self.plain(tuple(list(x) if isinstance(x, Iterator) else x for x in recipe))
        return type(value).__name__
