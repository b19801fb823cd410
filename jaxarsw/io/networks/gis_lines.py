"""Cut the lines of a GIS layer into links, at their junctions and stations."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, first_few, notice
from ...transport.network import distinct_points
from ..blocks.plane import Plane
from ..tables.extras import need
from ..tables.table import Table

STATION_METRES = 100.0  # how far beside its line a station may be drawn
ROAD_STEP_METRES = 200.0  # bends this far apart are kept, for blocks to join the road at


def road_links(table: Table, plane: Plane) -> tuple[np.ndarray, pd.DataFrame]:
    parts, rows = _parts(table, plane)
    points, cuts = _vertices(parts)
    step = (cuts.along // ROAD_STEP_METRES).diff() != 0
    return points, _links(cuts[cuts.junction | step], rows).drop(columns=["board", "alight"])


def line_links(
    table: Table, stations: Table | None, plane: Plane, line: pd.Series, mode: pd.Series
) -> tuple[np.ndarray, pd.DataFrame]:
    parts, rows = _parts(table, plane)
    points, cuts = _vertices(parts)
    if stations is None:
        notice(f"{table.source} comes without stations, so each of its vertices is taken as one.")
        return points, _links(cuts.assign(stop=True), rows)
    names = {"line": line.to_numpy()[rows], "mode": mode.to_numpy()[rows]}
    places = plane.points(stations)
    stops = _stops(parts, places, stations, names, table.source)
    cuts = pd.concat([cuts[cuts.junction], stops.assign(point=stops.point + len(points))])
    cuts = cuts.sort_values(["part", "along", "stop"])
    return np.concatenate([points, places]), _links(cuts, rows)


def _parts(table: Table, plane: Plane) -> tuple[np.ndarray, np.ndarray]:
    """Single lines, and the row of each."""
    shapes = plane.shapes(table)
    kinds = table.shapes.geom_type.to_numpy()
    if len(bad := np.flatnonzero(~np.isin(kinds, ("LineString", "MultiLineString")))):
        raise InputError(
            f"{table.source}, row {table.rows[bad[0]]} is a {kinds[bad[0]]}, not a line."
        )
    return need("shapely", table.source).get_parts(shapes, return_index=True)


def _vertices(parts: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """A junction is an end or a shared vertex. Lines that merely cross are a bridge."""
    coordinates, part = need("shapely", "A layer").get_coordinates(parts, return_index=True)
    points, point = distinct_points(coordinates)
    first, last = np.diff(part, prepend=-1) != 0, np.diff(part, append=-1) != 0
    steps = np.linalg.norm(np.diff(coordinates, axis=0, prepend=0), axis=1)
    along = pd.Series(np.where(first, 0, steps)).groupby(part).cumsum()
    junction = first | last | (np.bincount(point)[point] > 1)
    columns = {"part": part, "along": along, "point": point, "junction": junction, "stop": False}
    return points, pd.DataFrame(columns)


def _stops(
    parts: np.ndarray, places: np.ndarray, stations: Table, names: dict[str, Any], source: str
) -> pd.DataFrame:
    """Where each station lies along each line that passes it and that it does not rule out."""
    shapely = need("shapely", source)
    dots = shapely.points(places)
    point, part = shapely.STRtree(parts).query(dots, "dwithin", STATION_METRES)
    found = {name: at for name in names if (at := stations.find(name)) is not None}
    for name, column in found.items():
        cells = stations.cells(column).to_pylist()
        served = [{word.strip() for word in re.split("[,;]", cell.casefold())} for cell in cells]
        fits = [
            not cells[at] or not passing or passing.casefold() in served[at]
            for at, passing in zip(point, names[name][part], strict=True)
        ]
        point, part = point[fits], part[fits]
    if not found and len(set(names["mode"])) > 1:
        notice(
            f"{stations.source} has no column mode or line, so every line of every mode stops at "
            f"each station within {STATION_METRES:g} m."
        )
    unserved = stations.rows[np.setdiff1d(np.arange(len(places)), point)]
    problem = f"within {STATION_METRES:g} m of a line of theirs in {source}"
    if len(places) - len(unserved) < 2:
        raise InputError(f"{stations.source}: fewer than two stations are {problem}.")
    if len(unserved):
        notice(f"{stations.source}: the stations in rows {first_few(unserved)} are not {problem}.")
    along = shapely.line_locate_point(parts[part], dots[point])
    # A station past the end of a piece must not shorten the ride along the next piece.
    beyond = shapely.distance(parts[part], dots[point]) * ~shapely.is_closed(parts[part])
    at_end = along >= shapely.length(parts[part]) - 1e-6
    along += beyond * (at_end.astype(int) - (along <= 1e-6))
    return pd.DataFrame({"part": part, "along": along, "point": point, "stop": True})


def _links(cuts: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """From each cut to the next. `share` is the link's part of its row's length."""
    part, along, point, stop = (
        cuts[name].to_numpy() for name in ("part", "along", "point", "stop")
    )
    at = np.flatnonzero(part[1:] == part[:-1])
    row, metres = rows[part[at]], along[at + 1] - along[at]
    ends = {"start": point[at], "end": point[at + 1], "board": stop[at], "alight": stop[at + 1]}
    share = metres / np.maximum(np.bincount(row, metres)[row], 1e-9)
    return pd.DataFrame({"row": row, "metres": metres, "share": share, **ends})
