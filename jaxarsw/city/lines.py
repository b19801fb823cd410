"""The lines that a counterfactual opened, which it keeps only so that its maps can draw them."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ..errors import InputError

if TYPE_CHECKING:
    from .results import Changed

Result = TypeVar("Result", bound="Changed")
ENDS = ["from_x", "from_y", "to_x", "to_y"]
Segments = tuple[tuple[float, ...], ...]


def as_segments(lines: Any) -> Segments:
    """Each link once, from travel times, a table with the columns `ENDS`, or rows of those."""
    routes = getattr(lines, "routes", None)
    if routes is not None:
        lines = routes.new_links()
    try:
        if isinstance(lines, pd.DataFrame):
            lines = lines[ENDS]
        rows = np.asarray(() if lines is None else lines, float)
    except (KeyError, TypeError, ValueError):
        rows = np.full(1, np.nan)
    if rows.size and (rows.shape[1:] != (4,) or not np.isfinite(rows).all()):
        raise InputError(
            "The lines to draw must come straight from `travel_times`, or be a table with the "
            f"numbers {', '.join(ENDS)} for each link."
        )
    either_way = (min(row, row[2:] + row[:2]) for row in map(tuple, rows.tolist()))
    return tuple(dict.fromkeys(either_way))


def with_lines(result: Result, lines: object) -> Result:
    return dataclasses.replace(result, new_lines=as_segments(lines))


def along(stops: np.ndarray) -> Segments:
    """The links between stops in order, each of which is a row of x and y."""
    return as_segments(np.hstack([stops[:-1], stops[1:]]))
