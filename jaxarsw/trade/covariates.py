"""Covariates for the pairs that a table of trade leaves out because they do not trade."""

from collections.abc import Callable

import numpy as np

# Distances that were computed in each direction differ by rounding.
_SAME = 1e-3

Range = tuple[np.ndarray, np.ndarray]


def complete(values: np.ndarray, wanted: np.ndarray, over_years: Callable[[], Range]) -> np.ndarray:
    """Fill the `wanted` cells of one covariate, by sector and pair, as far as the table allows.

    A value comes from another sector, the reverse pair or another year, but only if the table shows
    that the covariate never differs in that respect. `over_years` gives each cell's lowest and
    highest value where the table has it in several years, and otherwise its one value and NaN.
    """
    known = ~np.isnan(values)
    reverse = values.swapaxes(1, 2)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    is_symmetric = _agree(values, reverse)
    is_common = _agree(low, np.where(known.sum(axis=0) > 1, high, np.nan))

    def extended(x: np.ndarray) -> np.ndarray:
        x = _filled(x, np.fmin.reduce(x)) if is_common else x
        return _filled(x, x.swapaxes(1, 2)) if is_symmetric else x

    found = extended(values)
    if np.isnan(found[wanted]).any() and _agree(*(years := over_years())):
        found = extended(_filled(found, years[0]))
    return np.where(wanted, found, values)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    both = ~np.isnan(first + second)
    return bool(both.any()) and np.allclose(first[both], second[both], rtol=_SAME, atol=0)


def _filled(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), others, values)
