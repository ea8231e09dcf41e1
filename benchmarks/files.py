"""How the cost of reading a capture grows with the file."""

import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import unfolded_amp as ua
from benchmarks.measure import EVALUATE, Row, fastest, frames

sys.path.append(str(EVALUATE.parent / "tests"))
from containers import PYTHON, WRITERS, StructArray

FRAMES = 2  # of the paper's size, with their channels


def files() -> Iterator[Row]:
    """Reading ten times the frames over reading two, and the peak memory over the result's"""
    for container, writer in WRITERS.items():
        if container.endswith("CRLF"):
            continue
        for form in ("arrays",) if container in PYTHON else ("arrays", "struct of cells"):
            with tempfile.TemporaryDirectory() as folder:
                paths = [Path(folder, f"{count}.bin") for count in (FRAMES, 10 * FRAMES)]
                for path in paths:
                    writer(path, _variables(int(path.stem), form))
                usual, large = fastest(*(partial(ua.read_capture, path) for path in paths))
                (small_peak, _), (peak, size) = map(_memory, paths)
            yield {
                "container": container,
                "form": form,
                "seconds": large,
                "time": large / usual,
                "memory": peak / small_peak,
                "copies": peak / size,
            }


def _variables(count: int, form: str) -> dict[str, object]:
    named = dict(zip("YSH", (each.numpy() for each in frames(count, 20)[:3]), strict=True))
    if form == "arrays":
        return {name: np.transpose(each, (2, 3, 1, 0)) for name, each in named.items()}
    return {
        "run": StructArray({k: list(each[n]) for k, each in named.items()} for n in range(count))
    }


def _memory(path: Path) -> tuple[int, int]:
    """The peak of what NumPy allocates, and the size of the result."""
    tracemalloc.start()
    size = sum(each.nbytes for each in ua.read_capture(path)[:3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, size
