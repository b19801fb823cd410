"""The tables that a study names beside its cities: columns by block, wages and weights."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, first_few, notice
from ..blocks.files import BlockFiles
from ..tables.ids import loose_key, read_unique_ids
from ..tables.numbers import MISSING, read_numbers
from ..tables.read import read_table, source_name
from ..tables.table import Table, name_key

_TRUTHS = {"true": 1.0, "false": 0.0, "": np.nan, "na": np.nan}


def find_columns(
    sources: Sequence[BlockFiles],
    ids: Sequence[str],
    numbers: Collection[str] = (),
    categories: Collection[str] = (),
) -> dict[str, pd.Series]:
    """Each column from the first table that has it, by id and with NaN for an empty cell."""
    found: dict[str, pd.Series] = {}
    names = [*numbers, *categories]
    for files, at in _places(sources):
        wanted = [name for name in names if name not in found]
        if not wanted:
            break
        table = files.table(at, ("id", *wanted))
        places = {name: table.find(name) for name in wanted}
        columns = {name: column for name, column in places.items() if column is not None}
        if not columns:
            continue
        others = _other_ids(files, table, ids)
        index = pd.Index([*ids, *others])[files.rows_among(table, [*ids, *others])]
        values = _numbers(table, {name: columns[name] for name in columns if name in numbers})
        for name, column in columns.items():
            own = values[name] if name in values else _categories(table, column)
            found[name] = pd.Series(own, index, name=name).drop(others)
            if found[name].isna().all():
                raise InputError(f"{table.source}: the column {name} is empty. Fill it.")
    return found


def no_column(sources: Sequence[BlockFiles], names: Sequence[str], key: str) -> InputError:
    paths = dict.fromkeys(source_name(files.sources[at]) for files, at in _places(sources))
    return InputError(
        f"There is no column {first_few(names)} in {' or '.join(paths)}. "
        f"Check the name, or name another table by id with {key}."
    )


def read_district_wages(path: Path) -> pd.DataFrame:
    """The column wage and any column standard_error, by district."""
    table = read_table(path, ("district", "wage", "standard_error"))
    columns = {"wage": table.require("wage")}
    errors = table.find("standard_error")
    if errors is not None:
        columns["standard_error"] = errors
    names = read_unique_ids(table, table.require("district"))
    wages = pd.DataFrame(_numbers(table, columns), list(map(_category, names)))
    for name, column in columns.items():
        table.refuse(~(wages[name].to_numpy() > 0), column, "must be a positive number")
    return wages


def read_weights(path: Path) -> pd.DataFrame:
    """A square table, with the moments' names in the column moment and in the header."""
    table = read_table(path, ("moment",))
    names = list(map(_category, read_unique_ids(table, table.require("moment"))))
    header = [name_key(name) for name in table.header]
    # An exact name comes first, since two moments may differ only in their punctuation.
    exact = {name: at for at, name in enumerate(table.header)}
    absent = [name for name in names if name not in exact and name_key(name) not in header]
    if absent:
        raise InputError(
            f"{path} has a row for {first_few(absent, 2)}, but no column. It must be square, as "
            "the weights.csv of an estimate is."
        )
    columns = {name: exact[name] if name in exact else table.require(name) for name in names}
    weights = pd.DataFrame(_numbers(table, columns), names)
    for name, column in columns.items():
        table.refuse(weights[name].isna().to_numpy(), column, "must be a number. Write 0 for none")
    return weights


def _places(sources: Sequence[BlockFiles]) -> list[tuple[BlockFiles, int]]:
    return [(files, at) for files in sources for at in range(len(files.sources))]


def _other_ids(files: BlockFiles, table: Table, ids: Sequence[str]) -> list[str]:
    """One table may serve a larger area. If none of its ids is known, the ids are at fault."""
    column = files.find(table, "id")
    if column is None:
        return []
    known, named = set(map(loose_key, ids)), read_unique_ids(table, column)
    others = [name for name in named if loose_key(name) not in known]
    if len(others) == len(named):
        return []
    if others:
        notice(
            f"{table.source}: the rows for {first_few(others)} match no block, and are not used."
        )
    return others


def _numbers(table: Table, columns: dict[str, int]) -> dict[str, np.ndarray]:
    """A column of true and false counts as one of ones and zeros."""
    values = {}
    for name, column in columns.items():
        if all(cell.lower() in _TRUTHS for cell in table.cells(column).unique().to_pylist()):
            values[name] = np.array([_TRUTHS[c.lower()] for c in table.cells(column).to_pylist()])
    others = {name: column for name, column in columns.items() if name not in values}
    for name, numbers in zip(others, read_numbers(table, list(others.values())), strict=True):
        table.refuse(np.isinf(numbers), others[name], "is infinite. Write a number")
        values[name] = numbers
    return {name: values[name] for name in columns}


def _categories(table: Table, column: int) -> list[str | None]:
    """As text, in which 01, 1 and 1.0 are one category."""
    cells = table.cells(column).to_pylist()
    keys = {cell: _category(cell) for cell in dict.fromkeys(cells) if cell not in MISSING}
    first: dict[str, str] = {}
    for key in keys.values():
        other = first.setdefault(key.casefold().rstrip("."), key)
        if other != key:
            notice(
                f"{table.source}, column {table.header[column]}: {other!r} and {key!r} count as "
                "two categories. If they are one, spell them alike."
            )
            break
    return [keys.get(cell) for cell in cells]


def _category(cell: str) -> str:
    return loose_key(" ".join(cell.split()))
