"""Weights on the ends of trips, passed back along the quickest paths to their links."""

import numpy as np
from scipy.sparse import csc_array

from .paths import TIE_MINUTES


def link_loads(
    start: np.ndarray, end: np.ndarray, minutes: np.ndarray, reached: np.ndarray, ending: np.ndarray
) -> np.ndarray:
    """The load on each link, in layers. Where equally quick paths join, they share equally.

    `reached` has the minutes of each search (in rows) to each node, and `ending` has a layer of
    weights for each of its cells.
    """
    latest = np.where(reached < np.inf, reached + TIE_MINUTES, np.nan)
    taken = reached.take(start, axis=1) + minutes <= latest.take(end, axis=1)
    search, link = np.nonzero(taken)
    tail, head = (side[link] + reached.shape[1] * search for side in (start, end))
    ways = np.bincount(head, minlength=reached.size)
    if ways.max() > 1:
        passing = _shared_sums(tail, head, ways, reached.ravel(), ending) / ways.clip(min=1)
    else:
        passing = _subtree_sums(tail, head, ending)
    return np.array([np.bincount(link, layer[head], len(start)) for layer in passing])


def _subtree_sums(tail: np.ndarray, head: np.ndarray, ending: np.ndarray) -> np.ndarray:
    """Each node's weight plus those of all beyond it, if the paths form trees.

    Each round passes the sums back twice as far as the last, so there are few.
    """
    size = ending.shape[1]
    before = np.full(size + 1, size)
    before[head] = tail
    while before.min() < size:
        for layer in ending:
            layer += np.bincount(before[:-1], layer, size + 1)[:-1]
        before = before[before]
    return ending


def _shared_sums(
    tail: np.ndarray, head: np.ndarray, ways: np.ndarray, reached: np.ndarray, ending: np.ndarray
) -> np.ndarray:
    """The same if paths tie. It is a linear system, and triangular in the order of arrival."""
    from scipy.sparse.linalg import spsolve_triangular

    order, each = np.argsort(reached), np.arange(len(reached), dtype=np.int32)
    rank = np.empty_like(each)
    rank[order] = each
    cells = np.append(rank[tail], each), np.append(rank[head], each)
    system = csc_array((np.append(-1 / ways[head], np.ones(len(each))), cells))
    return spsolve_triangular(system, ending.T[order], lower=False, unit_diagonal=True)[rank].T
