"""For each parser: sound files to start from, and the call that reads one."""

import struct
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from io import BytesIO
from itertools import chain
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import unfolded_amp as ua
from fuzz.mutations import mutate
from unfolded_amp.cli.config_files import as_study, read_config
from unfolded_amp.io.containers import open_file
from unfolded_amp.io.contents import Budget

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
import containers  # noqa: E402

LIMIT = 20 * 10**6  # bytes, as max_input_gb
OCTAVE = ROOT / "tests" / "data" / "octave"

Y, S = (np.arange(8 * n).reshape(4, n, 2) * (1 + 1j) + 1 for n in (3, 5))
FLAT = {"Y": Y[..., 0], "S": S[..., 0].real, "active": np.eye(5, 1), "note": "text"}
PARTS = {"Y_re": Y.real.astype("i2"), "Y_im": Y.imag.astype("f4"), "S": S, "H": np.zeros((0, 0))}
NESTED = {
    "run": {"Y": [[Y[..., 0], Y[..., 1]]] * 2, "note": "text"},
    "tones": containers.StructArray({"S": S[..., p], "active": np.eye(5, 1)} for p in range(2)),
}
SPARSE = {"Y": Y[..., 0], "S": scipy.sparse.csc_array(S[..., 0])}


class Target(NamedTuple):
    seeds: Callable[[Path], Iterator[bytes]]
    read: Callable[[Path], Any]
    damage: Callable[[bytes, Random], bytes] = mutate


def written(writers: list[Any], contents: list[Any], *files: Path) -> Any:
    def seeds(scratch: Path) -> Iterator[bytes]:
        for writer in writers:
            for variables in contents:
                containers.WRITERS.get(writer, writer)(scratch, variables)
                yield scratch.read_bytes()
        yield from map(Path.read_bytes, files)

    return seeds


def read_all(path: Path) -> None:
    """As a capture, and then every variable, needed or not."""
    with suppress(ua.InputError):
        ua.read_capture(path, max_bytes=LIMIT)
    with open_file(path, Budget(LIMIT)) as contents:
        for name, variable in list(contents.variables.items())[:30]:
            with suppress(ua.InputError):
                contents.load(name, variable)


def under_zlib(data: bytes, random: Random) -> bytes:
    """Damage one variable of a v7 file and pack it again, or its checksum would give it away."""
    variables, offset = [], 128
    while data[offset : offset + 4] == b"\x0f\0\0\0":
        (size,) = struct.unpack_from("<I", data, offset + 4)
        variables.append(zlib.decompress(data[offset + 8 : (offset := offset + 8 + size)]))
    if not variables or random.random() < 0.2:
        return mutate(data, random)
    index = random.randrange(len(variables))
    variables[index] = mutate(variables[index], random)
    packed = map(zlib.compress, variables)
    return data[:128] + b"".join(struct.pack("<II", 15, len(each)) + each for each in packed)


def under_zip(data: bytes, random: Random) -> bytes:
    if not data.startswith(b"PK") or random.random() < 0.2:
        return mutate(data, random)
    with zipfile.ZipFile(BytesIO(data)) as old, zipfile.ZipFile(result := BytesIO(), "w") as new:
        names = old.namelist()
        chosen = random.choice([names[0], random.choice(names)])
        for name in names:
            new.writestr(name, mutate(old.read(name), random) if name == chosen else old.read(name))
    return result.getvalue()


def npy(path: Path, variables: dict[str, Any]) -> None:
    record = np.zeros(
        (), [(name, np.asarray(v).dtype, np.shape(v)) for name, v in variables.items()]
    )
    with path.open("wb") as file:
        np.save(file, record)


def v4(path: Path, variables: dict[str, Any]) -> None:
    containers.mat(path, variables, format="4")


def configs(_: Path) -> Iterator[bytes]:
    texts = [path.read_text("utf-8")[:1500] for path in sorted((ROOT / "conf").rglob("*.yaml"))]
    texts += ["---\nscheme: [ep, 3]\ndefaults: [evaluate, {channel: uma}, _self_]\n"] * 10
    for text in texts:
        yield from (text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16"))


TARGETS = {
    "v4": Target(written([v4], [FLAT, SPARSE], OCTAVE / "v4.mat"), read_all),
    "v7": Target(
        written(["v5", "v7"], [FLAT, PARTS, NESTED, SPARSE], OCTAVE / "v7.mat"),
        read_all,
        under_zlib,
    ),
    "octave": Target(
        written(["octave text"], [FLAT, PARTS, NESTED], OCTAVE / "text.mat"), read_all
    ),
    "hdf5": Target(
        lambda scratch: chain(
            written(["v7.3", "octave hdf5"], [FLAT, PARTS, NESTED], OCTAVE / "hdf5.mat")(scratch),
            written(["h5"], [FLAT, {"run": PARTS}])(scratch),
        ),
        read_all,
    ),
    "numpy": Target(written(["npz", npy], [FLAT, PARTS]), read_all, under_zip),
    "torch": Target(written(["pt", "pt of arrays", "old pt"], [FLAT, NESTED]), read_all, under_zip),
    "config": Target(configs, lambda path: as_study(read_config(path)[0], "evaluate")),
    "results": Target(
        written([], [], *(ROOT / "tests" / "data").rglob("results.csv")),
        lambda path: str(ua.read_results(path)),
    ),
}
