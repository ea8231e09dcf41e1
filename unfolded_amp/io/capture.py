"""A user's frames from a file."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from math import isfinite
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError, InputWarning, unknown
from unfolded_amp.io.axes import fit, from_ours, letters, to_ours
from unfolded_amp.io.containers import open_file
from unfolded_amp.io.contents import Contents, Variable
from unfolded_amp.io.evidence import Evidence, sample
from unfolded_amp.io.nodes import MAX_BYTES, Fields, OpenFiles, Tree
from unfolded_amp.io.ofdm import Ofdm
from unfolded_amp.io.offset import require_no_offset, without_offset
from unfolded_amp.io.order import (
    allowed,
    capture_order,
    could_fit,
    gains_layout,
    recorded_order,
    require_axes,
    require_support,
    with_guard_slots,
    without_data,
)
from unfolded_amp.io.recording import Recording
from unfolded_amp.io.sionna import GRID_ORDER, from_grid
from unfolded_amp.io.variables import USUAL_NAMES, candidates, join_parts, listing, rivals

MAX_GUARD_SLOTS = 1024
MAX_RIVALS = 8  # for one role; more are not compared
TRUTH = {
    "channel": "a value for each user, antenna and subcarrier",
    "active": "a flag of 0 or 1 for each user, not a list of indices",
    "noise_variance": "one value, or one for each subcarrier",
}


class Capture(NamedTuple):
    """The frames of a file, in our axis order and with a batch axis.

    Model: a `Frame`'s.
    Assumes: nothing of the truth, `gains` or `data`, which are None where the file lacks them.
    Settings: none; `order` and `names` say how the file was read.
    Shapes: as below, for N frames.
    """

    received: Tensor  # [N, P, G, M]
    pilots: Tensor  # [N, P, G, K]
    channel: Tensor | None  # [N, P, K, M]
    active: Tensor | None  # [N, K]
    noise_variance: Tensor | None  # [N, P]
    order: str  # of the received signal's axes in the file
    names: dict[str, str]  # the variable that each field came from
    gains: Tensor | None = None  # [N, K, sites]
    subcarrier_indices: list[int] | None = None  # of a recording: its FFT bins, with DC at 0
    data: Tensor | None = None  # [N, P, T, M] the signal after the pilots
    bits: Tensor | None = None  # [N, K, bits] the true payloads


class Reading(NamedTuple):
    capture: Capture
    files: list[Path]
    python: bool  # whether Python wrote the first, so that its owner counts from 0
    notes: list[str]  # on what was left out


def read_capture(
    path: str | Path,
    variables: Mapping[str, str | None] | None = None,
    axes: str = "auto",
    max_bytes: float = MAX_BYTES,
    dtype: torch.dtype = torch.complex64,
    *,
    conjugate: bool | None = None,
    offset: float | None = None,
    guard_slots: int = 0,
    ofdm: Mapping[str, Any] | None = None,
    data_slots: int = 0,
) -> Capture:
    """Read a file of MATLAB, Octave, NumPy, torch or HDF5, or a recording of time samples.

    `variables` names those that do not have a usual name, as in {"received": "rx_data"}, or that
    are in another file, as in {"pilots": "S.npy"}; "none" ignores a part of the truth.
    `axes` gives the order, `conjugate` says whether Y = S* H, and `offset` is the value that
    stands for zero. Each that is left out is tested, and data that contradict it are refused.
    The signal is `guard_slots` longer than the pilots, for users that start late.
    `ofdm` demodulates SigMF or raw IQ: it has `fft_size`, `cyclic_prefix`, `subcarriers` and
    `start`, and perhaps `period`, `frames`, `antennas`, `datatype` and `check`.
    `data_slots` asks for the packets: the signal goes on for so many, or they are in `Y_data`.
    """
    path = Path(path).expanduser()
    reading = read(
        path,
        variables or {},
        axes,
        max_bytes,
        dtype,
        conjugate,
        offset,
        guard_slots,
        ofdm,
        data_slots,
    )
    for note in reading.notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return reading.capture


def read(
    path: Path,
    given: Mapping[str, str | None],
    axes: str,
    max_bytes: float,
    dtype: torch.dtype,
    conjugate: bool | None = None,
    offset: float | None = None,
    guard_slots: int = 0,
    ofdm: Mapping[str, Any] | None = None,
    data_slots: int = 0,
) -> Reading:
    for role, choice in given.items():
        if role not in USUAL_NAMES:
            raise unknown("variable", role, USUAL_NAMES)
        if isinstance(choice, np.ndarray | Tensor):
            raise InputError(f"'{role}' takes the name of a variable or a file: save the array")
    require_axes(axes)
    if conjugate not in (None, True, False):
        raise InputError(f"conjugate={conjugate!r}: it is true or false")
    if offset is not None and not (isinstance(offset, Real) and isfinite(offset)):
        raise InputError(f"offset={offset!r}: it is one real number, for both parts")
    if not (isinstance(guard_slots, Integral) and 0 <= guard_slots <= MAX_GUARD_SLOTS):
        raise InputError(f"guard_slots={guard_slots!r}: it counts slots, up to {MAX_GUARD_SLOTS}")
    if not (isinstance(data_slots, Integral) and data_slots >= 0) or (data_slots and guard_slots):
        raise InputError(f"data_slots={data_slots!r}: it counts slots, and takes no guard_slots")
    chosen = {role: str(choice) for role, choice in given.items() if choice not in (None, "")}
    if not data_slots and (role := next((x for x in ("data", "bits") if x in chosen), None)):
        raise InputError(f"variables.{role} is for packets: give data_slots, or decoder=NAME")
    with OpenFiles(max_bytes) as files:
        if ofdm is None:
            reader = _Reader(open_file(path, files), chosen, axes, guard_slots, data_slots)
        else:
            nothing = Contents(path, Tree(Fields(lambda: iter(())), python=True), files)
            reader = _RecordingReader(nothing, chosen, axes, guard_slots, data_slots)
            reader.recording = Recording(path, _settings(ofdm))
        try:
            return reader.read(dtype, conjugate, offset)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _settings(ofdm: Mapping[str, Any]) -> Ofdm:
    needed = [name for name, field in Ofdm.model_fields.items() if field.is_required()]
    try:
        if not isinstance(ofdm, Mapping) or (
            len(ofdm.keys() & needed) < len(needed) and ofdm.keys() <= Ofdm.model_fields.keys()
        ):
            raise InputError(f"give at least {', '.join(needed)}")
        return Ofdm(**ofdm)
    except InputError as error:
        raise InputError(f"ofdm: {error}") from None


class _Source(NamedTuple):
    name: str
    contents: Contents
    variable: Variable


class _Reader:
    def __init__(
        self, contents: Contents, given: dict[str, str], axes: str, guard: int, data_slots: int
    ) -> None:
        self.contents, self.given, self.axes, self.guard = contents, given, axes, guard
        self.data_slots = data_slots
        self.data: np.ndarray | None = None  # in the signal's axis order
        self.names: dict[str, str] = {}  # of what no variable holds
        self.is_grid = False  # whether the arrays are Sionna's
        self.variables = join_parts(contents.variables)
        self.sources: dict[str, _Source] = {}
        self.arrays: dict[str, np.ndarray] = {}

    def read(self, dtype: torch.dtype, conjugate: bool | None, offset: float | None) -> Reading:
        notes = self._take_frames(dtype, conjugate, offset)
        for role in TRUTH if could_fit(self.arrays, self.axes) else ():
            try:
                if self.given.get(role) != "none" and (sources := self._found(role)):
                    self._take(self._choose({role: sources}), dtype)
            except InputError as error:  # the estimate does not need the truth
                if role in self.given:
                    raise
                notes.append(f"the true '{role}' is left out: {error}")
        capture = self._capture(dtype, conjugate, offset)
        further = {"gains": self._with_gains} | (
            {"bits": self._with_bits} if self.data_slots else {}
        )
        for role, add in further.items():
            try:
                capture = add(capture)
            except InputError as error:
                if role in self.given:
                    raise
                notes.append(f"the {role} are left out: {error}")
        files = {
            each.path: None for each in (self.contents, *(s[1] for s in self.sources.values()))
        }
        return Reading(capture, list(files), self.contents.python, notes)

    def _take_frames(
        self, dtype: torch.dtype, conjugate: bool | None, offset: float | None
    ) -> list[str]:
        """The signal and the pilots. Returns notes for the user."""
        found = {role: self._found(role) for role in ("received", "pilots")}
        self._take(self._choose(found), dtype)
        received = self.arrays["received"] = without_offset(self.arrays["received"], offset)
        if apart := self.data_slots and self._one("data"):
            self.data = without_offset(apart[1], offset)
        is_grid = received.ndim == 5 and received.dtype.kind == "c" and self.axes == "auto"
        if is_grid and not allowed(self.arrays, self.axes):
            grids = {role: from_grid(array, role) for role, array in self.arrays.items()}
            if allowed(self._of_equal_length(grids, GRID_ORDER)[0], GRID_ORDER):
                self.arrays, self.axes, self.is_grid = grids, GRID_ORDER, True
                self.data = None if self.data is None else from_grid(self.data, "received")
        self.arrays, self.data = self._of_equal_length(self.arrays, self.axes)
        notes = [f"{name} is left out: it cannot be read" for name in self.contents.damaged]
        return [*notes, *self._other_pilots()]

    def _of_equal_length(
        self, arrays: dict[str, np.ndarray], axes: str
    ) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
        """A signal that is as long as its pilots, and any data."""
        if self.data is None and self.data_slots:
            arrays = without_data(arrays, axes, self.data_slots)
            return arrays, arrays.pop("data")
        return with_guard_slots(arrays, axes, self.guard), self.data

    def _one(self, role: str) -> tuple[str, np.ndarray] | None:
        if self.given.get(role) == "none" or not (sources := self._found(role)):
            return None
        if len(sources) > 1:
            raise rivals([source.name for source in sources], role, f"variables.{role}")
        name, contents, variable = self.sources[role] = sources[0]
        return name, contents.load(name, variable)

    def _with_bits(self, capture: Capture) -> Capture:
        if not (found := self._one("bits")):
            return capture
        (name, array), layout = found, letters("gains", capture.order)
        layout = layout if array.ndim == len(layout) else layout.replace("N", "")
        wanted = len(capture.pilots), capture.pilots.shape[-1]
        if (
            array.ndim != len(layout)
            or (bits := to_ours(array, "gains", layout)).shape[:2] != wanted
        ):
            raise InputError(f"{name} is {list(array.shape)}, but should be K x bits in each frame")
        if not np.isin(bits, (0, 1)).all():
            raise InputError(f"{name} must hold only 0 and 1")
        bits_of = torch.from_numpy(bits.real.astype(np.uint8))
        return capture._replace(bits=bits_of, names=capture.names | {"bits": name})

    def _with_gains(self, capture: Capture) -> Capture:
        if not (found := self._one("gains")):
            return capture
        name, array = found
        if np.iscomplex(array).any() or (array.real < 0).any():
            raise InputError(f"{name} must hold powers: real, and linear, not in dB")
        frames, *_, antennas = capture.received.shape
        users = capture.pilots.shape[-1]
        layout = gains_layout(name, array.shape, capture.order, frames, users, antennas)
        gains = torch.tensor(to_ours(array.real.astype(float), "gains", layout))
        names = capture.names | {"gains": name}
        return capture._replace(gains=gains.expand(frames, -1, -1), names=names)

    def _other_pilots(self) -> Iterator[str]:
        """A leftover S, as of an SVD, can fit as well as the pilots do."""
        taken = self.sources["pilots"].name
        others = {name: each for name, each in self.variables.items() if name != taken}
        for name in [] if "pilots" in self.given else candidates(others, "pilots", None)[:1]:
            if self._could_fit({"pilots": _Source(name, self.contents, others[name])}):
                if self._matches_better(name, others[name]):
                    raise InputError(
                        f"the signal matches {name} far better than {taken}: give "
                        f"variables.pilots={name}, or variables.pilots={taken}"
                    )
                yield f"the pilots are taken from {taken}, but variables.pilots={name} fits too"

    def _matches_better(self, name: str, pilots: Variable) -> bool:
        with suppress(InputError):  # one that cannot be read is no rival
            rival = self.arrays | {"pilots": self.contents.load(name, pilots)}
            own = [Evidence(self.arrays, order) for order in allowed(self.arrays, self.axes)]
            others = (Evidence(rival, order) for order in allowed(rival, self.axes))
            return any(all(map(other.outweighs, own)) for other in others)
        return False

    def _found(self, role: str) -> list[_Source]:
        contents, choice, option = self.contents, self.given.get(role), f"variables.{role}"
        names = candidates(self.variables, role, choice)
        if contents.bare and not choice:  # it is the signal, unless that is elsewhere
            own = "pilots" if "received" in self.given else "received"
            names = list(self.variables) * (role == own)
        if names:
            return [_Source(name, contents, self.variables[name]) for name in names]
        if choice:
            return self._elsewhere(role, choice)
        if role not in ("received", "pilots"):
            return []
        if contents.bare and self.variables:
            raise InputError(
                "it is one bare array: give the signal's file as the input and the pilots' as "
                "variables.pilots=FILE, or save both by np.savez(path, Y=Y, S=S)"
            )
        advice = f": name it with {option}=NAME" if self.variables else ""
        raise InputError(f"found no '{role}' among {listing(contents)}{advice}")

    def _elsewhere(self, role: str, choice: str) -> list[_Source]:
        """In FILE or at FILE:NAME, beside the input or from the working folder."""
        file, _, inside = choice.rpartition(":")
        folders = (self.contents.path.parent, Path())
        for (name, given), folder in product(((choice, None), (file, inside)), folders):
            if os.path.isfile(path := folder / os.path.expanduser(name)):  # noqa: PTH111, PTH113
                other = open_file(path, self.contents.files)
                variables = join_parts(other.variables)
                if not (found := candidates(variables, role, given) or [*variables] * (not given)):
                    raise InputError(f"found no '{given or role}' in {path} among {listing(other)}")
                return [
                    _Source(name if other.bare else f"{name}:{each}", other, variables[each])
                    for each in found
                ]
        raise InputError(
            f"variables.{role}={choice} is no file, and none of {listing(self.contents)}"
        )

    def _choose(self, found: dict[str, list[_Source]]) -> dict[str, _Source]:
        """Of variables with an equal claim, the only ones whose shapes fit."""
        few = (sources[:MAX_RIVALS] for sources in found.values())
        choices = [dict(zip(found, each, strict=True)) for each in product(*few)]
        if len(choices) > 1:
            choices = list(filter(self._could_fit, choices)) or choices
        for role, sources in found.items():
            if len(sources) > MAX_RIVALS or len({choice[role].name for choice in choices}) > 1:
                raise rivals([source.name for source in sources], role, f"variables.{role}")
        return choices[0]

    def _could_fit(self, choice: Mapping[str, _Source]) -> bool:
        with suppress(ValueError):  # a shape that no array can have
            outlines = {role: source.variable.outline() for role, source in choice.items()}
            return could_fit(self.arrays | outlines, self.axes)
        return False

    def _take(self, choice: Mapping[str, _Source], dtype: torch.dtype) -> None:
        for role, (name, contents, variable) in choice.items():
            array = contents.load(name, variable)
            array = from_grid(array, role) if self.is_grid else array
            if role == "active":
                once = _flags(array, name, variable.cell_axes, contents.python)
                array = once if allowed(self.arrays | {role: once}, self.axes) else array
            elif role != "noise_variance":
                _require_range(array, name, dtype)
            if role in TRUTH and not could_fit(self.arrays | {role: array}, self.axes):
                raise InputError(
                    f"{name} is {list(array.shape)}, which does not fit the rest: it should hold "
                    f"{TRUTH[role]}"
                )
            self.sources[role], self.arrays[role] = choice[role], array

    def _capture(self, dtype: torch.dtype, conjugate: bool | None, offset: float | None) -> Capture:
        names = self.names | {role: source.name for role, source in self.sources.items()}
        try:
            order = capture_order(self.arrays, self.axes)
            if offset is None:
                heard = sample(self.arrays, order)["received"].flatten(0, -2)
                require_no_offset(heard.numpy(), "the signal", "offset")
            require_support(self.arrays, order, self.axes, conjugate)
        except InputError as error:
            raise InputError(f"with {', '.join(names.values())}: {error}") from None
        layouts = fit(self.arrays, order) or {}
        data = None if self.data is None else self._data(self.data, layouts["received"], dtype)
        tensors = {
            role: self._tensor(to_ours(self.arrays.pop(role), role, layout), role, dtype)
            for role, layout in layouts.items()
        }
        received, channel = tensors["received"], tensors.get("channel")
        pilots = tensors["pilots"].conj_physical() if conjugate else tensors["pilots"]
        pilots = pilots.expand(*received.shape[:-1], -1)
        active, noise = tensors.get("active"), tensors.get("noise_variance")
        if channel is not None and active is None:
            active = (channel != 0).any(-1).any(-2)
        if channel is not None and active is not None:  # some files hold the silent users' too
            channel.mul_(active[:, None, :, None])
        noise = None if noise is None else noise.expand(received.shape[:2])
        return Capture(received, pilots, channel, active, noise, order, names, data=data)

    def _data(self, array: np.ndarray, layout: str, dtype: torch.dtype) -> Tensor:
        wanted = list(self.arrays["received"].shape)
        wanted[layout.index("G")] = self.data_slots
        if list(array.shape) != wanted:
            raise InputError(
                f"the data are {list(array.shape)}, but {self.data_slots} slots after that signal "
                f"would be {wanted}"
            )
        return self._tensor(to_ours(array, "received", layout), "received", dtype)

    def _tensor(self, array: np.ndarray, role: str, dtype: torch.dtype) -> Tensor:
        if role == "noise_variance":
            array, dtype = array.real, dtype.to_real()
        with np.errstate(all="ignore"):
            return torch.from_numpy(array.astype(bool if role == "active" else _kind(dtype), "C"))


class _RecordingReader(_Reader):
    """The signal is demodulated, in the axis order of its pilots. All else is in other files."""

    recording: Recording

    def read(self, dtype: torch.dtype, conjugate: bool | None, offset: float | None) -> Reading:
        if offset or self.given.keys() & {"received", "data"}:
            raise InputError("a recording takes no offset, variables.received or variables.data")
        if "pilots" not in self.given:
            raise InputError("a recording holds no pilots: give their file as variables.pilots")
        capture, files, _, notes = super().read(dtype, conjugate, offset=0)
        capture = capture._replace(subcarrier_indices=self.recording.ofdm.indices())
        files = list(dict.fromkeys([*self.recording.files, *files]))
        return Reading(capture, files, self.sources["pilots"].contents.python, notes)

    def _take_frames(
        self, dtype: torch.dtype, conjugate: bool | None, offset: float | None
    ) -> list[str]:
        recording, ofdm = self.recording, self.recording.ofdm
        if len(sources := self._found("pilots")) > 1:
            raise rivals([source.name for source in sources], "pilots", "variables.pilots")
        self._take({"pilots": sources[0]}, dtype)
        self.names["received"] = self.contents.path.name
        shape, python = self.arrays["pilots"].shape, sources[0].contents.python
        self.axes, slots = recorded_order(shape, self.axes, python, len(ofdm.subcarriers))
        symbols = recording.symbols(slots + self.guard + self.data_slots, _kind(dtype))
        arrays = {"received": from_ours(symbols, "received", self.axes)} | self.arrays
        self.arrays, self.data = self._of_equal_length(arrays, self.axes)
        if not (layouts := fit(self.arrays, self.axes)):
            raise InputError(f"the pilots are {list(shape)}, but {len(symbols)} frame(s) are read")
        pilots = to_ours(self.arrays["pilots"], "pilots", layouts["pilots"])
        return recording.checked(pilots.conj() if conjugate else pilots, self.data_slots)

    def _tensor(self, array: np.ndarray, role: str, dtype: torch.dtype) -> Tensor:
        mapped = role == "received"  # a copy would bring all the frames into memory
        return torch.from_numpy(array) if mapped else super()._tensor(array, role, dtype)


def _flags(array: np.ndarray, name: str, cell_axes: int, python: bool) -> np.ndarray:
    """Without the copies that a struct array over subcarriers holds."""
    if not ((array == 0) | (array == 1)).all():
        raise InputError(f"{name} must hold 0 or 1 for each user")
    for axis in range(cell_axes) if python else range(-cell_axes, 0):
        first = array.take([0], axis)
        array = first if (array == first).all() else array
    return array


def _require_range(array: np.ndarray, name: str, dtype: torch.dtype) -> None:
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    peak = max(abs(float(end)) for part in parts for end in (part.min(), part.max()))
    if dtype == torch.complex64 and peak > 0 and not 1e-16 < peak < 1e16:
        raise InputError(f"{name} peaks at {peak:.0e}: rescale it, or set precision=double")


def _kind(dtype: torch.dtype) -> np.dtype:
    return torch.empty(0, dtype=dtype).numpy().dtype
