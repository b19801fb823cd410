"""Tables in MATLAB files: a table, or vectors of one length at the top level or in a struct."""

import contextlib
import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from ....errors import InputError, first_few, notice
from ..formats import check_cells, choose_part, need, reading
from ..frames import typed_table
from ..table import Table, name_key
from ..text import FilePath
from . import version_5, version_7_3
from .objects import remedy, unusable
from .variable import ID_NAMES, TABLES, Variable, Variables, containers

MAX_LENGTH = 1_000_000

# The cities of Ahlfeldt's toolkit for the Berlin paper, by the ending of their variables.
_CITIES = {"2006": "06", "1986": "86rw"}
_STEMS = {"floor_price": "floor", "workers": "empwpl", "residents": "emprsd", "area": "area"}
_TOP = "variables"


@contextlib.contextmanager
def open_variables(path: FilePath) -> Iterator[Variables]:
    """Each is loaded when it is first used, so that a large matrix need not be."""
    with reading(path, "MATLAB file"):
        with Path(path).open("rb") as file:
            header = file.read(128)
        # Some programs write 5.0 in the text whatever the version, which follows it.
        if not (header.startswith(b"MATLAB 7.3") or header.endswith(b"\0\2IM")):
            yield version_5.list_variables(path)
            return
        with need("h5py", path).File(path, "r") as file:
            yield version_7_3.list_variables(file)


def read_matlab(path: FilePath, names: Collection[str], part: str | None) -> Table:
    with open_variables(path) as variables:
        return matlab_table(path, variables, names, part)


def matlab_table(path: FilePath, top: Variables, names: Collection[str], part: str | None) -> Table:
    inner, keys = containers(top), set(map(name_key, names))
    tables = {name for name, each in inner.items() if each.kind in TABLES}
    parts = _cities(top, names) | {name: each.members for name, each in inner.items()}
    columns = {
        name: {n: each for n, each in variables.items() if name in tables or _is_column(each)}
        for name, variables in parts.items()
    }
    if not (columns := {name: found for name, found in columns.items() if found}):
        unread = [(name, each) for name, each in top.items() if each.kind in TABLES]
        fix = remedy(*unread[0]) if unread else "Save a table, or each column as a variable."
        raise InputError(f"{path} holds no table that can be read, and no vectors. {fix}")
    # That 1986 has no areas is no reason to prefer 2006.
    headers = {name: [*columns[name], *(_STEMS if name in _CITIES else ())] for name in columns}
    vectors = columns[part := choose_part(path, "table", headers, names, part)]
    source = f"{path}, table {part}" if len(columns) > 1 else str(path)
    check_cells(path, sum(math.prod(each.shape) for each in vectors.values()))
    vectors = {name: each for name, each in vectors.items() if hasattr(each.value, "shape")}
    _refuse_lost(path, {n: each for n, each in parts[part].items() if n not in vectors}, keys)
    vectors = _of_one_length(source, vectors, keys)
    if "id" in keys and not {*map(name_key, vectors)} & {"id", *(keys & {"ids"})}:
        vectors = _other_ids(path, vectors, top) | vectors
    skipped = [
        f"{name} ({each.kind})"
        for name, each in {**top, **parts[part]}.items()
        if (each.is_object or each.kind == "struct") and name not in vectors and not each.members
    ]
    if skipped:
        notice(f"{path}: these variables are not columns, and are skipped: {first_few(skipped)}.")
    values = [each.value.ravel() for each in vectors.values()]
    table = typed_table(
        source, list(vectors), [v.tolist() if v.dtype == "O" else v for v in values]
    )
    return replace(table, by_position=True, area_optional=part == "1986")


def _is_column(variable: Variable) -> bool:
    return variable.is_vector and max(variable.shape) <= MAX_LENGTH


def _cities(variables: Variables, names: Collection[str]) -> dict[str, Variables]:
    """The toolkit's cities under our names for their columns, or else the variables as they are."""
    vectors = {name for name, each in variables.items() if _is_column(each)}
    cities: dict[str, Variables] = {
        year: {
            **variables,
            **{n: variables[s + end] for n, s in _STEMS.items() if s + end in vectors},
        }
        for year, end in _CITIES.items()
        if f"empwpl{end}" in vectors
    }
    return cities if cities and not vectors & _STEMS.keys() & {*names} else {_TOP: variables}


def _refuse_lost(path: FilePath, others: Variables, keys: set[str]) -> None:
    """A workspace may have a scalar or a matrix called x, but ids are never dropped."""
    for name, each in others.items():
        is_id = "id" in keys and name_key(name) in ID_NAMES
        is_text = each.kind in ("cell", "char") and each.is_vector
        is_unread = (each.is_object or is_text) and each.value is None
        if is_id and (is_unread or each.members or math.prod(each.shape) > 1):
            raise unusable(path, name, each)
        if name_key(name) in keys and is_unread and each.kind != "function_handle":
            raise unusable(path, name, each)


def _of_one_length(source: str, vectors: Variables, keys: set[str]) -> dict[str, Variable]:
    lengths = {name: each.value.size for name, each in vectors.items()}
    asked = {name: length for name, length in lengths.items() if name_key(name) in keys}
    if len(set(asked.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in asked.items())
        raise InputError(f"{source}: the vectors must have one length, but {listed}.")
    usual = [length for length, _ in Counter((asked or lengths).values()).most_common(1)]
    return {name: each for name, each in vectors.items() if lengths[name] in usual}


def _other_ids(path: FilePath, vectors: Variables, top: Variables) -> dict[str, Variable]:
    """A matrix in the same file would be aligned by these, so the table must be too."""
    lengths = {each.value.size for each in vectors.values()}
    for name, each in (*vectors.items(), *top.items()):
        if name_key(name) in ID_NAMES:
            if each.is_object and each.value is None:
                raise unusable(path, name, each)
            if each.is_vector and max(each.shape) in lengths:
                if each.value is None:
                    raise unusable(path, name, each)
                notice(f"{path}: the variable {name} is taken as the table's ids.")
                return {"id": each}
    return {}
