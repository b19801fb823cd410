"""Results as the bytes of CSV and JSON files."""

import json
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._version import __version__
from ..tables.ids import as_text

FORMAT = 1  # raised when a field of summary.json or a column changes its meaning
CSV_FORMAT = 2  # the first did not tell an apostrophe that it added from the text's own


def table_csv(frame: pd.DataFrame) -> bytes:
    """The frame with every digit, and with its index if that has a name. Text stays text."""
    frame = frame.reset_index(drop=not any(frame.index.names)).rename(columns=as_text)
    for at, kind in enumerate(frame.dtypes):
        if kind.kind not in "biuf":
            frame.isetitem(at, frame.iloc[:, at].map(as_text))
        elif kind == np.float64:
            frame.isetitem(at, _digits(frame.iloc[:, at].to_numpy()))
    text = frame.to_csv(index=False, lineterminator="\n")
    # A carriage return in a cell is quoted only if lines end in one.
    return (frame.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text).encode()


def _digits(numbers: np.ndarray) -> pd.Series:
    """What pandas would write. Arrow is much quicker, and agrees on fractions of a usual size."""
    text = pa.array(numbers).cast(pa.string()).to_numpy(zero_copy_only=False)
    size = np.abs(numbers)
    others = ~((size >= 1e-4) & (size < 1e9) & (size != np.floor(size)))
    text[others] = ["" if math.isnan(each) else repr(each) for each in numbers[others].tolist()]
    return pd.Series(text, dtype=object)


def summary_json(fields: Mapping[str, object]) -> bytes:
    """The fields with a format number and versions.

    JSON has no NaN or infinity, so those become null, but an infinite substitution is "inf".
    """
    versions = {"jaxarsw": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    summary = _finite({"format": FORMAT, **fields, "versions": versions})
    return (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode()


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {
            name: "inf" if name == "substitution" and item == math.inf else _finite(item)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
