"""Join the pieces of a drawn line that nearly meet."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...transport.network import distinct_points
from ..tables.formats import need

SNAP_METRES, MAX_SNAP_METRES = 1.0, 500.0
_MAX_PAIRS = 30_000_000
_SAME_METRES = 0.01  # vertices this close differ only by rounding


def snapped(pieces: np.ndarray, line: np.ndarray, metres: float) -> tuple[np.ndarray, np.ndarray]:
    """The pieces with their ends moved onto others of their `line`, and how far each end moved.

    An end joins any vertex within `metres`. If it then leads nowhere, it joins the middle of a
    piece too. Lines that only cross stay a bridge, even one that is drawn in two pieces.
    """
    shapely = need("shapely", "A layer")
    xy, piece = shapely.get_coordinates(pieces, return_index=True)
    first = np.flatnonzero(np.diff(piece, prepend=-1))
    ends = np.concatenate([first, np.flatnonzero(np.diff(piece, append=-1))])
    drawn = xy[ends]
    if metres > 0:
        xy = _onto_vertices(xy, piece, ends, line, shapely.length(pieces), metres)
    pieces = shapely.linestrings(xy, indices=piece)
    if metres > 0 and len(loose := _loose(xy, piece, ends, line)):
        pieces = _onto_middles(shapely, pieces, xy, piece, loose, line, metres)
    return pieces, np.linalg.norm(xy[ends] - drawn, axis=1)


def _onto_vertices(
    xy: np.ndarray,
    piece: np.ndarray,
    ends: np.ndarray,
    line: np.ndarray,
    lengths: np.ndarray,
    metres: float,
) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # Each line lies at a height of its own, out of the others' reach.
    places = np.column_stack([xy, 3.0 * metres * line[piece]])
    tree = KDTree(places, balanced_tree=False)
    same = tree.query_pairs(min(metres, _SAME_METRES), output_type="ndarray")
    # A run of pieces that are shorter than the tolerance must not shrink to a point.
    reach = np.full(len(xy), metres)
    reach[ends] = np.minimum(metres, lengths[piece[ends]] / 3)
    tips = KDTree(places[ends])
    if metres > SNAP_METRES and tips.count_neighbors(tree, metres) > _MAX_PAIRS:
        raise InputError(
            f"A snap of {metres:g} m reaches over {_MAX_PAIRS:,} pairs of vertices. Lower it."
        )
    found = tips.sparse_distance_matrix(tree, metres, output_type="ndarray")
    end, other, gap = ends[found["i"]], found["j"], found["v"]
    is_end = np.isin(other, ends)
    near = pd.DataFrame({"end": end, "other": other, "piece": piece[other], "gap": gap})
    near = near[(end != other) & (is_end | (piece[end] != piece[other]))]
    near = near.sort_values("gap", kind="stable").drop_duplicates(["end", "piece"])
    near = near[near.gap <= np.minimum(reach[near.end], reach[near.other])]
    pairs = np.concatenate([same, near[["end", "other"]].to_numpy()])
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(xy),) * 2)
    group = connected_components(graph, directed=False)[1]
    # Ends move to a vertex along the way, and not the reverse.
    order = np.argsort(np.isin(np.arange(len(xy)), ends), kind="stable")
    return xy[order[np.unique(group[order], return_index=True)[1]][group]]


def _loose(xy: np.ndarray, piece: np.ndarray, ends: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The ends with one way to go, though it be drawn once in each direction."""
    node = pd.factorize(distinct_points(xy)[1] + len(xy) * line[piece].astype(np.int64))[0]
    at = np.flatnonzero((piece[1:] == piece[:-1]) & (node[1:] != node[:-1]))
    low, high = np.sort([node[at], node[at + 1]], axis=0).astype(np.int64)
    steps = np.divmod(pd.unique(low * len(xy) + high), len(xy))
    return ends[np.bincount(np.concatenate(steps), minlength=len(xy))[node[ends]] == 1]


def _onto_middles(
    shapely: Any,
    pieces: np.ndarray,
    xy: np.ndarray,
    piece: np.ndarray,
    loose: np.ndarray,
    line: np.ndarray,
    metres: float,
) -> np.ndarray:
    """Each loose end moves, in `xy` too, to the nearest piece, which gains a vertex there."""
    dots = shapely.points(xy[loose])
    at, target = shapely.STRtree(pieces).query(dots, "dwithin", metres)
    gap = shapely.distance(dots[at], pieces[target])
    near = pd.DataFrame({"at": at, "target": target, "gap": gap})
    # The end's own piece, and one that is drawn back along it, end at the very same point.
    own = [shapely.equals(dots[at], shapely.get_point(pieces[target], side)) for side in (0, -1)]
    # Nor may a short piece fold back onto the one from which it starts.
    span = shapely.distance(
        *(shapely.get_point(pieces[piece[loose[at]]], side) for side in (0, -1))
    )
    is_onward = ~own[0] & ~own[1] & (gap < span - _SAME_METRES)
    near = near[(line[piece[loose[at]]] == line[target]) & is_onward]
    near = near[near.gap <= near.groupby("at").gap.transform("min") + _SAME_METRES]
    if near.empty:
        return pieces
    at, target = near.sort_values("gap", kind="stable")[["at", "target"]].to_numpy().T
    along = shapely.line_locate_point(pieces[target], dots[at])
    feet = shapely.get_coordinates(shapely.line_interpolate_point(pieces[target], along))
    _, nearest, which = np.unique(at, return_index=True, return_inverse=True)
    feet = feet[nearest][which]

    steps = np.linalg.norm(np.diff(xy, axis=0, prepend=xy[:1]), axis=1)
    position = pd.Series(steps * (np.diff(piece, prepend=-1) == 0)).groupby(piece).cumsum()
    position = position.mask(np.diff(piece, prepend=-1) != 0, -np.inf)
    position = position.mask(np.diff(piece, append=-1) != 0, np.inf)
    xy[loose[at]] = feet
    owner = np.concatenate([piece, target])
    order = np.lexsort((np.concatenate([position, along]), owner))
    return shapely.linestrings(np.concatenate([xy, feet])[order], indices=owner[order])
