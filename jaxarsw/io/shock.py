"""A table of factors on the blocks' fundamentals."""

from collections.abc import Sequence

import numpy as np

from ..city.data import FACTORS
from ..errors import InputError, first_few, notice
from .block_files import BlockFiles
from .formats import Source
from .ids import absent_ids
from .numbers import is_number, read_numbers
from .table import Table, quoted

SUPPLY = "floor_supply_elasticity"
_MEANING = "A factor of 1 is no change, and 1.1 is 10% more"
_COLUMNS = f"A shock has id and any of {', '.join(FACTORS)}"


def read_factors(
    source: Source, ids: Sequence[str], id_names: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Arguments for `Shock`, in the order of `ids`. Blocks that are not listed keep a factor 1.

    `id_names` are the blocks' own names for the column id.
    """
    files = BlockFiles((source,), {"id": tuple(id_names)})
    table = files.table(0, ("id", *FACTORS))
    path, positions = table.source, files.rows_among(table, ids)
    # A GeoPackage numbers its rows in a column fid.
    keys = {table.find(name) for name in (*files.spellings("id"), "fid")}
    columns = {name: at for name in FACTORS if (at := table.find(name)) is not None}
    _check_other_columns(table, {*keys, *columns.values()})
    if not columns:
        raise InputError(f"{path} has no column of factors. {_COLUMNS}.")

    factors = {}
    for name, values in zip(columns, read_numbers(table, list(columns.values())), strict=True):
        table.refuse(~np.isfinite(values), columns[name], f"is not a factor. {_MEANING}")
        table.refuse(values < 0, columns[name], f"is negative. {_MEANING}")
        if name == "wedge":
            table.refuse(values == 0, columns[name], f"is zero. {_MEANING}")
        if not 0.5 <= (median := np.median(values)) <= 2:
            notice(f"{path}: the median factor on {name} is {median:g}. {_MEANING}.")
        factors[name] = np.ones(len(ids))
        factors[name][positions] = values
    if absent := absent_ids(positions, ids):
        notice(
            f"{path} leaves out {len(absent):,} of {len(ids):,} blocks ({first_few(absent)}). "
            "Their factors are 1."
        )
    return factors


def read_supply_elasticities(
    source: Source, ids: Sequence[str], id_names: Sequence[str] = ()
) -> np.ndarray:
    """Each block's elasticity of floor supply. Blocks that are not listed get 0."""
    files = BlockFiles((source,), {"id": tuple(id_names)})
    table = files.table(0, ("id", SUPPLY))
    positions, column = files.rows_among(table, ids), table.require(SUPPLY)
    (values,) = read_numbers(table, [column])
    table.refuse(~np.isfinite(values) | (values < 0), column, "must be a number, zero or more")
    if absent := absent_ids(positions, ids):
        notice(f"{table.source} leaves out block {first_few(absent)}. Floor space there is fixed.")
    return np.bincount(positions, values, len(ids))


def _check_other_columns(table: Table, used: set[int | None]) -> None:
    """Names and remarks may stay, but numbers under a misspelt name are a shock that is lost."""
    for column in sorted(set(range(len(table.header))) - used):
        name = quoted(table.header[column])
        if any(is_number(cell.rstrip("% ")) for cell in table.cells(column).to_pylist()):
            raise InputError(f"{table.source} has the unknown column {name}. {_COLUMNS}.")
        notice(f"{table.source}: the column {name} holds no numbers, and is not used.")
