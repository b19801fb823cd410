"""Gaps in lines and roads: close the narrow ones, and report the parts that stay apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..advice import option
from ..errors import InputError, first_few, notice
from ..numerics.arrays import is_number
from .network import distinct_points

_SUMMARISED = 20

NEAR_METRES = 100.0  # wider gaps are not measured

SNAP_METRES, MAX_SNAP_METRES = 1.0, 500.0
_MAX_PAIRS = 30_000_000
_SAME_METRES = 0.01  # vertices this close differ only by rounding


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

    def summary(self) -> dict[str, object]:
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


class Gaps:
    """The user's tolerance in metres, whether any file had use for it, and what stays apart."""

    def __init__(self, snap: float | None = None) -> None:
        if snap is not None and not (is_number(snap) and 0 <= snap <= MAX_SNAP_METRES):
            raise InputError(f"snap is {snap!r}, but must be 0 to {MAX_SNAP_METRES:g} metres.")
        self.snap, self.used = SNAP_METRES if snap is None else float(snap), False
        self.stated = snap
        self.parts: list[Parts] = []

    def close(self, source: str, pieces: np.ndarray, line: np.ndarray) -> np.ndarray:
        self.used = True
        pieces, moved = snapped(pieces, line, self.snap)
        count = np.count_nonzero(moved > 1e-6)
        if count:
            notice(
                f"{source}: to close gaps, the ends of pieces are moved by up to "
                f"{moved.max():.2g} m ({count:,} in all). {option('snap')} allows {self.snap:g} m."
            )
        return pieces

    def report(
        self,
        source: str,
        rows: np.ndarray,
        points: np.ndarray,
        links: pd.DataFrame,
        pieces: np.ndarray | None,
        is_new: bool = False,
    ) -> None:
        """`links` have a start, an end, a row of `rows`, perhaps a line and, if drawn, a piece.

        A narrow gap in a line that `is_new` is refused, since the whole answer rides on that line.
        """
        start, end = links.start.to_numpy(), links.end.to_numpy()
        metres = np.asarray(
            links.get("metres", np.linalg.norm(points[start] - points[end], axis=1))
        )
        names = links.get("line", pd.Series("", links.index))
        line = pd.factorize(links.get("service", names))[0]
        part = parts_apart(start, end, line, metres)
        if not part.any():
            return
        each = pd.DataFrame({"part": part, "line": names, "row": rows[links.row]})
        each = each.assign(km=metres / 1000, x=points[start, 0], y=points[start, 1])
        firsts = dict.fromkeys(("line", "row", "km", "x", "y"), "first")
        found = each[part > 0].groupby("part").agg(firsts | {"row": "min", "km": "sum"})
        found.insert(3, "gap_metres", np.nan)
        segments = np.stack([points[start], points[end]], axis=1)
        if pieces is not None:
            import shapely

            drawn, at = np.unique(links.piece, return_index=True)
            found.update(_nearest_gaps(pieces[drawn], part[at], line[at]))
            xy, piece = shapely.get_coordinates(pieces[drawn], return_index=True)
            step = np.flatnonzero(piece[1:] == piece[:-1])
            segments, part = np.stack([xy[step], xy[step + 1]], axis=1), part[at][piece[step]]
        snap = None if pieces is None else self.snap
        self.parts.append(Parts(source, snap, found.reset_index(), segments, part))
        message = _message(source, found, metres.sum() / 1000)
        if is_new and self.stated is None and (found.gap_metres > 0).any():
            raise InputError(
                f"{message} Nobody could ride across. Close it with "
                f"{option('snap', int(found.gap_metres.max()) + 1)}, or keep it with "
                f"{option('snap', 1)}."
            )
        notice(message)


def _message(source: str, found: pd.DataFrame, km: float) -> str:
    lines = [f"{name!r:.60}" for name in found.line.unique() if name]
    parts = "1 part does" if len(found) == 1 else f"{len(found):,} parts do"
    message = (
        f"{source}: {parts} not meet the rest of {first_few(lines) or 'the roads'} "
        f"({found.km.sum():,.1f} of {km:,.1f} km, from row {first_few(found.row)})."
    )
    gaps = found.gap_metres[found.gap_metres > 0]
    if len(gaps):
        wider = f"a wider {option('snap')}"
        message += f" The narrowest gap is {gaps.min():.3g} m, which {wider} would close."
    if (found.gap_metres == 0).any():
        message += " Lines that cross without a shared vertex are a bridge."
    return message


def _nearest_gaps(pieces: np.ndarray, part: np.ndarray, line: np.ndarray) -> pd.DataFrame:
    """For each part apart, the distance to another of its line, and where that is."""
    import shapely

    apart = np.flatnonzero(part)
    around = shapely.bounds(pieces[apart]) + NEAR_METRES * np.array([-1, -1, 1, 1])
    at, other = shapely.STRtree(pieces).query(shapely.box(*around.T))
    own = apart[at]
    own, other = np.array([own, other])[:, (part[own] != part[other]) & (line[own] == line[other])]
    gap = shapely.distance(pieces[own], pieces[other])
    near = pd.DataFrame({"own": own, "other": other, "gap_metres": gap}, part[own])
    near = near[gap <= NEAR_METRES].sort_values("gap_metres", kind="stable")
    near = near[~near.index.duplicated()]
    across = shapely.shortest_line(pieces[near.own], pieces[near.other])
    x, y = shapely.get_coordinates(across)[::2].T
    return near[["gap_metres"]].assign(x=x, y=y)


def snapped(pieces: np.ndarray, line: np.ndarray, metres: float) -> tuple[np.ndarray, np.ndarray]:
    """The pieces with their ends moved onto others of their `line`, and how far each end moved.

    An end joins any vertex within `metres`. If it then leads nowhere, it joins the middle of a
    piece too. Lines that only cross stay a bridge, even one that is drawn in two pieces.
    """
    import shapely

    xy, piece = shapely.get_coordinates(pieces, return_index=True)
    first = np.flatnonzero(np.diff(piece, prepend=-1))
    ends = np.concatenate([first, np.flatnonzero(np.diff(piece, append=-1))])
    drawn = xy[ends]
    if metres > 0:
        xy = _onto_vertices(xy, piece, ends, line, shapely.length(pieces), metres)
    pieces = shapely.linestrings(xy, indices=piece)
    loose = _loose(xy, piece, ends, line) if metres > 0 else np.empty(0, int)
    if len(loose):
        pieces = _onto_middles(pieces, xy, piece, loose, line, metres)
    return pieces, np.linalg.norm(xy[ends] - drawn, axis=1)


def _onto_vertices(
    xy: np.ndarray,
    piece: np.ndarray,
    ends: np.ndarray,
    line: np.ndarray,
    lengths: np.ndarray,
    metres: float,
) -> np.ndarray:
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
    pieces: np.ndarray,
    xy: np.ndarray,
    piece: np.ndarray,
    loose: np.ndarray,
    line: np.ndarray,
    metres: float,
) -> np.ndarray:
    """Each loose end moves, in `xy` too, to the nearest piece, which gains a vertex there."""
    import shapely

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
