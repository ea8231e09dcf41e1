"""For each parser that we wrote: sound files to start from, and the call that reads one."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import unfolded_amp as ua
from unfolded_amp.cli.config_files import read_config
from unfolded_amp.cli.studies import as_study
from unfolded_amp.io.containers import open_file
from unfolded_amp.io.nodes import OpenFiles

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
import containers  # noqa: E402

LIMIT = 20 * 10**6  # bytes, as max_input_gb
DATA = ROOT / "tests" / "data"

Y, S = (np.arange(8 * n).reshape(4, n, 2) * (1 + 1j) + 1 for n in (3, 5))
FLAT = {"Y": Y[..., 0], "S": S[..., 0].real, "active": np.eye(5, 1), "note": "text"}
PARTS = {"Y_re": Y.real.astype("i2"), "Y_im": Y.imag.astype("f4"), "S": S, "H": np.zeros((0, 0))}
NESTED = {
    "run": {"Y": [[Y[..., 0], Y[..., 1]]] * 2, "note": "text"},
    "tones": containers.StructArray({"S": S[..., p], "active": np.eye(5, 1)} for p in range(2)),
}


class Target(NamedTuple):
    seeds: Callable[[Path], Iterator[bytes]]
    read: Callable[[Path], Any]


def octave_texts(scratch: Path) -> Iterator[bytes]:
    for variables in (FLAT, PARTS, NESTED):
        containers.octave_text(scratch, variables)
        yield scratch.read_bytes()
    yield (DATA / "octave" / "text.mat").read_bytes()


def read_all(path: Path) -> None:
    """As a capture, and then every variable, needed or not."""
    with suppress(ua.InputError):
        ua.read_capture(path, max_bytes=LIMIT)
    with OpenFiles(LIMIT) as files:
        contents = open_file(path, files)
        for name, variable in list(contents.variables.items())[:30]:
            with suppress(ua.InputError):
                contents.load(name, variable)


def configs(_: Path) -> Iterator[bytes]:
    texts = [path.read_text("utf-8")[:1500] for path in sorted((ROOT / "conf").rglob("*.yaml"))]
    texts += ["---\nscheme: [ep, 3]\ndefaults: [evaluate, {channel: uma}, _self_]\n"] * 10
    for text in texts:
        yield from (text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16"))


TARGETS = {
    "octave": Target(octave_texts, read_all),
    "config": Target(configs, lambda path: as_study(read_config(path)[0], "evaluate")),
    "results": Target(
        lambda _: map(Path.read_bytes, DATA.rglob("results.csv")),
        lambda path: str(ua.read_results(path)),
    ),
}
