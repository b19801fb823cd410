"""The parts of a network that do not meet the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_SUMMARISED = 20


@dataclass(frozen=True)
class Parts:
    """What stays apart in the file `source`, with its pieces joined within `snap` metres.

    `table` has a row for each part but the longest of each line, the longest first: part, line,
    row (its first in the file), km, gap_metres (to another part of its line, if one is near), and
    the x and y of that gap. `segments` are the two ends of each straight stretch of the whole
    network, for drawing, and `part` is the part of each, or 0 for a line's longest.
    """

    source: str
    snap: float | None
    table: pd.DataFrame
    segments: np.ndarray
    part: np.ndarray

    def summary(self) -> dict[str, Any]:
        longest = self.table.head(_SUMMARISED).astype(object)
        return {
            "file": self.source,
            "snap": self.snap,
            "parts_apart": len(self.table),
            "km_apart": float(self.table.km.sum()),
            "longest": longest.where(longest.notna(), None).to_dict("records"),
        }


def all_parts(networks: Sequence[Parts]) -> pd.DataFrame:
    """One table, by file."""
    return pd.concat([parts.table.assign(file=parts.source) for parts in networks]).set_index(
        "file"
    )


def parts_apart(
    start: np.ndarray, end: np.ndarray, line: np.ndarray, metres: np.ndarray
) -> np.ndarray:
    """0 for each link in its line's longest part. The other parts count from 1, longest first."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    keys = np.stack([start, end]) + line.astype(np.int64) * (max(start.max(), end.max()) + 1)
    nodes, which = np.unique(keys, return_inverse=True)
    tails, heads = which.reshape(2, -1)
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(len(nodes),) * 2)
    part = connected_components(graph, directed=False)[1][tails]
    order = np.argsort(-np.bincount(part, metres), kind="stable")
    line_of = np.empty(len(order), line.dtype)
    line_of[part] = line
    apart = pd.Index(line_of[order]).duplicated()
    number = np.empty(len(order), int)
    number[order] = np.cumsum(apart) * apart
    return number[part]
