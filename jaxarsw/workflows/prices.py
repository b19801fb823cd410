"""Each block's prices, from a table of property sales."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..advice import option
from ..city.params import Params
from ..defaults import AGE_COHORTS
from ..errors import InputError, first_few, notice
from ..estimation.prices import BlockPrices, fit_prices
from ..io.tables.ids import match_ids, read_ids, read_unique_ids
from ..io.tables.numbers import read_amounts
from ..io.tables.read import Source, read_table
from ..io.tables.table import Table, lookalikes, resemblance
from ..numerics.arrays import is_number

_NEEDED = ("block", "price", "lot_area", "year")
_AGES = ("age", "built")
_TOKEN = 1e-3  # of the median price
_FIRST_YEAR, _LAST_YEAR = 1000, 2999  # beyond these lie codes for "unknown", and whole dates


def block_prices(
    sales: Source,
    year: int,
    params: Params | None = None,
    *,
    blocks: Source | None = None,
    age_cohorts: Sequence[float] = AGE_COHORTS,
    columns: Mapping[str, str] | None = None,
    clustered: bool = False,
) -> BlockPrices:
    """Each block's prices in `year`, from a regression with block, year and age effects.

    Args:
        sales: A file or a data frame of block, price, lot_area, year, and age or built. Prices and
            areas are in any one unit each, and ages in years.
        year: The year whose prices are wanted. Some sale must be from it.
        params: They supply mu, which turns land prices into floor prices.
        blocks: A table whose ids set the rows of the result.
        age_cohorts: The highest age of each cohort but the last, in years.
        columns: Your names for the columns, as in {"price": "amount"}.
        clustered: Whether to cluster the standard errors by block, as the supplement's Table A.19
            does. Otherwise they are robust to heteroskedasticity alone.

    Returns:
        The prices of new buildings by block, and the effects of years and ages.

    Raises:
        InputError: If a cell cannot be used, or the sales do not identify the effects.
    """
    if not is_number(year) or year % 1 != 0:
        raise InputError(f"year is {year!r}, but must be a whole number, such as 2006.")
    names = _names(columns, (*_NEEDED, *_AGES, "id"))
    ids = None
    if blocks is not None:
        table = read_table(blocks, [names["id"]])
        ids = read_unique_ids(table, _require(table, names, "id"))
    if "built" in (columns or {}) and "age" not in (columns or {}):
        names["age"] = ""
    usable = _read_sales(sales, names, ids, set(columns or ()))
    return fit_prices(usable, int(year), age_cohorts, params, bool(clustered))


def read_prices(source: Source, name: str, columns: Mapping[str, str] | None = None) -> pd.Series:
    """One column of prices by id, with NaN where they are missing."""
    names = _names(columns, ("id", name))
    table = read_table(source, list(names.values()))
    ids = read_unique_ids(table, _require(table, names, "id"))
    (prices,) = read_amounts(table, [_require(table, names, name)])
    missing = np.isnan(prices)
    if missing.any():
        blocks = first_few(np.array(ids)[missing])
        notice(f"{table.source} has no {name} for block {blocks}. It stays empty.")
    return pd.Series(prices, pd.Index(ids, name="id"), name=name)


def _names(columns: object, known: Sequence[str]) -> dict[str, str]:
    columns = columns or {}
    if not isinstance(columns, Mapping) or not all(isinstance(v, str) for v in columns.values()):
        raise InputError("columns must pair our names with yours, as in price with amount.")
    unknown = [name for name in columns if name not in known]
    if unknown:
        raise InputError(
            f"{unknown[0]!r} is not a column that is read here. Put one of {', '.join(known)} "
            "first, and your own name for it second."
        )
    return {name: columns.get(name, name) for name in known}


def _require(table: Table, names: Mapping[str, str], name: str) -> int:
    advice = option("columns", {name: "NAME"})
    if not names[name]:
        raise InputError(f"{table.source}: {name} is needed here. Name it with {advice}.")
    return table.require(names[name], advice=advice)


def _read_sales(
    source: Source, names: Mapping[str, str], ids: list[str] | None, renamed: set[str]
) -> pd.DataFrame:
    table = read_table(source, [names[name] for name in (*_NEEDED, *_AGES) if names[name]])
    ages = [n for n in _AGES if names[n] and (n in renamed or table.find(names[n]) is not None)]
    at = {name: _require(table, names, name) for name in (*_NEEDED, *ages[:1])}
    for name in _AGES * (not ages and renamed.isdisjoint(_AGES)):
        for column in lookalikes(table, [name], at.values())[:1]:
            raise InputError(
                f"{resemblance(table, column, name)} Read it with "
                f"{option('columns', {name: table.header[column]})}, or do without ages with "
                f"{option('columns', {name: ''})}."
            )
    if not ages:
        notice(f"{table.source} has no column age or built, so prices are not adjusted for age.")
    found, codes = read_ids(table, at.pop("block"))
    if ids is not None:
        codes = match_ids(found, ids, table.source)[codes]
    block = pd.Categorical.from_codes(codes, pd.Index(found if ids is None else ids))
    values = dict(zip(at, read_amounts(table, list(at.values())), strict=True))
    _check_dates(table, at, values)

    usable = np.ones(len(codes), bool)
    for name, value in values.items():
        is_amount = name in ("price", "lot_area")
        bad = usable & (np.isnan(value) | (is_amount & (value == 0)))
        if bad.any():
            notice(
                f"{table.source}: sales whose {name} is {'zero or ' * is_amount}missing are "
                f"dropped, {bad.sum():,} in all: row {first_few(table.rows[bad])}, in block "
                f"{first_few(block[bad].unique())}."
            )
        usable &= ~bad
    if not usable.any():
        raise InputError(f"{table.source} has no sale with a usable {', '.join(values)}.")
    token = usable & (values["price"] < _TOKEN * np.median(values["price"][usable]))
    if token.any():
        notice(
            f"{table.source}: sales at under a thousandth of the median price are dropped as "
            f"gifts, {token.sum():,} in all: row {first_few(table.rows[token])}."
        )
        usable &= ~token
    if "built" in values:
        values["age"] = values["year"] - values.pop("built")
    sales = pd.DataFrame({"block": block, **values})[usable]
    return sales.astype({"year": int}).reset_index(drop=True)


def _check_dates(table: Table, at: Mapping[str, int], values: Mapping[str, np.ndarray]) -> None:
    for name in ("year", "built"):
        if name in values:
            years = values[name]
            bad = (years % 1 > 0) | (years < _FIRST_YEAR) | (years > _LAST_YEAR)
            table.refuse(bad, at[name], "is not a year such as 2006. Leave unknown ones empty")
    if "built" in values:
        problem = "is after the year of the sale. For a building sold off plan, write that year"
        table.refuse(values["built"] > values["year"], at["built"], problem)
    if "age" in values:
        problem = "is not an age in years. Leave unknown ages empty, or use the column built"
        table.refuse(values["age"] >= _FIRST_YEAR - 1, at["age"], problem)
