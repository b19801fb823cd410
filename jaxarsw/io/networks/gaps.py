"""Report the gaps in lines and roads: those that were closed, and the parts that stay apart."""

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...numerics.arrays import is_number
from ...transport.parts import Parts, parts_apart
from ..tables.formats import need
from ..tables.table import Table, quoted
from .snapping import MAX_SNAP_METRES, SNAP_METRES, snapped

NEAR_METRES = 100.0  # wider gaps are not measured


class Gaps:
    """The user's tolerance in metres, whether any file had use for it, and what stays apart."""

    def __init__(self, snap: float | None = None) -> None:
        if snap is not None and not (is_number(snap) and 0 <= snap <= MAX_SNAP_METRES):
            raise InputError(f"snap is {snap!r}, but must be 0 to {MAX_SNAP_METRES:g} metres.")
        self.snap, self.used = SNAP_METRES if snap is None else float(snap), False
        self.stated = snap
        self.parts: list[Parts] = []

    def close(self, table: Table, pieces: np.ndarray, line: np.ndarray) -> np.ndarray:
        self.used = True
        pieces, moved = snapped(pieces, line, self.snap)
        if count := np.count_nonzero(moved > 1e-6):
            notice(
                f"{table.source}: to close gaps, the ends of pieces are moved by up to "
                f"{moved.max():.2g} m ({count:,} in all). {option('snap')} allows {self.snap:g} m."
            )
        return pieces

    def report(
        self,
        table: Table,
        points: np.ndarray,
        links: pd.DataFrame,
        pieces: np.ndarray | None,
        is_new: bool = False,
    ) -> None:
        """`links` have a start, an end, a row, perhaps a line and, if they were drawn, a piece.

        A narrow gap in a line that `is_new` is refused, since the whole answer rides on that line.
        """
        start, end = links.start.to_numpy(), links.end.to_numpy()
        metres = np.asarray(
            links.get("metres", np.linalg.norm(points[start] - points[end], axis=1))
        )
        names = links.get("line", pd.Series("", links.index))
        line = pd.factorize(links.get("service", names))[0]
        if not (part := parts_apart(start, end, line, metres)).any():
            return
        each = pd.DataFrame({"part": part, "line": names, "row": table.rows[links.row]})
        each = each.assign(km=metres / 1000, x=points[start, 0], y=points[start, 1])
        firsts = dict.fromkeys(("line", "row", "km", "x", "y"), "first")
        found = each[part > 0].groupby("part").agg(firsts | {"row": "min", "km": "sum"})
        found.insert(3, "gap_metres", np.nan)
        segments = np.stack([points[start], points[end]], axis=1)
        if pieces is not None:
            drawn, at = np.unique(links.piece, return_index=True)
            found.update(_nearest_gaps(pieces[drawn], part[at], line[at]))
            xy, piece = need("shapely", table.source).get_coordinates(
                pieces[drawn], return_index=True
            )
            step = np.flatnonzero(piece[1:] == piece[:-1])
            segments, part = np.stack([xy[step], xy[step + 1]], axis=1), part[at][piece[step]]
        snap = None if pieces is None else self.snap
        self.parts.append(Parts(table.source, snap, found.reset_index(), segments, part))
        message = _message(table.source, found, metres.sum() / 1000)
        if is_new and self.stated is None and (found.gap_metres > 0).any():
            raise InputError(
                f"{message} Nobody could ride across. Close it with "
                f"{option('snap', int(found.gap_metres.max()) + 1)}, or keep it with "
                f"{option('snap', 1)}."
            )
        notice(message)


def _message(source: str, found: pd.DataFrame, km: float) -> str:
    lines = [quoted(name) for name in found.line.unique() if name]
    parts = "1 part does" if len(found) == 1 else f"{len(found):,} parts do"
    message = (
        f"{source}: {parts} not meet the rest of {first_few(lines) or 'the roads'} "
        f"({found.km.sum():,.1f} of {km:,.1f} km, from row {first_few(found.row)})."
    )
    if len(gaps := found.gap_metres[found.gap_metres > 0]):
        wider = f"a wider {option('snap')}"
        message += f" The narrowest gap is {gaps.min():.3g} m, which {wider} would close."
    if (found.gap_metres == 0).any():
        message += " Lines that cross without a shared vertex are a bridge."
    return message


def _nearest_gaps(pieces: np.ndarray, part: np.ndarray, line: np.ndarray) -> pd.DataFrame:
    """For each part apart, the distance to another of its line, and where that is."""
    shapely = need("shapely", "A layer")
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
