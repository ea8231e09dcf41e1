"""Writes variables as each program would. A dict is a struct, and a list is a row of cells."""

import itertools

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch


class StructArray(list):
    """Dicts with the same keys."""


def by_field(value):
    return {name: [each[name] for each in value] for name in value[0]}


def as_matlab(array):
    """At least two axes, and no further last one of length 1."""
    array = np.asarray(array)
    shape = [*array.shape, 1, 1][: max(array.ndim, 2)]
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    return array.reshape(shape)


def for_scipy(value):
    if isinstance(value, StructArray):
        array = np.empty((1, len(value)), [(name, object) for name in value[0]])
        for index, each in enumerate(value):
            array[0, index] = tuple(map(for_scipy, each.values()))
        return array
    if isinstance(value, list):
        cells = np.empty((1, len(value)), object)
        for index, each in enumerate(value):
            cells[0, index] = for_scipy(each)
        return cells
    if isinstance(value, dict):
        return {name: for_scipy(each) for name, each in value.items()}
    return as_matlab(value) if isinstance(value, np.ndarray) else value


def mat(path, variables, **options):
    scipy.io.savemat(path, for_scipy(variables), appendmat=False, **options)


def reversed_parts(array):
    array = as_matlab(array).T
    complex_ = array.dtype.kind == "c"
    return np.rec.fromarrays([array.real, array.imag], names="real,imag") if complex_ else array


def v73(path, variables):
    counter = itertools.count()

    def references(values):
        made = [put(file.require_group("#refs#"), str(next(counter)), each).ref for each in values]
        return np.array(made, h5py.ref_dtype)[:, None]

    def put(group, name, value):
        if isinstance(value, StructArray):
            item, kind = group.create_group(name), "struct"
            for field, values in by_field(value).items():
                item[field] = references(values)
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, each in value.items():
                put(item, field, each)
        elif isinstance(value, list):
            item, kind = group.create_dataset(name, data=references(value)), "cell"
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=[[ord(c)] for c in value]), "char"
        elif np.size(value) == 0:
            item, kind = group.create_dataset(name, data=np.array(value.shape, "u8")), "double"
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item = group.create_dataset(name, data=reversed_parts(value), compression="gzip")
            kind = "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def octave_hdf5(path, variables):
    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, dict | list):
            members = group.create_group("value")
            if isinstance(value, StructArray):
                kind, inside = "struct", by_field(value)
            elif isinstance(value, dict):
                kind, inside = "scalar struct", value
            else:
                kind, inside = "cell", {f"_{index}": each for index, each in enumerate(value)}
                members["dims"] = [len(value), 1]
            for field, each in inside.items():
                put(members, field, each)
        elif isinstance(value, str):
            kind, group["value"] = "string", np.array([[ord(c)] for c in value], "i1")
        else:
            kind, group["value"] = "matrix", reversed_parts(value) if np.size(value) else [0, 0]
        group["type"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)


def octave_text(path, variables, newline="\n"):
    def lines(name, value):
        yield f"# name: {name}"
        if isinstance(value, dict | StructArray):
            single = isinstance(value, dict)
            fields = value if single else by_field(value)
            yield f"# type: {'scalar ' * single}struct\n# ndims: 2"
            yield f" 1 {1 if single else len(value)}\n# length: {len(fields)}"
            for field in fields.items():
                yield from lines(*field)
        elif isinstance(value, list):
            yield f"# type: cell\n# rows: 1\n# columns: {len(value)}"
            for each in value:
                yield from lines("<cell-element>", each)
        elif isinstance(value, str):
            yield f"# type: string\n# elements: 1\n# length: {len(value)}\n{value}"
        else:
            array, complex_ = as_matlab(value), np.iscomplexobj(value)
            text = (lambda z: f"({z.real!r},{z.imag!r})") if complex_ else lambda x: repr(float(x))
            yield f"# type: {'complex ' * complex_}matrix"
            if array.ndim == 2:
                yield "# rows: {}\n# columns: {}".format(*array.shape)
                yield from (" " + " ".join(map(text, row)) for row in array.tolist())
            else:
                yield f"# ndims: {array.ndim}\n {' '.join(map(str, array.shape))}"
                yield from (f" {text(each)}" for each in array.ravel("F").tolist())
        yield "\n"

    body = [line for variable in variables.items() for line in lines(*variable)]
    path.write_text("\n".join(["# Created by Octave", *body]), newline=newline)


def npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


def h5(path, variables):
    def put(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(path, "w") as file:
        put(file, variables)


def tensors(value):
    if isinstance(value, dict):
        return {name: tensors(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(tensors, value))
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


MATLAB = {
    "v5": mat,
    "v7": lambda path, variables: mat(path, variables, do_compression=True),
    "v7.3": v73,
    "octave text": octave_text,
    "octave text, CRLF": lambda path, variables: octave_text(path, variables, "\r\n"),
    "octave hdf5": octave_hdf5,
}
PYTHON = {
    "npz": npz,
    "h5": h5,
    "pt": lambda path, variables: torch.save(tensors(variables), path),
    "pt of arrays": lambda path, variables: torch.save(variables, path),
    "old pt": lambda path, variables: torch.save(
        tensors(variables), path, _use_new_zipfile_serialization=False
    ),
}
WRITERS = MATLAB | PYTHON
