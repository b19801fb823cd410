"""How residuals are correlated over distance, and whether the standard errors allow for it."""

import math
from typing import NamedTuple

import numpy as np

from ...conley import CUTOFF, taper
from .neighbours import Neighbours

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


def correlogram(
    residuals: np.ndarray, sides: list[str], places: np.ndarray, neighbours: Neighbours
) -> Correlogram:
    """`residuals` has a column for each of `sides`, which repeat with the episodes."""
    from scipy.spatial import KDTree, distance

    counts = np.count_nonzero(residuals, axis=0)
    variances = np.sum(residuals**2, axis=0) / np.maximum(counts, 1)
    if not np.isfinite(places).all() or not np.any(variances > _EXACT):
        return Correlogram()
    if np.all(np.abs(places) <= (360, 90)):  # not metres, which only Conley's errors need
        return Correlogram()
    spacing = float(np.median(KDTree(places).query(places, 2)[0][:, 1]))
    scale = max(neighbours.cutoff or CUTOFF, 2 * spacing)
    standardised = residuals / np.sqrt(np.where(variances > _EXACT, variances, np.inf))
    by_side = {side: standardised[:, np.equal(sides, side)] for side in dict.fromkeys(sides)}
    chosen = np.arange(0, len(places), -(-len(places) // _MOST_BLOCKS))
    twice = 1 + len(chosen) / len(places)  # a pair of two chosen blocks is met twice
    sums = {side: np.zeros((4, BANDS)) for side in by_side}
    tests = {side: np.array([np.sum(own[chosen] ** 2), 0, 0]) for side, own in by_side.items()}
    for rows in np.array_split(chosen, -(-len(chosen) // _SLAB)):
        metres = distance.cdist(places[rows], places)
        metres[np.arange(len(rows)), rows] = np.inf
        first, second = np.nonzero(is_near := metres < BANDS * scale / 2)
        metres, first = metres[is_near], rows[first]
        band = (2 * metres / scale).astype(int)
        if neighbours.clusters is not None:
            allowed = 1.0 * (neighbours.clusters[first] == neighbours.clusters[second])
        else:
            allowed = taper(metres, neighbours.cutoff) if neighbours.cutoff else 0 * metres
        missed = (1 - allowed) * np.exp(-metres / scale)
        for side, own in by_side.items():
            each = own[first] * own[second]
            pairs, products = np.count_nonzero(each, axis=1), each.sum(axis=1)
            terms = (pairs, pairs * metres, products, products**2)
            sums[side] += [np.bincount(band, term, BANDS) for term in terms]
            tests[side] += [allowed @ products, missed @ products, missed**2 @ products**2]
    bands = tuple(
        Band(side, metres / pairs, products / pairs, math.sqrt(twice * squares) / pairs)
        for side, own in sums.items()
        for pairs, metres, products, squares in own.T.tolist()
        if pairs
    )
    correlated = tuple(
        side
        for side, (allowed, missed, squares) in tests.items()
        if missed > max(_SIGNIFICANT * math.sqrt(twice * squares), _MATERIAL * allowed)
    )
    suggested = _suggestion(bands, correlated, places, neighbours.cutoff) if correlated else None
    return Correlogram(bands, correlated, suggested)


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
