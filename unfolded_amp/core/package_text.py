"""The text of this package's modules, and which of them a module imports."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

PACKAGE = "unfolded_amp"
_ROOT = Path(__file__).parents[1]
# Read on import, since a file that is edited later is not the code that runs.
_TEXTS = {
    ".".join((PACKAGE, *file.relative_to(_ROOT).with_suffix("").parts)): file.read_bytes()
    for file in _ROOT.rglob("[a-z]*.py")
}
# A parser would take a quarter of a second. The package writes its imports in full.
_IMPORT = re.compile(rf"^ *(?:from|import) ({PACKAGE}[\w.]*)(?: import (\([^)]*|.*))?", re.M)


@cache
def package_digests(modules: frozenset[str]) -> frozenset[str]:
    """Of these modules, or all in these folders, and of those that they import, even indirectly."""
    reached = [name for name in _TEXTS if name in modules or name.rpartition(".")[0] in modules]
    for name in reached:
        reached.extend(_read(name)[1].difference(reached))
    return frozenset(_read(name)[0] for name in reached)


@cache
def _read(module: str) -> tuple[str, frozenset[str]]:
    text = _TEXTS[module].replace(b"\r\n", b"\n")
    return hashlib.sha256(text).hexdigest(), frozenset(_TEXTS.keys() & _imports(text.decode()))


def _imports(text: str) -> Iterator[str]:
    for module, names in _IMPORT.findall(text):
        yield module
        yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))
