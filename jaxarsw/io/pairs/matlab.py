"""Block pairs in a MATLAB file: a matrix, which may be in a struct, or else a table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError, notice
from ..tables.matlab import ID_NAMES, containers, remedy, unusable
from ..tables.matlab_variables import NUMBERS, TABLES, Variable, Variables
from ..tables.table import name_key
from .matrix import Matrix
from .matrix_files import choose, from_array, require_room_to_load, sparse_error, with_ids
from .options import TimeOptions

_MATRICES = (NUMBERS, "duration", "sparse", "complex")


def find_matrix(
    path: Path, top: Variables, names: Sequence[str], size: int, options: TimeOptions
) -> Matrix | None:
    """None if the pairs are in a table. `names` are the usual ones for the matrix."""
    found, wanted = top, options.matrix
    if not (_squares(top, size) if wanted is None else wanted in _squares(top, 0)):
        found = _with_members(top)
        if not (_squares(found, 0) if wanted is None else wanted in _squares(found, 0)):
            if _has_table(found, names, options):
                return None
            for name, each in top.items():
                if each.kind in (*TABLES, "duration") and each.value is None:
                    raise InputError(f"{path}: {name} cannot be read. {remedy(name, each)}")
    name = choose(str(path), _shapes(found), names, size, options)
    matrix = _matrix(path, name, found[name])
    if not set(options.id_names) <= set(found):
        found = _with_members(top)
    ids = _ids_for(path, name, matrix, found) if options.ids is None else None
    if ids:
        options, found = replace(options, ids=ids[0]), {ids[0]: ids[1]}

    def load(name: str) -> np.ndarray:
        values = found[name].array
        if values is None:
            raise unusable(path, name, found[name])
        return values

    return with_ids(matrix, _shapes(found), load, options) if options.ids else matrix


def _with_members(top: Variables) -> dict[str, Variable]:
    inner = containers(top).items()
    return {**top, **{f"{name}.{n}": v for name, each in inner for n, v in each.members.items()}}


def _shapes(variables: Variables) -> dict[str, tuple[int, ...]]:
    """Text and cells are given as lists, so that they are never taken for the matrix."""
    return {
        name: each.shape if each.kind in _MATRICES else (math.prod(each.listed or ()),)
        for name, each in variables.items()
    }


def _squares(variables: Variables, size: int) -> list[str]:
    """Of any size, if that is 0."""
    shapes = _shapes(variables).items()
    return [n for n, s in shapes if len(s) == 2 and 1 < s[0] == s[1] and size in (0, s[0])]


def _has_table(variables: Variables, names: Sequence[str], options: TimeOptions) -> bool:
    keys = {name_key(name) for name in (*names, options.matrix or "")}
    return any(
        (each.kind in TABLES and each.members)
        or (name_key(name.rpartition(".")[2]) in keys and each.is_vector)
        for name, each in variables.items()
    )


def _matrix(path: Path, name: str, variable: Variable) -> Matrix:
    source = str(path)
    if variable.kind == "sparse":
        raise sparse_error(source)
    if variable.stored is not None:
        # MATLAB writes column after column, so HDF5 sees its axes reversed.
        return from_array(variable.stored, source, by_column=True)
    require_room_to_load(source, name, variable.shape)
    if variable.array is None:
        raise InputError(f"{path}: {name} ({variable.kind}) must be a matrix of real numbers.")
    matrix = from_array(variable.array, source)
    return replace(matrix, unit="minutes") if variable.kind == "duration" else matrix


def _ids_for(
    path: Path, name: str, matrix: Matrix, found: Variables
) -> tuple[str, Variable] | None:
    """Those beside the matrix or at the top level, or else those of the only table that fits."""
    for prefix in (name[: name.rfind(".") + 1], ""):
        for other, each in found.items():
            field = other.removeprefix(prefix)
            if other.startswith(prefix) and "." not in field and name_key(field) in ID_NAMES:
                return other, each
    fitting = [
        (f"{table}.{column}", values)
        for table, each in found.items()
        if each.kind in TABLES
        for column, values in each.members.items()
        if name_key(column) in ID_NAMES and values.shape == matrix.shape[:1]
    ]
    if len(fitting) != 1:
        return None
    notice(f"{path}: the rows and columns of {name} are taken in the order of {fitting[0][0]}.")
    return fitting[0]
