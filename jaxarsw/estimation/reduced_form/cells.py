"""Indicators for cells of one distance, of several, or of none."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError, first_few
from ...inputs.names import near_miss, spelt_as
from ...numerics.arrays import holds_numbers
from .changes import numbers_by_id

CELL_KM, CELLS = 0.5, 6


class Cells(NamedTuple):
    distances: pd.DataFrame  # its rows are the sample
    edges: dict[str, np.ndarray]  # by the name of the distance

    @classmethod
    def of(cls, distance: Any, cells: Any, known: pd.Index) -> "Cells":
        if distance is None:
            if cells is not None:
                raise InputError("cells are edges of a distance. Give distance, or leave them out.")
            return cls(pd.DataFrame(index=known), {})
        distances = _sample(distance, known)
        if not isinstance(cells, Mapping):
            cells = dict.fromkeys(distances, cells)
        cells = dict(zip(spelt_as(cells, distances), cells.values(), strict=True))
        if unknown := [name for name in cells if name not in distances]:
            raise InputError(
                f"cells names {first_few(unknown)}, but the distances are {first_few(distances)}."
            )
        return cls(distances, {name: _edges(cells.get(name), d) for name, d in distances.items()})

    def dummies(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Which blocks each cell has, and its bounds. As in an `Episode`, it holds its top edge."""
        inside, bounds, is_several = {}, {}, len(self.edges) > 1
        for name, edges in self.edges.items():
            cell = np.searchsorted(edges[1:], self.distances[name])
            for number, (lower, upper) in enumerate(pairwise(edges)):
                term = f"{name} " * is_several + f"{lower:.10g} to {upper:.10g}"
                inside[term], bounds[term] = cell == number, (name, lower, upper)
        table = pd.DataFrame(list(bounds.values()), list(bounds), ["distance", "lower", "upper"])
        table = table.astype({"lower": float, "upper": float})
        dummies = pd.DataFrame(inside, self.distances.index)
        return dummies, table if is_several else table.drop(columns="distance")

    def too_near(self) -> dict[str, pd.Series]:
        """The blocks before each first edge, by the words that say so."""
        return {
            f"nearer than {self._place(name, 0)}": self.distances[name] < edges[0]
            for name, edges in self.edges.items()
        }

    def require_benchmark(self, used: pd.Series, outcome: Any) -> None:
        for name, edges in self.edges.items():
            if not (self.distances[name][used] > edges[-1]).any():
                raise InputError(
                    f"{outcome}: no block lies beyond the last cell, which ends at "
                    f"{self._place(name, -1)}, so there is nothing to compare with. Give nearer "
                    "edges as cells."
                )

    def notes(self) -> list[str]:
        ends = ", or ".join(self._place(name, -1) for name in self.edges)
        return [f"Each cell is compared with the blocks beyond {ends}."] if ends else []

    def _place(self, name: str, edge: int) -> str:
        return f"{self.edges[name][edge]:g}" + f" from {name}" * (len(self.edges) > 1)


def _sample(distance: Any, known: pd.Index) -> pd.DataFrame:
    distances = numbers_by_id(distance, "distance")
    for bad, problem in (
        (distances.isna().any(axis=1), "is not a number"),
        (~distances.index.isin(known), f"has no match among ids such as {first_few(known, 2)}"),
    ):
        if bad.any():
            raise InputError(
                f"distance {problem} for block {first_few(distances.index[bad])}. "
                "Leave out the blocks that are not in the sample."
                + near_miss(distances.index[bad], known)
            )
    return distances


def _edges(cells: Any, distance: pd.Series) -> np.ndarray:
    if cells is None:
        if distance.max() > 1000:
            raise InputError(
                f"distance reaches {distance.max():,.0f}, but the default cells are in "
                "kilometres. Convert it, or give edges in its own units as cells."
            )
        return np.floor(4 * distance.min()) / 4 + CELL_KM * np.arange(CELLS + 1)
    edges = np.asarray(cells)
    if not holds_numbers(edges) or edges.ndim != 1 or not 2 <= len(edges) <= 1001:
        raise InputError("cells must be from 2 to 1,001 edges, such as [0, 0.5, 1].")
    if not np.all(np.diff(edges.astype(float)) > 0):
        raise InputError(f"cells must be edges that increase, not {first_few(edges)}.")
    return edges
