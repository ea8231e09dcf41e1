"""Digests of the code behind some classes and functions.

Of a user's program it takes the functions that this code reaches and the values that they name, so
that the rest of a script can change. No reading of a text finds all that a result depends on:
whoever reuses a result must also compute some of it again.
"""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from types import CodeType, FunctionType, ModuleType
from typing import Any

from unfolded_amp.core.contents import Contents, sha256
from unfolded_amp.core.function_text import Key, Path, text_of
from unfolded_amp.core.package_text import PACKAGE, package_digests

LIBRARIES = {PACKAGE, "torch", "numpy", "scipy", "pydantic", *sys.stdlib_module_names}
LOGS = (list, dict, set, int, float)


def code_digest(*things: Any) -> str:
    return sha256(sorted(sources(*things).values()))


def sources(*things: Any) -> dict[Any, str]:
    """A digest for each piece, under a key that holds within this process.

    The things are classes, functions, and modules or folders of this package by their dotted names.
    """
    reader = _Reader({_home(_module_of(each)) for each in things})
    for each in things:
        reader.code(each)
    ours = frozenset(reader.ours | {each for each in things if isinstance(each, str)})
    return reader.digests() | {PACKAGE: sha256(sorted(package_digests(ours)))}


def is_users(kind: type) -> bool:
    return _home(kind.__module__) not in LIBRARIES


def _module_of(code: Any) -> str:
    if isinstance(code, FunctionType):  # whose __module__ a decorator may have copied
        return str(code.__globals__.get("__name__"))
    return code.__name__ if isinstance(code, ModuleType) else str(getattr(code, "__module__", ""))


def _home(module: str) -> str:
    return module.partition(".")[0]


@cache
def _is_installed(home: str) -> bool:
    with suppress(ImportError, ValueError):  # a script or a cell
        return "-packages" in str(find_spec(home))
    return False


class _Reader:
    """It stays out of installed libraries, but for the `homes` that it starts in."""

    def __init__(self, homes: set[str]) -> None:
        self.homes, self.ours, self.seen = homes, set[str](), dict[int, Any]()
        self.found, self.attributes = dict[Any, str](), list[tuple[Any, str]]()
        self.written = set[Any]()  # the attributes that the code itself changes

    def digests(self) -> dict[Any, str]:
        """A class's attributes come last, since any of its methods may count in one."""
        for kind, name in self.attributes:
            if name not in self.written:
                self.value((kind, name), name, vars(kind)[name])
        return self.found

    def follows(self, module: str) -> bool:
        home = _home(module)
        return home not in LIBRARIES and (home in self.homes or not _is_installed(home))

    def value(self, key: Any, name: Any, value: Any) -> None:
        contents = Contents()
        self.found[key] = sha256((name, contents.plain(value)))
        for each in contents.code:
            self.code(each)

    def code(self, code: Any) -> None:
        if id(code) in self.seen:
            return
        self.seen[id(code)] = code  # kept alive, so that no other object gets its id
        if _home(module := _module_of(code)) == PACKAGE:
            self.ours.add(module)
        for base in code.__bases__ if isinstance(code, type) else ():
            self.code(base)
        if not self.follows(module):
            return
        if isinstance(code, FunctionType):
            self.function(code)
        elif isinstance(code, type | ModuleType):
            for name, value in list(vars(code).items()):
                if callable(value):
                    self.value((code, name), name, value)
                elif not name.startswith("__"):
                    self.attributes.append((code, name))

    def function(self, function: FunctionType) -> None:
        # With its compiled form: a file may have been edited since, and a prompt leaves no text.
        text, names = text_of(function.__code__), dict(function.__globals__)
        defaults = function.__defaults__, function.__kwdefaults__
        self.value(function, (text.dump, _compiled(function.__code__)), defaults)
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # not yet assigned
                names[name] = cell.cell_contents
        for statement in text.imports:
            if any(map(self.may_enter, _modules(statement))):
                with suppress(ImportError):  # in a branch that is not taken
                    exec(ast.unparse(statement), names)
        # What it changes as it runs is a log or a counter.
        self.written |= {step for path in text.written for step in path[1:]}
        known = (path for path in text.written if path[0] in names)
        logs = [x for x in known if isinstance(self.resolved(x, names[x[0]])[1], LOGS)]
        for path in text.read:
            if path[0] in names and not any(path[: len(each)] == each for each in logs):
                self.value((function, path), *self.resolved(path, names[path[0]]))

    def may_enter(self, module: str) -> bool:
        return not module or _home(module) == PACKAGE or self.follows(module)

    def resolved(self, path: Path, value: Any) -> tuple[Path, Any]:
        """As deep as the path leads through data, so that a config's other entries do not count."""
        for depth, step in enumerate(path[1:], 1):
            if isinstance(value, ModuleType) and not self.may_enter(value.__name__):
                return path, None
            if isinstance(step, Key):
                inner = value if isinstance(value, dict) else {}
                step = step.value
            else:
                inner = {} if isinstance(value, type) else getattr(value, "__dict__", {})
            if step not in inner:
                return path[:depth], value
            value = inner[step]
        return path, value


def _modules(statement: ast.Import | ast.ImportFrom) -> Iterator[str]:
    """Those that it imports; "" for a relative one."""
    if isinstance(statement, ast.ImportFrom):
        yield "" if statement.level else str(statement.module)
    else:
        yield from (alias.name for alias in statement.names)


def _compiled(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_compiled(each) for each in value.co_consts]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value
