"""The disk cache of compiled kernels never stops a run, and never serves other code."""

import importlib
import sys
from types import SimpleNamespace

import pytest
from llvmlite import binding

from unfolded_amp.kernels import compiler

SOURCE = """from unfolded_amp.kernels.compiler import compiled

@compiled
def twice(value):
    return value + value
"""


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Returns a small kernel as a new process would find it."""
    (tmp_path / "cached").mkdir()
    (tmp_path / "cached" / "__init__.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "_digest", compiler._digest.__wrapped__)

    def fresh():
        sys.modules.pop("cached", None)
        return importlib.import_module("cached").twice

    yield fresh
    del sys.modules["cached"]


def was_loaded(twice, value=2):
    assert twice(value) == 2 * value
    return bool(twice.stats.cache_hits)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_was_cut_short_is_mended(kernel, tmp_path, suffix):
    assert not was_loaded(kernel())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    for kept in (0, 0.02, 0.5, 0.999):
        path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
        assert not was_loaded(kernel())
        assert was_loaded(kernel())


def test_a_failed_write_stops_nothing_and_leaves_no_wrong_code(kernel, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    assert not was_loaded(kernel())
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    with monkeypatch.context() as patch:
        patch.setattr(compiler._CacheFiles, "_save_data", full)
        assert not was_loaded(kernel(), 0.25)
    assert not was_loaded(kernel(), 0.25)


def test_processors_of_two_widths_keep_their_own_code(kernel, monkeypatch):
    features = binding.get_host_cpu_features()
    monkeypatch.setattr(compiler, "binding", SimpleNamespace(get_host_cpu_features=features.copy))
    for seen in (False, True):
        for wide in (False, True):
            features["avx512f"] = wide
            assert was_loaded(kernel()) == seen
