"""Flows and travel times, however they are given, as one checked table of pairs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...city.checks import as_ids
from ...city.data import City
from ...errors import InputError, first_few
from ...inputs.names import near_miss, spelt_as

HOME, WORK, COMMUTERS, MINUTES = "from_id", "to_id", "commuters", "travel_time"
MAX_PAIRS = 20_000_000


def commutes(
    flows: pd.DataFrame | ArrayLike,
    travel_time: City | pd.DataFrame | ArrayLike | None = None,
    ids: Sequence[str] | pd.Index | None = None,
) -> pd.DataFrame:
    """One row a pair, with its ends as categories. A pair with a time but no row has no flow."""
    if isinstance(flows, City):
        raise InputError("A City holds no flows. Give the flows first, and the City second.")
    if isinstance(travel_time, City):
        if ids is not None and travel_time.ids:
            raise InputError("The City has ids of its own. Leave out ids.")
        ids, travel_time = travel_time.ids or ids, travel_time.travel_time
    ids = as_ids(ids)
    if travel_time is None:
        if not _is_tidy(flows):
            raise InputError(
                f"Give travel_time, or flows as a frame of {HOME}, {WORK}, {COMMUTERS} "
                f"and {MINUTES}."
            )
        return _tidy(flows, "flows", [COMMUTERS, MINUTES])
    times = _pairs(travel_time, "travel_time", MINUTES, ids)
    blocks = times[HOME].cat.categories
    # A bare matrix follows the order of the other matrix. A tidy frame has no order.
    counts = _pairs(flows, "flows", COMMUTERS, ids or (None if _is_tidy(travel_time) else blocks))
    own = spelt_as(counts[HOME].cat.categories, blocks)
    counts = counts.assign(**{end: counts[end].cat.rename_categories(own) for end in (HOME, WORK)})
    unknown = counts[HOME].cat.categories.difference(blocks)
    if len(unknown):
        raise InputError(
            f"flows has ids that travel_time lacks: {first_few(unknown)}. Its ids are "
            f"{first_few(blocks, 3)}. Read ids as text, and name a bare matrix's blocks with ids=."
            + near_miss(unknown, blocks)
        )
    counts = counts.assign(**{end: counts[end].cat.set_categories(blocks) for end in (HOME, WORK)})
    pairs = times.merge(counts, "outer", [HOME, WORK], indicator=True)
    pairs.loc[pairs.pop("_merge") == "left_only", COMMUTERS] = 0.0
    return pairs


def matrix_pairs(
    ids: Sequence[str] | pd.Index | None, listed: np.ndarray, matrices: dict[str, np.ndarray]
) -> pd.DataFrame:
    """The entries that a mask picks from some matrices, one row a pair."""
    _check_size(int(np.count_nonzero(listed)))
    ends = [pd.Categorical.from_codes(codes, ids) for codes in np.nonzero(listed)]
    values = {name: matrix[listed] for name, matrix in matrices.items()}
    return pd.DataFrame({HOME: ends[0], WORK: ends[1]} | values)


def _check_size(count: int) -> None:
    if count > MAX_PAIRS:
        raise InputError(
            f"There are {count:,} pairs, and the limit for gravity is {MAX_PAIRS:,}. "
            "Merge blocks into larger zones, or leave out the times of distant pairs."
        )


def _is_tidy(value: pd.DataFrame | ArrayLike) -> bool:
    names = {HOME, WORK, COMMUTERS, MINUTES}
    return isinstance(value, pd.DataFrame) and not names.isdisjoint(value.columns)


def _pairs(
    value: pd.DataFrame | ArrayLike, name: str, column: str, ids: Sequence[str] | pd.Index | None
) -> pd.DataFrame:
    if _is_tidy(value):
        return _tidy(value, name, [column])
    if isinstance(value, pd.DataFrame):
        value = value.rename(index=str)
        value = value.set_axis(spelt_as(value.columns, value.index), axis=1)
        if set(as_ids(value.index) or ()) != set(as_ids(value.columns) or ()):
            raise InputError(
                f"{name} needs the columns {HOME}, {WORK} and {column}, or the same ids as its "
                f"index and its columns. Its columns are {first_few(value.columns)}."
            )
        ids, value = value.index, value[value.index]
    matrix = _numbers(value, name)
    if ids is None:
        ids = [str(number) for number in range(len(np.atleast_1d(matrix)))]
    if matrix.shape != (len(ids), len(ids)):
        raise InputError(f"{name} has shape {matrix.shape}, but needs {(len(ids), len(ids))}.")
    nothing = 0 if column == COMMUTERS else np.inf
    return _checked(matrix_pairs(ids, matrix != nothing, {column: matrix}), name)


def _tidy(frame: pd.DataFrame, name: str, columns: list[str]) -> pd.DataFrame:
    for column in (HOME, WORK, *columns):
        if list(frame.columns).count(column) != 1:
            raise InputError(
                f"{name} needs one column {column}, but has {first_few(frame.columns)}."
            )
    _check_size(len(frame))
    blank = frame[[HOME, WORK]].isna().any(axis=1).to_numpy()
    if blank.any():
        raise InputError(f"{name} has a missing id in row {first_few(frame.index[blank])}.")
    found = {end: pd.factorize(frame[end]) for end in (HOME, WORK)}
    labels = {end: pd.Index(spelt_as(found[end][1], found[HOME][1])) for end in found}
    ids = labels[HOME].append(labels[WORK]).unique()
    pairs = pd.DataFrame(
        {
            end: pd.Categorical.from_codes(ids.get_indexer(labels[end])[codes], ids)
            for end, (codes, _) in found.items()
        }
        | {column: _numbers(frame[column], f"The column {column}") for column in columns}
    )
    _refuse(
        pairs, pairs.duplicated([HOME, WORK]), f"{name} has duplicate pairs", "Keep one row each."
    )
    return _checked(pairs, name)


def _numbers(value: pd.DataFrame | ArrayLike, name: str) -> np.ndarray:
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.astype(float).to_numpy()
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only: {error}") from None


def _checked(pairs: pd.DataFrame, name: str) -> pd.DataFrame:
    for column in pairs.columns.drop([HOME, WORK]):
        bad = (pairs[column] < 0) | (np.isinf(pairs[column]) & (column == COMMUTERS))
        _refuse(
            pairs, bad, f"{name} has negative or infinite {column}", "Use NaN if it is unknown."
        )
    return pairs


def _refuse(pairs: pd.DataFrame, bad: pd.Series, problem: str, fix: str) -> None:
    if bad.any():
        names = (f"{home} to {work}" for home, work in pairs.loc[bad, [HOME, WORK]].head(3).values)
        raise InputError(f"{problem} ({bad.sum():,} in all): {first_few(names)}. {fix}")
