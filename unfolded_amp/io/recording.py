"""A radio's time samples, as SigMF or as raw interleaved IQ, demodulated one frame at a time."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.contents import reading
from unfolded_amp.io.ofdm import Ofdm
from unfolded_amp.io.timing import require_match

SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf", ".sigmf-collection")
RAW = (".cfile", ".iq", ".cf32", ".cs16", ".cu8", ".cs8", ".fc32", ".sc16")
ARRAYS = (".mat", ".npy", ".npz", ".pt", ".pth", ".h5")
NEEDS_OFDM = (
    "is a recording of time samples: give ofdm.fft_size, ofdm.cyclic_prefix, ofdm.subcarriers and "
    "ofdm.start (in Python, ofdm={...}), and the pilots' file as variables.pilots"
)


class Recording:
    """The antennas of one file, or of the files of a SigMF collection."""

    def __init__(self, path: Path, ofdm: Ofdm) -> None:
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        self.ofdm = ofdm
        with reading(path):
            self.streams = _sigmf(path, ofdm) if path.suffix in SIGMF else [_raw(path, ofdm)]
            for each in self.streams:
                _require_readable(each, path)
            self.files = list(dict.fromkeys([path, *(each.data_file for each in self.streams)]))
            self.length = min(each.sample_count for each in self.streams)
            self.antennas = sum(each.num_channels for each in self.streams)
            self.captures = [first for first, _ in _captures(self.streams[0])]
            self.breaks = [first for each in self.streams for first in _breaks(each)]

    def read(self, first: int, count: int) -> np.ndarray:
        """[count, M], with zeros beyond the recording's ends."""
        samples = np.zeros((count, self.antennas), np.complex64)
        low, high = max(first, 0), min(first + count, self.length)
        if low < high:
            parts = [each.read_samples(low, high - low) for each in self.streams]
            samples[low - first : high - first] = np.column_stack(parts)
        if not (abs(samples.view(np.float32)) < 1e16).all():
            raise InputError(f"its samples near {low} are NaN or vast: is the datatype right?")
        return samples

    def starts(self, slots: int) -> range | list[int]:
        """Of the frames, each of which lies whole in one unbroken stretch."""
        ofdm, size = self.ofdm, int(self.ofdm.ends(slots)[-1])
        if ofdm.period and ofdm.period < size:
            raise InputError(f"ofdm.period={ofdm.period} is shorter than a frame of {size} samples")
        first, last = ofdm.start[0], max(self.length - size, ofdm.start[0])
        starts = (range(first, last + 1, ofdm.period) if ofdm.period else ofdm.start)[: ofdm.frames]
        for start in starts:
            if start + size > self.length:
                raise InputError(
                    f"{slots} slots from sample {start} end at {start + size}, but it has "
                    f"{self.length} samples of {self.antennas} antenna(s): it is truncated, or "
                    "ofdm or the pilots' axes are wrong"
                )
            if inside := [each for each in self.breaks if start < each < start + size]:
                raise InputError(
                    f"the frame at sample {start} spans a gap or a retuning at {inside[0]}: list "
                    "the whole frames in ofdm.start"
                )
        return starts

    def checked(self, pilots: np.ndarray, data_slots: int) -> list[str]:
        """Notes, once the first and the last frame bear `ofdm` out. Pilots are [N, P, G, K]."""
        ofdm, slots, notes = self.ofdm, pilots.shape[2] + data_slots, list[str]()
        starts = self.starts(slots)
        for frame in (0, -1)[: len(starts) * ofdm.check]:
            found = require_match(ofdm, self.read, starts[frame], pilots[frame])
            notes = notes or found
        is_open = len(starts) == 1 and not (ofdm.period or ofdm.frames)
        if is_open and self.length >= 2 * ofdm.ends(slots)[-1] + starts[0]:
            firsts = ", ".join(map(str, self.captures[:8])) + ", ..." * (len(self.captures) > 8)
            notes.append(
                f"one frame is read of {self.length} samples: give ofdm.period or a list as "
                "ofdm.start for more, or ofdm.frames=1"
                + f". Its captures begin at {firsts}"
                * (len(self.captures) > 1)
            )
        return notes

    def symbols(self, slots: int, dtype: np.dtype) -> np.ndarray:
        """[N, P, G, M], mapped from a temporary file, so that N costs no memory."""
        starts = self.starts(slots)
        with tempfile.TemporaryFile() as file:
            for start in starts:
                file.write(self.ofdm.demodulate(self.read, start, slots).astype(dtype, "C").data)
            file.flush()
            shape = len(starts), len(self.ofdm.subcarriers), slots, self.antennas
            return np.memmap(file, dtype, "r+", shape=shape)


def _sigmf(path: Path, ofdm: Ofdm) -> list[Any]:
    import sigmf  # with its schemas, it takes a moment

    if path.suffix == ".sigmf-data" and not path.with_suffix(".sigmf-meta").is_file():
        raise InputError(f"{path} has no .sigmf-meta beside it: rename it to read it as raw IQ")
    opened = sigmf.fromfile(path, skip_checksum=True)
    several = isinstance(opened, sigmf.SigMFCollection)
    streams = (
        [opened.get_SigMFFile(stream_index=i) for i in range(len(opened))] if several else [opened]
    )
    if any(each.data_file and each.get_global_field("core:sha512") for each in streams[:1]):
        sigmf.fromfile(path)  # reads all of it, so only where there is a checksum to compare
    stated = {
        "antennas": sum(each.num_channels for each in streams),
        "datatype": streams[0].get_global_field("core:datatype"),
    }
    for name, value in stated.items():
        if (given := getattr(ofdm, name)) not in (None, value):
            raise InputError(f"{path} says {value}, but ofdm.{name}={given}: leave that out")
    return streams


def _raw(path: Path, ofdm: Ofdm) -> Any:
    import sigmf

    if path.suffix in ARRAYS:
        raise InputError(
            f"{path}: ofdm is for SigMF and raw IQ. Leave it out, or save time samples [T, M] "
            "with x.astype('complex64').tofile('run.cfile')"
        )
    if ofdm.antennas is None:
        raise InputError(
            f"{path} is taken for raw IQ, which does not say what it holds: give ofdm.antennas, "
            "and ofdm.datatype unless it is cf32_le"
        )
    datatype = ofdm.datatype or "cf32_le"
    sample = sigmf.sigmffile.dtype_info(datatype)["sample_size"] * ofdm.antennas
    if (size := path.stat().st_size) % sample:
        raise InputError(
            f"{path} has {size} bytes, which are no whole samples of {ofdm.antennas} antenna(s) in "
            f"{datatype}: it is truncated, or ofdm.antennas or ofdm.datatype is wrong"
        )
    described = {"core:datatype": datatype, "core:num_channels": ofdm.antennas}
    return sigmf.SigMFFile(data_file=path, global_info=described, skip_checksum=True)


def _require_readable(stream: Any, path: Path) -> None:
    if stream.data_file is None:
        raise InputError(f"{path} has no samples: its .sigmf-data must lie beside it")
    if not stream.is_complex_data:
        raise InputError(f"{path} holds real samples: OFDM needs complex baseband ones")
    # The library skips only the first, and only in the file that core:dataset names.
    first, *later = [each.get("core:header_bytes", 0) for each in stream.get_captures()] or [0]
    if any(later) or first > stream.data_offset:
        raise InputError(f"{path} has headers among its samples, which are not read: strip them")


def _captures(stream: Any) -> list[tuple[int, dict[str, Any]]]:
    """Each with its first sample in the file."""
    offset = stream.get_global_field("core:offset", 0)
    return [(each["core:sample_start"] - offset, each) for each in stream.get_captures()]


def _breaks(stream: Any) -> Iterator[int]:
    """The samples at which the radio was retuned, or after which some are missing."""

    def state(first: int, capture: dict[str, Any]) -> tuple[Any, int]:
        return capture.get("core:frequency"), capture.get("core:global_index", first) - first

    for before, after in pairwise(_captures(stream)):
        if state(*before) != state(*after):
            yield after[0]
