"""A table of factors on the blocks' fundamentals."""

from collections.abc import Sequence

import numpy as np

from ..city.data import FACTORS
from ..errors import InputError, first_few, notice
from .delimited import read_table
from .ids import absent_ids, match_ids, read_unique_ids
from .numbers import read_numbers
from .table import quoted
from .text import FilePath

_MEANING = "A factor of 1 is no change, and 1.1 is 10% more"


def read_factors(path: FilePath, ids: Sequence[str]) -> dict[str, np.ndarray]:
    """Arguments for `Shock`, in the order of `ids`. Blocks that are not listed keep a factor 1."""
    table = read_table(path, ("id", *FACTORS))
    id_column = table.require("id")
    columns = {name: at for name in FACTORS if (at := table.find(name)) is not None}
    used = {id_column, *columns.values()}
    # A misspelt column would otherwise be a shock that silently did not happen.
    unknown = [quoted(name) for at, name in enumerate(table.header) if at not in used]
    if unknown or not columns:
        problem = f"unknown columns: {first_few(unknown)}" if unknown else "no column of factors"
        raise InputError(f"{path} has {problem}. A shock has id and any of {', '.join(FACTORS)}.")
    positions = match_ids(read_unique_ids(table, id_column), ids, table.source)

    factors = {}
    for name, values in zip(columns, read_numbers(table, list(columns.values())), strict=True):
        table.refuse(~np.isfinite(values), columns[name], f"is not a factor. {_MEANING}")
        table.refuse(values < 0, columns[name], f"is negative. {_MEANING}")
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
