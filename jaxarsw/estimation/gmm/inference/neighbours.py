"""Whose residuals may be correlated: blocks within a distance, or in one cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError, first_few
from ....inputs.names import near_miss
from ...conley import taper
from ...reduced_form.changes import by_id, one_column

_TILE = 128

# A matrix over pairs of blocks, of which only the part for some rows and columns is made.
Pairwise = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The kernel K of a covariance, as dense tiles that hold all of its entries above zero."""

    tiles: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # rows, columns and weights
    cutoff: float = 0.0
    clusters: np.ndarray | None = None  # each block's, as a number

    @classmethod
    def none(cls, count: int) -> "Neighbours":
        return cls([(rows, rows, np.eye(len(rows))) for rows in _in_tiles(np.arange(count))])

    @classmethod
    def within(cls, places: np.ndarray, cutoff: float) -> "Neighbours":
        if cutoff == 0:
            return cls.none(len(places))
        from scipy.spatial import KDTree, distance

        tiles = []
        for rows in _in_tiles(KDTree(places).indices):
            low, high = places[rows].min(axis=0) - cutoff, places[rows].max(axis=0) + cutoff
            near = np.flatnonzero(np.all((places > low) & (places < high), axis=1))
            tiles.append((rows, near, taper(distance.cdist(places[rows], places[near]), cutoff)))
        return cls(tiles, cutoff)

    @classmethod
    def clustered(cls, clusters: np.ndarray) -> "Neighbours":
        tiles = []
        for rows in _in_tiles(np.argsort(clusters, kind="stable")):
            near = np.flatnonzero(np.isin(clusters, clusters[rows]))
            tiles.append((rows, near, clusters[rows, None] == clusters[near]))
        return cls(tiles, clusters=clusters)

    def times(self, values: np.ndarray, factors: Pairwise | None = None) -> np.ndarray:
        """K @ values, after each entry of K is multiplied by that of `factors`."""
        product = np.zeros_like(values)
        for rows, near, weights in self.tiles:
            product[rows] = (weights * factors(rows, near) if factors else weights) @ values[near]
        return product

    def squares(self, left: np.ndarray, right: np.ndarray) -> float:
        """The sum of the squares of K times (left @ right.T), entry by entry."""
        parts = (weights * (left[rows] @ right[near].T) for rows, near, weights in self.tiles)
        return float(sum(np.vdot(part, part) for part in parts))

    def squared_form(self, values: np.ndarray) -> Any:
        """v' K v, with each entry of K squared, for a vector or for each column."""
        return sum((values[rows] * ((k * k) @ values[near])).sum(0) for rows, near, k in self.tiles)


def cluster_numbers(cluster: Any, ids: Sequence[str], needed: np.ndarray) -> np.ndarray:
    """A number for each block's cluster. Blocks that are not `needed` may have none, and get -1."""
    if not isinstance(cluster, pd.Series | dict):
        raise InputError("cluster must be a pandas Series, or a dict, of labels by block id.")
    labels = one_column(by_id(cluster, "cluster"), "cluster")
    labels = labels.reindex(ids).astype(object).replace(r"^\s*$", None, regex=True)
    if (missing := needed & labels.isna().to_numpy()).any():
        raise InputError(
            f"cluster has no label for {missing.sum():,} of the sample's {needed.sum():,} blocks: "
            f"{first_few(labels.index[missing])}. Its ids look like "
            f"{first_few(pd.Series(cluster).index, 2)}. Give every block of the sample a cluster."
            + near_miss(pd.Series(cluster).index.difference(ids), labels.index[missing])
        )
    return pd.factorize(labels.where(needed))[0]


def _in_tiles(order: np.ndarray) -> Iterator[np.ndarray]:
    return (order[start : start + _TILE] for start in range(0, len(order), _TILE))
