"""Tables, arrays and containers as JSON and NumPy arrays, each tagged with its type.

A user's labels are only ever values here, never keys, so none can be taken for a part of the file.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...numerics.arrays import has_x64
from .archive import Stored, refuse_unknown

Convert = Callable[[Any], Any]


def encode(value: Any, other: Convert) -> object:
    """What the archive can hold. `other` encodes any type that is not known here."""

    def each(items: Iterable[object]) -> object:
        parts = [encode(item, other) for item in items]
        is_plain = not any(isinstance(part, dict | np.ndarray) for part in parts)
        return parts if is_plain else {str(at): part for at, part in enumerate(parts)}

    def column(values: pd.Series | pd.Index) -> Stored:
        is_numeric = isinstance(values.dtype, np.dtype) and values.dtype.kind in "fib"
        cells = values.to_numpy() if is_numeric else each(values.tolist())
        return {"name": encode(values.name, other), "dtype": str(values.dtype), "cells": cells}

    match value:
        case np.generic():
            return encode(value.item(), other)
        case float() if not math.isfinite(value):
            return {"type": "float", "text": str(value)}
        case complex():
            return {"type": "complex", "text": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray():
            return np.asarray(value, None if value.dtype.kind in "fib" else float)
        case jax.Array():
            return {"type": "jax", "values": np.asarray(value)}
        case pd.RangeIndex():
            limits = [value.start, value.stop, value.step]
            return {"type": "range", "limits": limits, "name": encode(value.name, other)}
        case pd.MultiIndex():
            return {"type": "levels", "levels": each(value.levels), "codes": each(value.codes)}
        case pd.Index():
            return {"type": "index", **column(value)}
        case pd.Series():
            return {"type": "series", "index": encode(value.index, other), **column(value)}
        case pd.DataFrame():
            labels = {name: encode(getattr(value, name), other) for name in ("index", "columns")}
            cells = {str(at): column(x) for at, (_, x) in enumerate(value.items())}
            return {"type": "frame", **labels, "cells": cells}
        case Mapping():
            return {"type": "dict", "keys": each(value), "items": each(value.values())}
        case _ if type(value) in (tuple, list):
            return {"type": type(value).__name__, "items": each(value)}
        case _ if value is pd.NA:
            return None
    return other(value)


def decode(stored: object, other: Convert) -> Any:
    """The value that `encode` was given. `other` decodes any type that is not known here."""

    def each(items: list[object] | Stored) -> list[Any]:
        if isinstance(items, list):
            return items
        return [decode(items[str(at)], other) for at in range(len(items))]

    def column(part: Stored, kind: type, **labels: pd.Index) -> pd.Series | pd.Index:
        refuse_unknown(part, ("type", "index", "name", "dtype", "cells"))
        cells = part["cells"] if isinstance(part["cells"], np.ndarray) else each(part["cells"])
        return kind(cells, dtype=part["dtype"], name=decode(part["name"], other), **labels)

    if not isinstance(stored, dict):
        return stored
    match stored["type"]:
        case "float":
            return float(stored["text"])
        case "complex":
            return complex(stored["text"])
        case "jax":  # without 64-bit floats, JAX would round it
            return jnp.asarray(stored["values"]) if has_x64() else stored["values"]
        case "range":
            return pd.RangeIndex(*stored["limits"], name=decode(stored["name"], other))
        case "levels":
            levels = each(stored["levels"])
            return pd.MultiIndex(levels, each(stored["codes"]), names=[x.name for x in levels])
        case "index":
            return column(stored, pd.Index)
        case "series":
            return column(stored, pd.Series, index=decode(stored["index"], other))
        case "frame":
            cells = {at: column(part, pd.Series) for at, part in stored["cells"].items()}
            frame = pd.DataFrame(cells).set_axis(decode(stored["index"], other))
            return frame.set_axis(decode(stored["columns"], other), axis=1)
        case "dict":
            return dict(zip(each(stored["keys"]), each(stored["items"]), strict=True))
        case "tuple":
            return tuple(each(stored["items"]))
        case "list":
            return each(stored["items"])
    return other(stored)
