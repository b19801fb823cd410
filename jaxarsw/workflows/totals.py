"""Totals by district or street, spread over blocks."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ..advice import option
from ..display import counted
from ..errors import InputError, first_few, notice
from ..estimation.spreading import Layout, fit_elasticity, spread
from ..inputs.names import near_miss
from ..io.tables.ids import find_ids, loose_key, match_ids, read_ids, read_unique_ids
from ..io.tables.numbers import read_amounts
from ..io.tables.read import Source, read_table
from ..io.tables.table import Table
from ..numerics.arrays import is_number

_USUAL = ("workers", "residents")
_STEEPEST = 10


def spread_totals(
    districts: Source,
    blocks: Source,
    total: str | Sequence[str] | None = None,
    *,
    by: str = "district",
    weight: str | None = None,
    elasticity: float | Literal["fit"] = 1.0,
    links: Source | None = None,
    fallback: str | None = None,
    rate: str | None = None,
    id_column: str = "id",
    blanks_as_zero: bool = False,
) -> pd.DataFrame:
    """Spread totals that are known by district or by street over blocks, and keep each total.

    Args:
        districts: A file or data frame with a row for each district or street, and its totals.
        blocks: A table of the blocks' ids, with the columns that the other arguments name.
        total: The columns of `districts` to spread. By default, any of workers and residents.
        by: The column that names the district or street, in `districts` and in `blocks` or `links`.
        weight: A column of `blocks`, such as a count of firms, or 0 for parks and 1 for other
            blocks. By default all blocks weigh the same.
        elasticity: A block's share is proportional to its weight to this power. "fit" takes the
            slope of districts' log totals on the logs of their summed weights.
        links: A table of `by` and ids, for streets that border several blocks and share them, or
            for occupations and their buildings. Each row takes a share.
        fallback: A column of both `districts` and `blocks` that names a wider area. A total that
            finds no block with weight is spread equally over that area's blocks that got any.
        rate: A column of `blocks` that multiplies the result, such as the share who work.
        id_column: The column of ids, in `blocks` and `links`.
        blanks_as_zero: Whether a blank weight or total is 0. Otherwise such a weight is refused.

    Returns:
        By id, a column for each total. The blocks of a district without a total are empty.

    Raises:
        InputError: If a cell cannot be used, or a total has no block to go to.

    Examples:
        >>> import pandas as pd
        >>> import jaxarsw as arsw
        >>> districts = pd.DataFrame({"district": ["A", "B"], "workers": [90, 50]})
        >>> blocks = pd.DataFrame({"id": [1, 2, 3], "district": list("AAB"), "firms": [1, 2, 4]})
        >>> arsw.spread_totals(districts, blocks, weight="firms")["workers"].tolist()
        [30.0, 60.0, 50.0]
    """
    _check_elasticity(elasticity, weight)
    names = [total] if isinstance(total, str) else list(total or ())
    wide = read_table(districts, [by, *(names or _USUAL), *filter(None, [fallback])])
    small = read_table(blocks, [id_column, by, *filter(None, [weight, fallback, rate])])
    totals = _totals(wide, by, names)
    totals = totals.fillna(0) if blanks_as_zero else totals
    ids = read_unique_ids(small, _at(small, id_column, "id_column"))
    holder, block = small, np.arange(len(ids))
    if links is not None:
        holder = read_table(links, [by, id_column])
        found, codes = read_ids(holder, _at(holder, id_column, "id_column"))
        block = match_ids(found, ids, holder.source)[codes]
    district = _districts(holder, by, totals.index, wide.source)
    known, areas = district >= 0, _areas(wide, small, fallback)
    layout = Layout(district[known], block[known], _weights(small, weight, blanks_as_zero), areas)
    twice = int(pd.MultiIndex.from_arrays(layout[:2]).duplicated().sum())
    if twice:
        rows = counted(twice, "row")
        notice(f"{holder.source} repeats a {by} and block in {rows}. Each takes a share.")
    table = pd.DataFrame(index=pd.Index(ids, name="id"))
    for name, amounts in totals.items():
        power = fit_elasticity(amounts, layout) if elasticity == "fit" else elasticity
        table[name] = spread(amounts, layout, float(power))
    if links is None:
        table[~known] = np.nan
    if rate is not None:
        column = _at(small, rate, "rate")
        (rates,) = read_amounts(small, [column], dashes=True)
        small.refuse(rates > 1, column, "must be a share from 0 to 1, as in 0.45")
        small.refuse(np.isnan(rates) & (table > 0).any(axis=1), column, "must be a number")
        table = table.mul(np.nan_to_num(rates), axis=0)
    return table


def _check_elasticity(elasticity: object, weight: str | None) -> None:
    is_fit = isinstance(elasticity, str) and elasticity == "fit"
    if not is_fit and not (is_number(elasticity) and 0 <= np.asarray(elasticity) <= _STEEPEST):
        raise InputError(
            f"{option('elasticity')} is {elasticity!r}, but must be fit, or a number from 0 to "
            f"{_STEEPEST}."
        )
    if weight is None and elasticity != 1:
        raise InputError(f"An elasticity needs a weight, as in {option('weight', 'firms')}.")


def _at(table: Table, name: str, argument: str) -> int:
    return table.require(str(name), advice=option(argument, "NAME"))


def _totals(table: Table, by: str, names: list[str]) -> pd.DataFrame:
    index = pd.Index(read_unique_ids(table, _at(table, by, "by")), name=by)
    names = names or [name for name in _USUAL if table.find(name) is not None] or [_USUAL[0]]
    columns = {name: _at(table, name, "total") for name in names}
    amounts = read_amounts(table, list(columns.values()), dashes=True)
    return pd.DataFrame(amounts.T, index, list(columns))


def _weights(table: Table, name: str | None, blanks_as_zero: bool) -> np.ndarray:
    if name is None:
        return np.ones(len(table.rows))
    column = _at(table, name, "weight")
    (weights,) = read_amounts(table, [column], dashes=True)
    if not (weights > 0).any():
        raise InputError(
            f"{table.source}: {name} is zero or empty for every block. Choose another."
        )
    if not blanks_as_zero:
        fix = f"If that means none, add {option('blanks_as_zero', True)}"
        table.refuse(np.isnan(weights), column, f"is a missing weight. {fix}")
    return np.nan_to_num(weights)


def _labels(table: Table, name: str, argument: str) -> tuple[np.ndarray, pd.Index]:
    return pd.factorize(table.cells(_at(table, name, argument)).to_pandas())


def _districts(table: Table, by: str, known: pd.Index, source: str) -> np.ndarray:
    """Each row's position among the districts that have a total, or -1."""
    codes, labels = _labels(table, by, "by")
    found = find_ids(labels, known)
    unknown = labels[found < 0]
    if unknown.size:
        text = (
            f"{source} has no total for {by} {first_few(name or '(empty)' for name in unknown)}, "
            f"which {table.source} names in {counted(int(np.sum(found[codes] < 0)), 'row')}"
        )
        hint = near_miss(unknown, known)
        if hint or (found < 0).all():
            other = " If not, give each a row of its own." * bool(hint)
            raise InputError(f"{text}. It has {first_few(known)}.{hint}{other}")
        notice(f"{text}. Nothing is spread to those.")
    return found[codes]


def _areas(wide: Table, small: Table, name: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    if name is None:
        return None
    found = (_labels(table, name, "fallback") for table in (wide, small))
    keys = [
        np.array([loose_key(each) or None for each in labels], object)[at] for at, labels in found
    ]
    codes = pd.factorize(np.concatenate(keys))[0]
    return codes[: len(wide.rows)], codes[len(wide.rows) :]
