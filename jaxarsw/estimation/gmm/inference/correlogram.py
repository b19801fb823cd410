"""How residuals are correlated over distance, and whether the standard errors allow for it."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...conley import CUTOFF, Neighbours, taper

if TYPE_CHECKING:
    from scipy.sparse import csr_array

BANDS = 12
# Pairs are taken from so many blocks to all others, so that the work grows only with the city.
_MOST_BLOCKS, _SLAB = 1024, 256
# A warning needs this many standard errors, and this much missed variance over that allowed for.
_SIGNIFICANT, _MATERIAL = 2.5, 0.25
# Residuals that vary less than this are the solver's error.
_EXACT = 1e-12


class Band(NamedTuple):
    side: str
    metres: float  # the mean distance of its pairs
    correlation: float
    standard_error: float  # if residuals were independent


class Correlogram(NamedTuple):
    bands: tuple[Band, ...] = ()
    correlated: tuple[str, ...] = ()  # the sides whose standard errors miss much correlation
    suggested_cutoff: float | None = None  # if any would allow for more of it


def correlograms(
    residuals: np.ndarray, sides: list[str], places: np.ndarray, neighbours: Neighbours
) -> list[Correlogram]:
    """`residuals` are by sample, block and series. `sides` repeat with the episodes."""
    variances = np.sum(residuals**2, axis=1) / np.maximum(np.count_nonzero(residuals, axis=1), 1)
    varies = variances > _EXACT
    # Places need be metres only for Conley's errors.
    if not varies.any() or not np.isfinite(places).all() or np.all(np.abs(places) <= (360, 90)):
        return [Correlogram()] * len(residuals)
    standardised = residuals / np.sqrt(np.where(varies, variances, np.inf))[:, None]
    by_side = {side: standardised[..., np.equal(sides, side)] for side in dict.fromkeys(sides)}
    chosen = np.arange(0, len(places), -(-len(places) // _MOST_BLOCKS))
    twice = 1 + len(chosen) / len(places)  # a pair of two chosen blocks is met twice
    sums = {side: np.zeros((len(residuals), 4, BANDS)) for side in by_side}
    tests = {side: np.zeros((len(residuals), 3)) for side in by_side}
    for rows, (ones, metres, allowed, missed, squared) in _pairs(places, chosen, neighbours):
        for side, own in by_side.items():
            present = np.sign(own) ** 2
            squares = (own[..., None] * own[..., None, :]).reshape(*own.shape[:2], -1)
            terms = ((ones, present), (metres, present), (ones, own), (ones, squares))
            sums[side] += np.stack([_over_pairs(*each, rows) for each in terms], axis=1)
            parts = ((allowed, own), (missed, own), (squared, squares))
            tests[side] += np.hstack([_over_pairs(*each, rows) for each in parts])
            tests[side][:, 0] += np.sum(own[:, rows] ** 2, axis=(1, 2))

    def of_sample(at: int) -> Correlogram:
        bands = tuple(
            Band(side, metres / pairs, products / pairs, math.sqrt(twice * squares) / pairs)
            for side, own in sums.items()
            for pairs, metres, products, squares in own[at].T.tolist()
            if pairs
        )
        correlated = tuple(
            side
            for side, own in tests.items()
            for allowed, missed, squares in [own[at]]
            if missed > max(_SIGNIFICANT * math.sqrt(twice * squares), _MATERIAL * allowed)
        )
        cutoff = _suggestion(bands, correlated, places, neighbours.cutoff) if correlated else None
        return Correlogram(bands, correlated, cutoff)

    return [of_sample(at) for at in range(len(residuals))]


def _pairs(
    places: np.ndarray, chosen: np.ndarray, neighbours: Neighbours
) -> Iterator[tuple[np.ndarray, list["csr_array"]]]:
    """For some chosen blocks at a time, sparse matrices of weights on their pairs.

    Two have a set of rows for each band: ones, and metres. The others hold what the standard errors
    allow for, what they miss, and its square.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree, distance

    spacing = float(np.median(KDTree(places).query(places, 2)[0][:, 1]))
    scale = max(neighbours.cutoff or CUTOFF, 2 * spacing)
    for rows in np.array_split(chosen, -(-len(chosen) // _SLAB)):
        metres = distance.cdist(places[rows], places)
        metres[np.arange(len(rows)), rows] = np.inf
        first, second = np.nonzero(metres < BANDS * scale / 2)
        metres = metres[first, second]
        if neighbours.clusters is not None:
            allowed = 1.0 * (neighbours.clusters[rows[first]] == neighbours.clusters[second])
        else:
            allowed = taper(metres, neighbours.cutoff) if neighbours.cutoff else 0 * metres
        missed = (1 - allowed) * np.exp(-metres / scale)
        banded = (first + len(rows) * (2 * metres / scale).astype(int), second)
        shape, tall = (len(rows), len(places)), (BANDS * len(rows), len(places))
        by_band = [csr_array((each, banded), tall) for each in (np.ones_like(metres), metres)]
        whole = [csr_array((each, (first, second)), shape) for each in (allowed, missed, missed**2)]
        yield rows, by_band + whole


def _over_pairs(weights: "csr_array", values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """By sample and band, the weighted sum over pairs of the product of their blocks' values."""
    by_block = values.swapaxes(0, 1)
    near = weights @ by_block.reshape(len(by_block), -1)
    return np.einsum("bisk,isk->sb", near.reshape(-1, *by_block[rows].shape), by_block[rows])


def _suggestion(
    bands: tuple[Band, ...], sides: tuple[str, ...], places: np.ndarray, cutoff: float
) -> float | None:
    """Twice the distance at which the correlation ends, since the taper is down to 0.4 halfway."""
    ends = []
    for side in sides:
        own = [band for band in bands if band.side == side]
        faint = (band for band in own[1:] if band.correlation < band.standard_error)
        ends.append(next(faint, own[-1]).metres)
    # Beyond the typical distance between two blocks, too few are left that are independent.
    metres = min(2 * max(*ends, cutoff), math.sqrt(2 * places.var(axis=0).sum()))
    metres = float(f"{metres:.2g}")
    return metres if metres > 1.2 * cutoff else None
