"""The order of imports, and the compiled code's cache."""

import ast
import importlib
import sys
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import get_type_hints

import pytest

import unfolded_amp as ua
from unfolded_amp.inference.amp.network import GmmvAmp
from unfolded_amp.io.capture import Capture
from unfolded_amp.kernels import amp, compiler
from unfolded_amp.link.decoders import DECODERS, Delivery
from unfolded_amp.receivers import catalogue
from unfolded_amp.report.required import Required
from unfolded_amp.report.results import Results

PACKAGE = Path(ua.__file__).parent
ORDER = [
    "core", "numerics", "kernels", "io", "simulation", "inference/networks", "inference/amp",
    "inference/ep", "receivers", "link", "metrics", "store", "report", "experiments", "training",
    "cli",
]  # fmt: skip
# The one place where each heavy library may be imported.
HOMES = {
    "numba": ["kernels"],
    "llvmlite": ["kernels"],
    "hydra": ["cli"],
    "omegaconf": ["cli"],
    "lightning": ["training"],
    "ray": ["experiments"],
    "matplotlib": ["report", "training"],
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
    *RECEIVERS, *classes("channel"), Capture, Required, Results, ua.ChannelModel, ua.Estimate,
    ua.Frame, ua.Packets, ua.UnsourcedCode, *classes(catalogue.CODES),
    Delivery, *DECODERS.values(), ua.Receiver,
    ua.Settings, ua.Simulator, ua.System,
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


def layer_of(module):
    """A module that lies in none is in its parent's first, as the driver is in `inference`."""
    path = module.removeprefix("unfolded_amp.").replace(".", "/") + "/"
    inside = (each for each in ORDER if path.startswith(f"{each}/"))
    return next(inside, None) or next(x for x in ORDER if x.startswith(f"{path.split('/')[0]}/"))


@cache
def imports():
    """What each module imports, in its functions and for its annotations too."""
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
        for file in PACKAGE.rglob("[a-z]*.py")
    }
    return {
        module: {
            name if name in files else name.rpartition(".")[0] or name
            for node in ast.walk(ast.parse(file.read_bytes()))
            for name in imported(node)
        }
        for module, file in files.items()
    }


def require_order(graph):
    for module, names in graph.items():
        own = layer_of(module)
        for name in names:
            library = name.partition(".")[0]
            assert own in HOMES.get(library, [own]), f"{module} imports {name}"
            if library == "unfolded_amp":
                assert ORDER.index(layer_of(name)) <= ORDER.index(own), f"{module} imports {name}"
    TopologicalSorter(graph).prepare()


def test_imports_point_up_the_list_and_make_no_cycle():
    require_order(imports())


@pytest.mark.parametrize(
    ("module", "added", "error"),
    [
        ("unfolded_amp.core.frame", "unfolded_amp.numerics.signals", AssertionError),
        ("unfolded_amp.metrics.intervals", "matplotlib.figure", AssertionError),
        ("unfolded_amp.metrics.intervals", "unfolded_amp.metrics.tally", CycleError),
    ],
)
def test_a_wrong_import_is_found(module, added, error):
    with pytest.raises(error):
        require_order(imports() | {module: {added}})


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


@pytest.mark.parametrize("folder", ["store", "report", "experiments", "training", "cli"])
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
