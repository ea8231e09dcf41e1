"""Numba's decorators, with a disk cache that notices a change in anything that a kernel uses."""

import ast
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, free of the GIL, and cache the result if anywhere is writable."""
    # Numba watches the function's own file alone, but names its cache files after the function.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        return njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:
        return njit(function, nogil=True, error_model="numpy", **options)


def borrowing(function: Callable[..., Any]) -> Any:
    """For a function that makes no array: its views skip Numba's atomic reference counts."""
    return compiled(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each caller, so that vectors stay in registers."""
    return njit(function, error_model="numpy", forceinline=True)


@cache
def _digest(module: str) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources(module)))).hexdigest()[:12]


def sources(module: str) -> list[Path]:
    """A module's file, and those of its package that it imports, directly or not."""
    package = Path(sys.modules[module.partition(".")[0]].__path__[0])
    files = [Path(str(sys.modules[module].__file__))]
    for file in files:
        for name in _imports(file):
            other = package.parent.joinpath(*name.split(".")).with_suffix(".py")
            if other not in files and other.is_relative_to(package) and other.is_file():
                files.append(other)
    return files


def _imports(file: Path) -> Iterator[str]:
    """Every dotted name in the file's imports that could be a module."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield str(node.module)
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
