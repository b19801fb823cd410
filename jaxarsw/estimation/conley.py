"""Covariances that allow for correlation between neighbours (Conley 1999)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..advice import option
from ..errors import InputError, notice
from ..numerics.arrays import Numeric, is_number, library_for

CUTOFF = 500.0
MAX_PAIRS = 50_000_000
_TILE = 128
# A matrix over pairs of blocks, of which only the part for some rows and columns is made.
Pairwise = Callable[[np.ndarray, np.ndarray], np.ndarray]


def usable_cutoff(coordinates: np.ndarray, cutoff: float) -> float:
    """The cutoff, once it is checked, or 0 for the default one if no block has a place."""
    if not is_number(cutoff) or not 0 <= cutoff < np.inf:
        raise InputError(f"conley is {cutoff}, but must be a distance in metres, or 0.")
    if cutoff == 0:
        return 0.0
    fix = f"Give x and y in metres, or set {option('conley', 0)} for White's standard errors."
    unplaced = ~np.isfinite(coordinates).all(axis=1)
    if unplaced.all() and cutoff == CUTOFF:
        notice("The blocks have no x and y, so the standard errors are White's, not Conley's.")
        return 0.0
    if unplaced.any():
        raise InputError(
            f"{unplaced.sum():,} of {len(unplaced):,} blocks have no x and y, which Conley's "
            f"standard errors need. {fix}"
        )
    if np.all(np.abs(coordinates) <= (360, 90)):
        raise InputError(f"x and y look like degrees or kilometres, not metres. {fix}")
    from scipy.spatial import KDTree

    tree, count = KDTree(coordinates), len(coordinates)
    pairs = (tree.count_neighbors(tree, cutoff) - count) // 2
    if pairs > min(MAX_PAIRS, 0.9 * count * (count - 1) / 2):
        raise InputError(
            f"{pairs:,} pairs of the {count:,} blocks lie within {cutoff:g} metres, too many for "
            f"Conley standard errors. Shorten the cutoff, or check the units. {fix}"
        )
    return float(cutoff)


def neighbour_pairs(coordinates: np.ndarray, cutoff: float) -> np.ndarray:
    """Each pair of points at most `cutoff` metres apart, once. A cutoff of 0 gives none."""
    if not usable_cutoff(coordinates, cutoff):
        return np.zeros((0, 2), dtype=int)
    from scipy.spatial import KDTree

    return KDTree(coordinates).query_pairs(cutoff, output_type="ndarray")


def spatial_covariance(scores: Array, pairs: Array) -> tuple[Array, Array]:
    """The covariance of the scores' column sums (73), and whether it had to be repaired.

    A uniform kernel can give a negative variance. Then every direction with less variance than
    White's gets White's. Raising it only to zero would claim perfect precision there.
    """
    white = scores.T @ scores
    if len(pairs) == 0:
        return white, jnp.asarray(False)

    def around(column: Array) -> Array:
        return jax.ops.segment_sum(column[pairs[:, 1]], pairs[:, 0], len(scores))

    cross = jax.lax.map(around, scores.T) @ scores
    root, inverse_root = matrix_roots(white)
    # In White's metric the covariance is the identity plus this.
    extra, axes = jnp.linalg.eigh(inverse_root @ (cross + cross.T) @ inverse_root.T)
    negative = extra[0] <= -1 + 1e-8
    raised = (root @ axes * jnp.maximum(extra, 0)) @ (root @ axes).T
    return white + jnp.where(negative, raised, cross + cross.T), negative


def taper(metres: np.ndarray, cutoff: float) -> np.ndarray:
    """The weight of two blocks so far apart: the overlap of discs of diameter `cutoff` around them.

    It is Bartlett's kernel for the plane, and positive definite. A straight line is not, there.
    """
    share = np.minimum(metres / cutoff, 1)
    return 2 / np.pi * (np.arccos(share) - share * np.sqrt(1 - share**2))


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

    def squared_form(self, values: np.ndarray) -> np.ndarray:
        """v' K v, with each entry of K squared, for a vector or for each column."""
        parts = [(values[rows] * ((k * k) @ values[near])).sum(0) for rows, near, k in self.tiles]
        return np.sum(parts, axis=0)


def _in_tiles(order: np.ndarray) -> Iterator[np.ndarray]:
    return (order[start : start + _TILE] for start in range(0, len(order), _TILE))


def matrix_roots(covariance: Numeric, floor: float = 0.0) -> tuple[Numeric, Numeric]:
    """R with R R' = S, and its inverse, which leaves out directions that never vary.

    `floor` is added to the variance of the directions that are kept.
    """
    xp = library_for(covariance)
    size = xp.sqrt(xp.diag(covariance))
    size = xp.where(size > 0, size, 1.0)
    values, axes = xp.linalg.eigh(covariance / xp.outer(size, size))
    kept = values > 1e-11
    spread = xp.sqrt(xp.where(kept, values + floor * (axes**2).T @ size**-2, 1.0))
    return size[:, None] * axes * (kept * spread), (kept / spread)[:, None] * axes.T / size
