"""Numba's decorators, with a disk cache that notices a change in anything that a kernel uses."""

import ast
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba import njit
from numba.core import caching, event

IMPORTS_END = re.compile(rb"^(?:@|def |class )", re.MULTILINE)  # the rest is slow to parse
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, free of the GIL, and cache the result if anywhere is writable."""
    # Numba watches the function's own file alone, but names its cache files after the function.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    kernel: Any = njit(function, nogil=True, **OPTIONS, **options)
    with suppress(RuntimeError):
        kernel._cache = _Cache(function)  # as cache=True sets Numba's own
    return kernel


def internal(function: Callable[..., Any], **options: Any) -> Any:
    """For a function that only kernels call. An entry from Python takes long to compile."""
    options["no_cpython_wrapper"] = True
    return njit(function, **OPTIONS, **options)


def borrowing(function: Callable[..., Any]) -> Any:
    """For one of those that makes no array: its views skip Numba's atomic reference counts."""
    return internal(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into each caller, so that vectors stay in registers."""
    return internal(function, forceinline=True)


class _CacheFiles(caching.IndexDataCacheFile):
    """A file that cannot be read counts as absent, so the kernel is compiled and saved again."""

    def _load_index(self) -> Any:
        with suppress(Exception):  # a damaged pickle raises nearly anything
            return super()._load_index()
        return {}

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            saved_as, code = super().load(key)
            if saved_as == key:  # an index that began again can point at another signature's code
                return code
        return None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next run its compilation
            super().save(key, (key, data))


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)


class _Announcer(event.Listener):
    """Numba starts no compilation for a kernel that it finds in its cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if module.startswith(__package__) and not self.announced:
            self.announced = True
            print("Compiling kernels for this processor, which later runs skip.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _digest(module: str) -> str:
    """Of its sources, and of the processor's features, which set the width of our vectors.

    Numba's own key lacks those under NUMBA_CPU_NAME, which clusters set to share a cache.
    """
    features = repr(sorted(binding.get_host_cpu_features().items())).encode()
    texts = b"".join(map(Path.read_bytes, sources(module)))
    return hashlib.sha256(features + texts).hexdigest()[:12]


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
    for node in ast.parse(IMPORTS_END.split(file.read_bytes(), 1)[0]).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield str(node.module)
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
