"""The order of imports, and the compiled code's cache."""

import ast
import importlib
import sys
from pathlib import Path
from typing import get_type_hints

import pytest

import unfolded_amp as ua
from unfolded_amp.amp.network import GmmvAmp
from unfolded_amp.captures.capture import Capture
from unfolded_amp.evaluation.results import Results
from unfolded_amp.kernels import amp, compiler
from unfolded_amp.receivers import catalogue

PACKAGE = Path(ua.__file__).parent
ORDER = [
    "core", "numerics", "kernels", "networks", "captures", "simulation", "amp", "ep", "receivers",
    "evaluation", "training", "cli",
]  # fmt: skip
# The one place where each heavy library may be imported.
HOMES = {
    "numba": ["kernels"],
    "llvmlite": ["kernels"],
    "hydra": ["cli"],
    "omegaconf": ["cli"],
    "lightning": ["training"],
    "ray": ["evaluation"],
    "matplotlib": ["evaluation", "training"],
}
PROBES = ("isinstance", "issubclass", "type", "getattr", "hasattr")


def classes(group):
    targets = {catalogue.entry(group, name)["_target_"] for name in catalogue.options(group)}
    return [catalogue.target_class(target) for target in sorted(targets)]


RECEIVERS = classes("scheme")
RECEIVER_BASES = {
    base for kind in RECEIVERS for base in kind.__mro__ if issubclass(base, ua.Receiver)
}
PUBLIC = [
    *RECEIVERS, *classes("channel"), Capture, Results, ua.ChannelModel, ua.Estimate, ua.Frame,
    ua.Receiver, ua.Settings, ua.Simulator, ua.System,
]  # fmt: skip


def nodes(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            yield f"{file.relative_to(PACKAGE)}:{getattr(node, 'lineno', 0)}", node


def imported(node):
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "write imports in full"
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_every_module_is_in_a_layer():
    top = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert top == {*ORDER, "__init__.py", "_moved.py"}


@pytest.mark.parametrize("folder", ORDER)
def test_imports_point_up_the_list(folder):
    allowed = ORDER[: ORDER.index(folder) + 1]
    for place, node in nodes(folder):
        for name in imported(node):
            library, layer, *_ = *name.split("."), None
            assert library != "unfolded_amp" or layer in allowed, f"{place} imports {name}"
            assert folder in HOMES.get(library, [folder]), f"{place} imports {name}"


def test_the_kernels_cache_watches_all_that_it_calls():
    watched = {path.stem for path in compiler.sources(amp.__name__)}
    assert watched >= {"amp", "amp_steps", "products", "simd", "amp_constants", "estimate"}


def test_a_change_in_a_called_file_is_compiled_and_no_change_is_not(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiler, "_digest", compiler._digest.__wrapped__)
    header = "from unfolded_amp.kernels.compiler import compiled, inlined\n"
    (folder := tmp_path / "toy").mkdir()
    (folder / "outer.py").write_text(
        f"{header}from toy import inner\n@compiled\ndef run(x):\n    return inner.step(x)\n"
    )

    def run_with(factor):
        (folder / "inner.py").write_text(
            f"{header}@inlined\ndef step(x):\n    return {factor} * x\n"
        )
        importlib.invalidate_caches()
        run = importlib.import_module("toy.outer").run
        result = run(1), sum(run.stats.cache_hits.values())
        for name in ("toy", "toy.outer", "toy.inner"):
            del sys.modules[name]
        return result

    assert [run_with(2), run_with(2), run_with(3)] == [(2, 0), (2, 1), (3, 0)]


@pytest.mark.parametrize("folder", ["evaluation", "training", "cli"])
def test_no_caller_asks_a_receiver_for_its_type(folder):
    kinds = {each.__name__ for each in (GmmvAmp, *RECEIVER_BASES)} - {"Receiver"}
    for place, node in nodes(folder):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in PROBES:
            assert "receiver" not in ast.unparse(node), place
        assert not kinds & {name.rpartition(".")[2] for name in imported(node)}, place


@pytest.mark.parametrize("kind", RECEIVERS, ids=lambda kind: kind.__name__)
def test_a_receivers_settings_are_typed(kind):
    assert get_type_hints(kind)["settings"] is kind.Settings


@pytest.mark.parametrize("kind", PUBLIC, ids=lambda kind: kind.__name__)
def test_a_public_class_explains_itself(kind):
    for heading in ("Model:", "Assumes:", "Settings:", "Shapes:"):
        assert heading in kind.__doc__
