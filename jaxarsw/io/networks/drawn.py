"""The new lines that `traveltimes` wrote beside its matrix, for maps to draw."""

from pathlib import Path

import numpy as np

from ...city.data import Located
from ...city.lines import ENDS, Segments, as_segments
from ...errors import InputError, notice
from ..blocks.places import check_near
from ..tables.numbers import read_numbers
from ..tables.read import read_table


def lines_beside(new_minutes: Path | None, blocks: Located) -> Segments:
    """A line that cannot be drawn stops no solve."""
    if new_minutes is None or new_minutes.stem != "new_minutes" or blocks.x is None:
        return ()
    if not (path := new_minutes.with_name("new_links.csv")).is_file():
        return ()
    try:
        table, points = read_table(path, ENDS), np.array([blocks.x, blocks.y]).T
        lines = as_segments(read_numbers(table, [table.require(name) for name in ENDS]).T)
        if lines and len(points := points[np.isfinite(points).all(axis=1)]):
            check_near(points, np.reshape(lines, (-1, 2)), str(path))
    except InputError as error:
        notice(f"Maps will not show the new lines. {error}")
        return ()
    return lines
