"""From floor prices to land prices and back, by the builders' zero profit (supplement 28)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError
from ..inputs.labels import Numbers
from ..numerics.arrays import Scalar, is_traced
from .checks import as_array, check_sign
from .equations import land_price
from .params import Params


def to_land_price(
    floor_price: ArrayLike | pd.Series, params: Params | None = None
) -> Numbers | pd.Series:
    """The land price that goes with each floor price.

    Args:
        floor_price: Prices in any unit, when capital costs 1. A missing one stays missing.
        params: The parameters, of which only mu matters.

    Returns:
        Land prices: a Series for a Series, and otherwise an array.

    Raises:
        InputError: If a price is negative or infinite.
    """
    return _like(
        floor_price, land_price(_checked(floor_price, "floor_price"), capital_share(params))
    )


def to_floor_price(
    land_price: ArrayLike | pd.Series, params: Params | None = None
) -> Numbers | pd.Series:
    """The floor price that goes with each land price: the inverse of `to_land_price`.

    Args:
        land_price: Prices in any unit, when capital costs 1. A missing one stays missing.
        params: The parameters, of which only mu matters.

    Returns:
        Floor prices: a Series for a Series, and otherwise an array.

    Raises:
        InputError: If a price is negative or infinite.
    """
    return _like(
        land_price, _floor_price(_checked(land_price, "land_price"), capital_share(params))
    )


def _floor_price(land: Numbers, mu: Scalar) -> Numbers:
    # The power is infinitely steep at zero, where an empty block would spoil every gradient.
    free = land == 0
    unit: Any = 1.0
    return ~free * ((land + free) / land_price(unit, mu)) ** (1 - mu)


def capital_share(params: Params | None) -> Scalar:
    if not isinstance(params, Params | None):
        raise InputError(f"params is {params!r}, but must be like Params(mu=0.75).")
    return (Params() if params is None else params).mu


def _checked(prices: ArrayLike | pd.Series, name: str) -> Any:
    """A missing price stays missing."""
    values = as_array(prices, name)
    if not is_traced(values):
        ids = tuple(map(str, prices.index)) if isinstance(prices, pd.Series) else None
        check_sign(np.where(np.isnan(values), 0, values), name, ids)
    return values


def _like(given: ArrayLike | pd.Series, values: Numbers) -> Numbers | pd.Series:
    if isinstance(given, pd.Series) and not is_traced(values):
        return pd.Series(np.asarray(values), given.index)
    return values
