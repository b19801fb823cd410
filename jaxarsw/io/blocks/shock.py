"""Factors on the blocks' fundamentals: by id, or by place."""

from collections.abc import Sequence

import numpy as np

from ...advice import renamed
from ...city.parts.built_in import FACTOR_COLUMNS
from ...city.shock import FACTORS
from ...errors import InputError, first_few, notice
from ..tables.ids import absent_ids
from ..tables.numbers import doubt_factors, is_number, read_numbers
from ..tables.read import Source
from ..tables.table import Table, quoted, refuse_lookalikes
from .files import BlockFiles

SUPPLY = "floor_supply_elasticity"
_MEANING = "A factor of 1 is no change, and 1.1 is 10% more"
_COLUMNS = f"A shock has id and any of {', '.join(FACTORS)}"


def read_factors(
    source: Source, ids: Sequence[str], id_names: Sequence[str] = (), large: bool = False
) -> dict[str, np.ndarray]:
    """Arguments for `Shock`, in the order of `ids`. Blocks that are not listed keep a factor 1.

    `id_names` are the blocks' own names for the column id. `large` factors are meant as they stand.
    """
    files, table, positions = by_id(source, ids, id_names, FACTORS)
    path = table.source
    # GeoPackages and geodatabases number their rows.
    keys = {table.find(name) for name in (*files.spellings("id"), "fid", "OBJECTID")}
    found = {name: table.find(name) for name in FACTORS}
    columns = {name: at for name, at in found.items() if at is not None}
    _check_other_columns(table, {*keys, *columns.values()})
    refuse_like_factors(table, columns)
    if not columns:
        raise InputError(f"{path} has no column of factors. {_COLUMNS}.")

    factors = {}
    for name, values in factor_values(table, columns, large).items():
        factors[name] = np.ones(len(ids))
        factors[name][positions] = values
    absent = absent_ids(positions, ids)
    if absent:
        notice(
            f"{path} leaves out {len(absent):,} of {len(ids):,} blocks ({first_few(absent)}). "
            "Their factors are 1."
        )
    return factors


def by_id(
    source: Source, ids: Sequence[str], id_names: Sequence[str], names: Sequence[str]
) -> tuple[BlockFiles, Table, np.ndarray]:
    """A table beside the blocks, which their options do not reach, and each row's block."""
    files = BlockFiles((source,), {"id": tuple(id_names)})
    with renamed(columns=None, sheet=None):
        table = files.table(0, ("id", *names))
        return files, table, files.rows_among(table, ids)


def factor_values(table: Table, columns: dict[str, int], large: bool) -> dict[str, np.ndarray]:
    factors = dict(zip(columns, read_numbers(table, list(columns.values())), strict=True))
    for name, values in factors.items():
        table.refuse(~np.isfinite(values), columns[name], f"is not a factor. {_MEANING}")
        table.refuse(values < 0, columns[name], f"is negative. {_MEANING}")
        if name in FACTOR_COLUMNS:
            table.refuse(values == 0, columns[name], f"is zero. {_MEANING}")
        if not large:
            doubt_factors(values, f"{table.source}, column {table.header[columns[name]]}", name)
    return factors


def parse_factors(settings: Sequence[str], large: bool = False) -> dict[str, float]:
    """From settings such as "productivity=1.1"."""
    factors = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if name not in FACTORS or name in factors:
            raise InputError(
                f"--factor {setting}: name each of {', '.join(FACTORS)} at most once, as in "
                "productivity=1.1."
            )
        try:
            factors[name] = factor = float(text)
        except ValueError:
            factor = np.nan
        if not 0 <= factor < np.inf or (name in FACTOR_COLUMNS and not factor):
            raise InputError(f"--factor {setting}: {quoted(text)} is not a factor. {_MEANING}.")
        if not large:
            doubt_factors(factor, f"--factor {setting}", name)
    return factors


def read_supply_elasticities(
    source: Source, ids: Sequence[str], id_names: Sequence[str] = ()
) -> np.ndarray:
    """Each block's elasticity of floor supply. Blocks that are not listed get 0."""
    _, table, positions = by_id(source, ids, id_names, [SUPPLY])
    column = table.require(SUPPLY)
    (values,) = read_numbers(table, [column])
    table.refuse(~np.isfinite(values) | (values < 0), column, "must be a number, zero or more")
    absent = absent_ids(positions, ids)
    if absent:
        notice(f"{table.source} leaves out block {first_few(absent)}. Floor space there is fixed.")
    return np.bincount(positions, values, len(ids))


def read_columns(source: Source, ids: Sequence[str], names: Sequence[str]) -> dict[str, np.ndarray]:
    """A variant's data, in the order of `ids`. No value is neutral, so none may be missing."""
    _, table, positions = by_id(source, ids, (), names)
    absent = absent_ids(positions, ids)
    if absent:
        raise InputError(f"{table.source} has no row for block {first_few(absent)}. Add one.")
    columns = [table.require(name) for name in names]
    numbers = read_numbers(table, columns)
    for column, values in zip(columns, numbers, strict=True):
        table.refuse(~np.isfinite(values), column, "must be a number")
    order = np.argsort(positions)
    return {name: values[order] for name, values in zip(names, numbers, strict=True)}


def refuse_like_factors(table: Table, columns: dict[str, int]) -> None:
    for name in (name for name in FACTORS if name not in columns):
        fix = f"Call it {name} if it holds those factors, and something unlike that if not."
        refuse_lookalikes(table, [name], fix, columns.values())


def _check_other_columns(table: Table, used: set[int | None]) -> None:
    """Names and remarks may stay, but numbers under a misspelt name are a shock that is lost."""
    for column in sorted(set(range(len(table.header))) - used):
        name = quoted(table.header[column])
        if any(is_number(cell.rstrip("% ")) for cell in table.cells(column).to_pylist()):
            raise InputError(f"{table.source} has the unknown column {name}. {_COLUMNS}.")
        notice(f"{table.source}: the column {name} holds no numbers, and is not used.")
