"""From raw trade data to the model's: totals among the rows, covariates and spending shares."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..inputs.labels import Numbers
from ..inputs.names import loose_name

_TOTAL = re.compile(
    r"(grand |sub)?totals?( .*)?|.* total|sum|all( (countries|partners|sectors|products|goods))?"
    r"|(the |whole )?world|wld|w00|monde|mundo|mondo|welt|(ins)?gesamt|summe|ensemble|totale"
)
_ROUNDING = 0.002
# Distances that were computed in each direction differ by rounding.
_SAME = 1e-3

Range = tuple[np.ndarray, np.ndarray]


def named_totals(labels: Sequence[str]) -> list[str]:
    found = [name for name in labels if _TOTAL.fullmatch(loose_name(name).rstrip("."))]
    return found if len(found) < len(labels) else []


def summed_totals(values: np.ndarray, sectors: Sequence[str], places: Sequence[str]) -> list[str]:
    """Those whose flows are the sums of the others'. `values` is by sector, exporter, importer."""
    found = [sectors[at] for at in _sums(values.reshape(len(values), -1).T)]
    whole, foreign = values.sum(axis=0), ~np.eye(len(places), dtype=bool)
    # A total may count home sales or not, and its cell with itself follows either rule or none.
    for flows in (whole, whole * foreign, whole.T, whole.T * foreign):
        found += [places[at] for at in _sums(flows, foreign)]
    return list(dict.fromkeys(found))


def _sums(rows: np.ndarray, counts: np.ndarray | bool = True) -> np.ndarray:
    """The columns that are the sum of the rest, in the cells that count."""
    rest = rows.sum(axis=1, keepdims=True) - rows
    is_close = (counts * np.abs(rows - rest)).sum(axis=0) <= _ROUNDING * (counts * rest).sum(axis=0)
    # A sum of one term is merely a twin.
    has_terms = (rows > 0).sum(axis=1, keepdims=True) > 2
    return np.flatnonzero(is_close & ((counts & has_terms).sum(axis=0) > 1))


def completed_covariate(
    values: np.ndarray, wanted: np.ndarray, over_years: Callable[[], Range]
) -> np.ndarray:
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
    if np.isnan(found[wanted]).any():
        lowest, highest = over_years()
        if _agree(lowest, highest):
            found = extended(_filled(found, lowest))
    return np.where(wanted, found, values)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    both = ~np.isnan(first + second)
    return bool(both.any()) and np.allclose(first[both], second[both], rtol=_SAME, atol=0)


def _filled(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), others, values)


def with_distances(
    columns: dict[str, np.ndarray], bins: Sequence[float] | None
) -> Iterator[tuple[str, np.ndarray]]:
    """The columns, with distance as its log or as indicators of bands."""
    for name, x in columns.items():
        if name != "distance":
            yield name, x
        elif bins is None:
            yield "log_distance", np.log(x)
        else:
            for low, high in pairwise([*sorted(set(bins)), np.inf]):
                within = (x > low) & (x <= high)
                yield f"distance_over_{low:g}", np.where(np.isnan(x), np.nan, within)


def spending_shares(weights: Numbers, traded_share: np.ndarray) -> np.ndarray:
    """By sector and country, from weights within traded goods. The last sector is not traded."""
    return np.vstack([np.outer(weights, traded_share), 1 - traded_share])
