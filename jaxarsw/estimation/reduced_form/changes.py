"""What a reduced-form regression reads: changes by block, and other columns, matched by id."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...city.data import City
from ...city.results import Counterfactual, Equilibrium
from ...errors import ConvergenceError, InputError, first_few
from ...inputs.labels import one_spelling, plain_index
from ...inputs.names import repeated_names, spelt_as

OUTCOMES = ("floor_price", "workers", "residents")


def by_id(values: Any, name: str) -> pd.DataFrame:
    """A Series or a DataFrame, with its ids in their plain form and its columns' names as text."""
    if isinstance(values, pd.Series | dict):
        series = pd.Series(values)
        values = series.to_frame(name if series.name is None else series.name)
    if not isinstance(values, pd.DataFrame) or values.empty:
        raise InputError(f"{name} must be a pandas Series or DataFrame with a row for each id.")
    for kind, labels in (("block", values.index), ("column", values.columns)):
        if repeated := repeated_names(labels):
            raise InputError(f"{name} names {kind} {repeated} more than once. Keep one.")
    columns = {str(name): one_spelling(column) for name, column in values.items()}
    return pd.DataFrame(columns).set_axis(plain_index(values.index))


def numbers_by_id(values: Any, name: str) -> pd.DataFrame:
    """Likewise as floats, with NaN for what is missing or infinite."""
    frame = by_id(values, name)
    numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in np.argwhere((numbers.isna() & frame.notna()).to_numpy())[:1]:
        raise InputError(
            f"{name}: {frame.columns[column]} is {frame.iat[row, column]!r} for block "
            f"{frame.index[row]}, but must be a number. Categories belong in fixed_effects."
        )
    return numbers.where(np.isfinite(numbers))


def one_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if frame.shape[1] != 1:
        raise InputError(f"{name} has {frame.shape[1]} columns, but must be one Series.")
    return frame.iloc[:, 0]


def changes_by_id(
    changes: Any, outcomes: str | Sequence[str] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A column of changes for each outcome, NaN where there is none, and any known x and y."""
    if isinstance(changes, pd.Series | pd.DataFrame):
        given = by_id(changes, "change")
        chosen = given[_chosen(outcomes, list(given.columns), list(given.columns))]
        return numbers_by_id(chosen, "change"), pd.DataFrame(columns=["x", "y"], dtype=float)
    periods = (changes.baseline, changes) if isinstance(changes, Counterfactual) else changes
    if not (
        isinstance(periods, tuple | list)
        and len(periods) == 2
        and all(isinstance(period, City | Equilibrium) for period in periods)
    ):
        raise InputError(
            "changes must be a pair (before, after) of Cities or results, a Counterfactual, "
            "or a pandas Series or DataFrame of changes by id."
        )
    before, after = (by_id(period.to_frame(), "A city") for period in periods)
    if not all(getattr(period, "converged", True) for period in periods):
        raise ConvergenceError("A result did not converge, so it has no changes to explain.")
    if periods[0].size != periods[1].size and not all(period.ids for period in periods):
        raise InputError("The two cities differ in size, so both need ids to be matched by.")
    shared = [name for name in before.columns if name in after and name not in ("x", "y")]
    names = _chosen(outcomes, shared, OUTCOMES)
    old, new = (
        # An empty block may still carry a price, at which nothing is let.
        frame[names].where(frame[names] > 0)[frame.workers + frame.residents > 0].apply(np.log)
        for frame in (before, after)
    )
    places = after.reindex(columns=["x", "y"]).combine_first(before.reindex(columns=["x", "y"]))
    return (new - old).reindex(places.index), places


def _chosen(outcomes: Any, known: Sequence[str], default: Sequence[str]) -> list[str]:
    if outcomes is None:
        return [name for name in default if name in known]  # a city may have no prices
    names = [outcomes] if isinstance(outcomes, str) else list(outcomes)
    names = list(dict.fromkeys(spelt_as(names, known)))
    if not names or not set(names) <= set(known):
        raise InputError(f"outcomes is {outcomes!r}, but must be among {first_few(known, 20)}.")
    return names
