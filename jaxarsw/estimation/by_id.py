"""Check the pandas objects that users give by block id."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs.labels import one_spelling, plain_index
from ..inputs.names import repeated_names


def by_id(values: object, name: str) -> pd.DataFrame:
    """A Series or a DataFrame, with its ids in their plain form and its columns' names as text."""
    if isinstance(values, pd.Series | dict):
        series = pd.Series(values)
        values = series.to_frame(name if series.name is None else series.name)
    if not isinstance(values, pd.DataFrame) or values.empty:
        raise InputError(f"{name} must be a pandas Series or DataFrame with a row for each id.")
    for kind, labels in (("block", values.index), ("column", values.columns)):
        repeated = repeated_names(labels)
        if repeated:
            raise InputError(f"{name} names {kind} {repeated} more than once. Keep one.")
    columns = {str(name): one_spelling(column) for name, column in values.items()}
    return pd.DataFrame(columns).set_axis(plain_index(values.index))


def numbers_by_id(values: object, name: str) -> pd.DataFrame:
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
