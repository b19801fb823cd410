"""Tables in MATLAB files: a table, or vectors of one length at the top level or in a struct."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from ...errors import InputError, first_few, notice
from .formats import check_cells, choose_part
from .frames import typed_table
from .matlab_variables import DECODED, TABLES, Variable, Variables, open_variables
from .table import Table, name_key
from .text import FilePath

ID_NAMES = ("id", "ids")
MAX_LENGTH = 1_000_000

# The cities of Ahlfeldt's toolkit for the Berlin paper, by the ending of their variables.
_CITIES = {"2006": "06", "1986": "86rw"}
_STEMS = {"floor_price": "floor", "workers": "empwpl", "residents": "emprsd", "area": "area"}
_TOP = "variables"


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
    columns = {name: found for name, found in columns.items() if found}
    if not columns:
        unread = [(name, each) for name, each in top.items() if each.kind in TABLES]
        fix = remedy(*unread[0]) if unread else "Save a table, or each column as a variable."
        raise InputError(f"{path} holds no table that can be read, and no vectors. {fix}")
    # That 1986 has no areas is no reason to prefer 2006.
    headers = {name: [*columns[name], *(_STEMS if name in _CITIES else ())] for name in columns}
    part = choose_part(path, "table", headers, names, part)
    source = f"{path}, table {part}" if len(columns) > 1 else str(path)
    check_cells(path, sum(math.prod(each.shape) for each in columns[part].values()))
    vectors = {name: each.array for name, each in columns[part].items() if each.array is not None}
    _refuse_lost(path, {n: each for n, each in parts[part].items() if n not in vectors}, keys)
    vectors = _of_one_length(source, vectors, keys)
    if "id" in keys and not {*map(name_key, vectors)} & {"id", *(keys & {"ids"})}:
        vectors = _other_ids(path, {name: columns[part][name] for name in vectors}, top) | vectors
    skipped = [
        f"{name} ({each.kind})"
        for name, each in {**top, **parts[part]}.items()
        if (each.is_object or each.kind == "struct") and name not in vectors and not each.members
    ]
    if skipped:
        notice(f"{path}: these variables are not columns, and are skipped: {first_few(skipped)}.")
    values = [v.ravel().tolist() if v.dtype == "O" else v.ravel() for v in vectors.values()]
    table = typed_table(source, list(vectors), values)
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
        if name_key(name) in keys and is_unread and not each.kind.startswith("function"):
            raise unusable(path, name, each)


def _of_one_length(
    source: str, vectors: dict[str, np.ndarray], keys: set[str]
) -> dict[str, np.ndarray]:
    lengths = {name: each.size for name, each in vectors.items()}
    asked = {name: length for name, length in lengths.items() if name_key(name) in keys}
    if len(set(asked.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in asked.items())
        raise InputError(f"{source}: the vectors must have one length, but {listed}.")
    usual = [length for length, _ in Counter((asked or lengths).values()).most_common(1)]
    return {name: each for name, each in vectors.items() if lengths[name] in usual}


def _other_ids(path: FilePath, vectors: Variables, top: Variables) -> dict[str, np.ndarray]:
    """A matrix in the same file would be aligned by these, so the table must be too."""
    lengths = {math.prod(each.shape) for each in vectors.values()}
    for name, each in (*vectors.items(), *top.items()):
        if name_key(name) in ID_NAMES:
            if each.is_object and each.value is None:
                raise unusable(path, name, each)
            if each.is_vector and max(each.shape) in lengths:
                if each.array is None:
                    raise unusable(path, name, each)
                notice(f"{path}: the variable {name} is taken as the table's ids.")
                return {"id": each.array}
    return {}


def containers(variables: Variables) -> dict[str, Variable]:
    """The structs and tables, and those directly in a struct, under names such as city.blocks."""
    found = {name: each for name, each in variables.items() if each.members}
    inner = (
        (f"{name}.{field}", member)
        for name, each in found.items()
        for field, member in each.members.items()
    )
    return found | {name: member for name, member in inner if member.members}


def remedy(name: str, variable: Variable) -> str:
    """How to save a variable so that it can be read."""
    fix = f"Save it as a vector of numbers, or of text as cellstr({name}) makes."
    if variable.kind in TABLES:
        fix = f"Save it as table2struct({name}, 'ToScalar', true), with cellstr for its text."
    if variable.kind in (*DECODED, "cell", "object") and not find_spec("matio"):
        fix += " Or install mat-io, which reads MATLAB's strings and tables: pip install mat-io"
    return fix


def unusable(path: FilePath, name: str, variable: Variable) -> InputError:
    return InputError(
        f"{path}: {name} ({variable.kind}) cannot be read as one value for each row. "
        f"{remedy(name, variable)}"
    )
