"""A policy's tables: tolls and minutes by pair, rates by block, and columns that mark blocks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from ..advice import renamed
from ..errors import InputError, first_few, notice
from .blocks.files import BlockFiles
from .blocks.shock import by_id
from .pairs.long import ENDS
from .pairs.matrix import Matrix, arrange
from .pairs.options import AS_WRITTEN, FLOW_OPTIONS
from .pairs.sources import Request, open_pairs, pair_positions
from .tables.ids import absent_ids
from .tables.numbers import read_numbers
from .tables.read import read_table
from .tables.table import Table

_MARKS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "": 0.0}
_MATRICES = (".npy", ".omx", ".h5", ".hdf5", ".mat")


def read_shares(path: Path, name: str, ids: Sequence[str], id_names: Sequence[str]) -> np.ndarray:
    """A rate or a share of days for each block, which is 0 where it is not listed."""
    _, table, positions = by_id(path, ids, id_names, [name])
    column, values = _numbers(table, name)
    lowest = 0 if name == "remote_work" else np.nextafter(-1, 0)
    table.refuse((values < lowest) | (values >= 1), column, "is out of range. Write 2% as 0.02")
    return _in_order(table, name, positions, values, ids)


def read_charges(
    path: Path, name: str, ids: Sequence[str], id_names: Sequence[str]
) -> coo_array | np.ndarray:
    """From a table of pairs, a table of workplaces, or a matrix. What is not listed is 0."""
    if path.suffix.lower() not in _MATRICES:
        with renamed(sheet=None):
            table = read_table(path, (*ENDS, "id", *id_names, name))
        if table.find(ENDS[1]) is not None:
            homes, works = pair_positions(table, ids, [table.require(end) for end in ENDS])
            return coo_array((_numbers(table, name)[1], (homes, works)), (len(ids), len(ids)))
        if table.find(name) is not None or len(table.header) < len(ids):
            _, table, positions = by_id(path, ids, id_names, [name])
            return _in_order(table, name, positions, _numbers(table, name)[1], ids)
    return _read_matrix(path, name, ids)


def _read_matrix(path: Path, name: str, ids: Sequence[str]) -> np.ndarray:
    request, long = Request([name], ids, AS_WRITTEN), f"the columns {', '.join(ENDS)} and {name}"
    try:
        with renamed(**dict.fromkeys(FLOW_OPTIONS)), open_pairs(path, request) as found:
            if not isinstance(found, Matrix):
                raise InputError(f"{path} needs {long}.")
            matrix = arrange(found, ids, AS_WRITTEN)
    except InputError as error:
        place, is_negative, _ = str(error).partition(" is negative.")
        if is_negative:  # the reader's advice is for travel times
            raise InputError(f"{place} is negative, which needs a table with {long}.") from None
        raise
    blank = np.isnan(matrix)
    if blank.any():
        notice(f"{path}: {blank.sum():,} empty cells are read as a {name} of 0.")
        matrix[blank] = 0
    return matrix


def read_marks(files: BlockFiles, name: str, ids: Sequence[str]) -> np.ndarray | None:
    """The share of each block that a column of the blocks marks, or None if there is no such."""
    tables = (files.table(at, ("id", name)) for at in range(len(files.sources)))
    table = next((each for each in tables if each.find(name) is not None), None)
    if table is None:
        return None
    column = table.require(name)
    words = [str(cell or "").casefold() for cell in table.cells(column).to_pylist()]
    if set(words) <= set(_MARKS):
        values = np.array([_MARKS[word] for word in words])
    else:
        values = np.where([not word for word in words], 0, read_numbers(table, [column])[0])
    problem = "is no mark. Write 1 for a block inside and 0 for one outside, or the share inside"
    table.refuse(~((values >= 0) & (values <= 1)), column, problem)
    if not values.any():
        raise InputError(f"{table.source}: the column {name} marks no block. Write 1 for each.")
    marks = values[files.order_of(table, ids)]
    marked = [ids[at] for at in np.flatnonzero(marks).tolist()]
    notice(
        f"{table.source}: {name} marks {len(marked):,} of {len(ids):,} blocks "
        f"({first_few(marked)})."
    )
    return marks


def _numbers(table: Table, name: str) -> tuple[int, np.ndarray]:
    column = table.require(name)
    (values,) = read_numbers(table, [column])
    table.refuse(~np.isfinite(values), column, "must be a number. Write 0 for none")
    return column, values


def _in_order(
    table: Table, name: str, positions: np.ndarray, values: np.ndarray, ids: Sequence[str]
) -> np.ndarray:
    absent = absent_ids(positions, ids)
    if absent:
        notice(f"{table.source} leaves out block {first_few(absent)}. Its {name} is 0.")
    return np.bincount(positions, values, len(ids))
