"""Tables in MATLAB files: vectors of one length, at the top level or in a struct."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .binary import check_cells, choose_part, reading
from .extras import need
from .frames import cell_text, typed_table
from .table import Table, name_key
from .text import FilePath

MAX_LENGTH = 1_000_000

# The cities of Ahlfeldt's toolkit for the Berlin paper, by the ending of their variables.
_CITIES = {"2006": "06", "1986": "86rw"}
_STEMS = {"floor_price": "floor", "workers": "empwpl", "residents": "emprsd", "area": "area"}
_TOP = "variables"

_Vectors = dict[str, Any]


def read_matlab(path: FilePath, names: Collection[str], part: str | None) -> Table:
    with reading(path, "MATLAB file"):
        with Path(path).open("rb") as file:
            is_hdf5 = file.read(10) == b"MATLAB 7.3"
        parts = _version_7_3(path) if is_hdf5 else _version_5(path)
    parts = {
        name: vectors
        for name, vectors in (_cities(parts.pop(_TOP), names) | parts).items()
        if vectors
    }
    if not parts:
        raise InputError(
            f"{path} holds no vectors. Save each column as a variable, or a table T as "
            "S = table2struct(T, 'ToScalar', true)."
        )
    # That 1986 has no areas is no reason to prefer 2006.
    headers = {name: [*parts[name], *(_STEMS if name in _CITIES else ())] for name in parts}
    vectors = parts[part := choose_part(path, "table", headers, names, part)]
    source = f"{path}, table {part}" if len(parts) > 1 else str(path)
    keys = set(map(name_key, names))
    asked = {name: len(values) for name, values in vectors.items() if name_key(name) in keys}
    if len(set(asked.values())) > 1:
        lengths = ", ".join(f"{name} has {length:,}" for name, length in asked.items())
        raise InputError(f"{source}: the vectors must have one length, but {lengths}.")
    ((length, _),) = Counter(asked.values() or map(len, vectors.values())).most_common(1)
    vectors = {name: values for name, values in vectors.items() if len(values) == length}
    table = typed_table(source, list(vectors), list(vectors.values()))
    return replace(table, by_position=True, area_optional=part == "1986")


def _cities(vectors: _Vectors, names: Collection[str]) -> dict[str, _Vectors]:
    """The toolkit's cities under our names for their columns, or else the vectors as they are."""
    cities = {
        year: vectors | {n: vectors[s + end] for n, s in _STEMS.items() if s + end in vectors}
        for year, end in _CITIES.items()
        if f"empwpl{end}" in vectors
    }
    return cities if cities and not vectors.keys() & _STEMS.keys() & {*names} else {_TOP: vectors}


def _is_vector(shape: tuple[int, ...]) -> bool:
    return 1 < math.prod(shape) == max(shape, default=0) <= MAX_LENGTH


def _version_5(path: FilePath) -> dict[str, _Vectors]:
    from scipy.io import loadmat, whosmat

    with Path(path).open("rb") as file:
        listed = whosmat(file)
        # A city's matrix of times is in the same file, and is not loaded here.
        shapes = {n: shape for n, shape, kind in listed if _is_vector(shape) or kind == "struct"}
        check_cells(path, sum(map(math.prod, shapes.values())))
        loaded = loadmat(file, variable_names=list(shapes)) if shapes else {}
    parts = {_TOP: _vectors({name: loaded[name] for name in shapes})}
    for name in shapes:
        if fields := getattr(loaded[name], "dtype", np.dtype(float)).names:
            struct = loaded[name]
            parts[name] = _vectors(
                {f: struct[f].item() if struct.size == 1 else struct[f] for f in fields}
            )
    return parts


def _vectors(arrays: dict[str, Any]) -> _Vectors:
    vectors: _Vectors = {}
    for name, array in arrays.items():
        if isinstance(array, np.ndarray) and _is_vector(array.shape):
            if array.dtype.kind in "iufU":
                vectors[name] = array.ravel().astype(array.dtype.newbyteorder("="))
            elif array.dtype.kind == "O":
                vectors[name] = [_cell(np.asarray(cell)) for cell in array.ravel()]
    return vectors


def _cell(array: np.ndarray) -> Any:
    return array.item() if array.size == 1 else cell_text(array) if array.size else None


def _version_7_3(path: FilePath) -> dict[str, _Vectors]:
    h5py = need("h5py", path)

    def members(group: Any, kind: type) -> dict[str, Any]:
        """Links to other files are not followed."""
        own = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
        return {n: group[n] for n in own if n[0] != "#" and isinstance(group[n], kind)}

    with h5py.File(path, "r") as file:
        groups = {_TOP: file} | members(file, h5py.Group)
        found = {
            part: {n: data for n, data in members(group, h5py.Dataset).items() if _is_column(data)}
            for part, group in groups.items()
        }
        check_cells(path, sum(data.size for part in found.values() for data in part.values()))
        return {
            part: _vectors({name: _array(data) for name, data in datasets.items()})
            for part, datasets in found.items()
        }


def _is_column(data: Any) -> bool:
    # Objects, such as tables and strings, are stored as vectors of numbers that point elsewhere.
    if {"MATLAB_object_decode", "MATLAB_empty"} & set(data.attrs) or data.external:
        return False
    return _is_vector(data.shape) or (_is_text(data) and data.size <= 100 * MAX_LENGTH)


def _is_text(data: Any) -> bool:
    return data.attrs.get("MATLAB_class") in (b"char", "char")


def _array(data: Any) -> np.ndarray:
    if "MATLAB_empty" in data.attrs:
        return np.empty(0)
    array = data[()].T  # MATLAB stores columns first
    if _is_text(data):
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
    if array.dtype.kind == "O":
        for at, reference in np.ndenumerate(array):
            cell = data.file[reference]
            is_small = getattr(cell, "size", math.inf) < 1000 and cell.dtype.kind != "O"
            array[at] = _array(cell) if is_small else np.array("(nested data)")
    return array
