"""Tells a file's container by its first bytes, and opens it."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from mmap import ACCESS_READ, mmap
from pathlib import Path

import h5py
import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io import matlab, octave
from unfolded_amp.io.contents import Budget, Contents, reading
from unfolded_amp.io.hdf5 import read_hdf5
from unfolded_amp.io.nodes import Node, require
from unfolded_amp.io.python import read_npy, read_npz, read_torch, require_sound_names

KINDS = "a .mat, .npz, .npy, .pt or .h5 file"
OLD_TORCH = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46"  # before torch 1.6
REFUSED = {
    b"Octave-1-": "is in Octave's binary format, which is not read: use save -v7, or plain save",
    b"\x1f\x8b": "is packed with gzip, as by Octave's save -zip: unpack it first",
    b"\x80": "is a pickle, which is never loaded: save the arrays with np.savez",
    b"version https://git-lfs": "is a pointer of Git LFS: fetch the file with git lfs pull",
}


@contextmanager
def open_file(path: Path, budget: Budget) -> Iterator[Contents]:
    if not path.is_file():
        raise InputError(
            f"{path} is a folder: name {KINDS}" if path.is_dir() else f"{path}: no such file"
        )
    with ExitStack() as stack:
        with reading(path):
            root, python = _root(path, stack, budget)
            contents = Contents(path, root, python, budget)
        yield contents


def _root(path: Path, stack: ExitStack, budget: Budget) -> tuple[Node, bool]:
    """The file's tree, and whether Python wrote it."""
    file = stack.enter_context(path.open("rb"))
    head = file.read(4096)
    require(len(head) >= 8, f"it has {len(head)} bytes")
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return read_npy(lambda: path.open("rb")), True
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        if not any(name.endswith("/data.pkl") for name in archive.namelist()):
            return read_npz(archive), True
        # Tensors are mapped, and cost nothing until they are read, unless they were packed later.
        records = archive.infolist()
        mapped = all(record.compress_type == zipfile.ZIP_STORED for record in records)
        whole = [each for each in records if not mapped or "/data/" not in each.filename]
        budget.spend(sum(record.file_size for record in whole), path)
        for record in (each for each in records if each.filename.endswith("/data.pkl")):
            require_sound_names(archive.read(record))
        return read_torch(path, zipped=True, mapped=mapped), True
    if head.startswith(OLD_TORCH):
        budget.spend(path.stat().st_size, path)
        require_sound_names(path.read_bytes(), count=5)  # its tensors follow that many pickles
        return read_torch(path, zipped=False, mapped=False), True
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or h5py.is_hdf5(path):
        return read_hdf5(stack.enter_context(h5py.File(path, "r", locking=False)))

    mapping = stack.enter_context(mmap(file.fileno(), 0, access=ACCESS_READ))
    if head[matlab.HEADER - 4 : matlab.HEADER] in (b"\0\1IM", b"\1\0MI"):
        return matlab.read_v5(mapping), False
    require(not head.startswith(b"MATLAB "), "its header is incomplete")
    for start, complaint in REFUSED.items():
        if head.startswith(start):
            raise InputError(f"{path} {complaint}")
    if matlab.v4_header(head):
        return matlab.read_v4(mapping), False
    if head.startswith(b"# Created by Octave") or octave.START.search(head):
        return octave.read_text(mapping), False
    if b"\0" not in head or head.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise InputError(f"{path} is CSV or other text, which has no axes or names: save {KINDS}")
    raise InputError(f"{path} is of no kind that is read, such as {KINDS}")
