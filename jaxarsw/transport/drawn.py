"""Cut drawn lines and roads into links, at their junctions and stations."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..advice import option
from ..errors import InputError, first_few, notice
from ..inputs.names import loose_name
from .gaps import MAX_SNAP_METRES
from .network import distinct_points, listed_back

STATION_METRES = 100.0  # how far beside its line a station may be drawn
ROAD_STEP_METRES = 200.0  # bends this far apart are kept, for blocks to join the road at
_SAME_METRES = 0.01
_BEND_METRES = 150.0  # vertices that are mostly nearer to each other than this are no stations


class Stations(NamedTuple):
    """Points beside the lines, from these rows of the file `source`.

    `serving` has the file's columns line and mode, if any, whose cells list what stops there.
    """

    source: str
    rows: np.ndarray
    points: np.ndarray
    serving: dict[str, list[str]]


def road_links(
    pieces: np.ndarray, rows: np.ndarray, unsaid: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """`unsaid` marks the pieces whose direction is not stated."""
    points, cuts = _vertices(pieces, np.zeros(len(pieces), int), unsaid)
    step = (cuts.along // ROAD_STEP_METRES).diff() != 0
    return points, _links(cuts[cuts.junction | step], rows).drop(columns=["board", "alight"])


def line_links(
    pieces: np.ndarray,
    about: pd.DataFrame,
    stations: Stations | None,
    source: str,
    snap: float | None,
) -> tuple[np.ndarray, pd.DataFrame]:
    """`about` has each piece's line, mode, service and `unsaid`, by its row. Stations come last."""
    rows, service = about.index.to_numpy(), about.service.to_numpy()
    points, vertices = _vertices(pieces, service, about.unsaid.to_numpy())
    if stations is None:
        links = _links(vertices.assign(stop=True), rows)
        step = links.metres.median()
        if step < _BEND_METRES:
            raise InputError(
                f"{source} comes without stations, and its vertices are typically {step:.0f} m "
                f"apart, so they are bends and not stops. Give a layer of points as "
                f"{option('stations')}."
            )
        notice(f"{source} comes without stations, so each of its vertices is taken as one.")
        return points, links
    stops = _stops(pieces, stations, about, source, snap)
    cuts = vertices[vertices.junction].assign(service=lambda cuts: service[cuts.piece])
    cuts = _with_stops(cuts, stops.assign(point=stops.point + len(points)), service)
    # A stop takes the direction of the stretch on which it lies.
    cuts["twin"] = cuts.twin.astype(float).groupby(cuts.piece).ffill()
    cuts["twin"] = cuts.twin.groupby(cuts.piece).bfill().astype(bool)
    points, links = np.concatenate([points, stations.points]), _links(cuts, rows)
    return points, links.assign(path=_paths(links, points, vertices))


def _vertices(
    pieces: np.ndarray, service: np.ndarray, unsaid: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """A junction is an end or a shared vertex. Lines that merely cross are a bridge.

    `twin` says whether the step to the next vertex is also drawn the other way.
    """
    import shapely

    coordinates, piece = shapely.get_coordinates(pieces, return_index=True)
    points, point = distinct_points(coordinates)
    first, last = np.diff(piece, prepend=-1) != 0, np.diff(piece, append=-1) != 0
    steps = np.linalg.norm(np.diff(coordinates, axis=0, prepend=0), axis=1)
    along = pd.Series(np.where(first, 0, steps)).groupby(piece).cumsum()
    junction = first | last | (np.bincount(point)[point] > 1)
    twin = listed_back(point, np.roll(point, -1), service[piece], unsaid[piece] & ~last)
    twin[last] = twin[np.roll(last, -1)]
    columns = {"piece": piece, "along": along, "point": point, "junction": junction, "twin": twin}
    return points, pd.DataFrame(columns).assign(stop=False)


def _stops(
    pieces: np.ndarray,
    stations: Stations,
    about: pd.DataFrame,
    source: str,
    snap: float | None,
) -> pd.DataFrame:
    """Where each station lies along each piece that passes it and that it does not rule out."""
    import shapely

    dots = shapely.points(stations.points)
    tree, reach = shapely.STRtree(pieces), max(STATION_METRES, snap or 0)
    beside = tree.query_nearest(dots, return_distance=True, all_matches=False)[1]
    # A layer with stations far from every line is one of other lines too.
    if snap is None and reach < beside.max() < MAX_SNAP_METRES:
        raise InputError(
            f"{stations.source}: the stations in rows {first_few(stations.rows[beside > reach])} "
            f"are up to {beside.max():.0f} m beside the lines of {source}, which would not stop "
            f"there. Serve them with {option('snap', int(beside.max()) + 1)}, or leave them out "
            f"with {option('snap', 1)}."
        )
    point, piece = tree.query(dots, "dwithin", reach)
    for name, cells in stations.serving.items():
        served = [set(map(loose_name, re.split("[,;]", cell))) for cell in cells]
        fits = [
            not cells[at] or not passing or loose_name(passing) in served[at]
            for at, passing in zip(point, about[name].to_numpy()[piece], strict=True)
        ]
        point, piece = point[fits], piece[fits]
    if not stations.serving and about["mode"].nunique() > 1:
        notice(
            f"{stations.source} has no column mode or line, so every line of every mode stops at "
            f"each station within {reach:g} m."
        )
    unserved = stations.rows[np.setdiff1d(np.arange(len(dots)), point)]
    problem = f"within {reach:g} m of a line of theirs in {source}"
    if len(dots) - len(unserved) < 2:
        raise InputError(f"{stations.source}: fewer than two stations are {problem}.")
    if len(unserved):
        notice(f"{stations.source}: the stations in rows {first_few(unserved)} are not {problem}.")
    passing = pieces[piece]
    along, gap = (
        shapely.line_locate_point(passing, dots[point]),
        shapely.distance(passing, dots[point]),
    )
    side = (along >= shapely.length(passing) - 1e-6).astype(int) - (along <= 1e-6)
    beyond = gap * side * ~shapely.is_closed(passing)
    columns = {"piece": piece, "along": along, "point": point, "gap": gap, "beyond": beyond}
    return pd.DataFrame(columns).assign(stop=True)


def _with_stops(cuts: pd.DataFrame, stops: pd.DataFrame, service: np.ndarray) -> pd.DataFrame:
    """Put each station on its line once, however many pieces meet near it.

    A piece that comes nearest to the station at a junction leaves it to any piece that comes
    nearer from there. If none does, the junction is the station.
    """
    junctions = cuts.filter(["piece", "along", "service"]).assign(junction=cuts.point)
    stops = pd.merge_asof(
        stops.sort_values("along"),
        junctions.sort_values("along"),
        on="along",
        by="piece",
        tolerance=_SAME_METRES,
        direction="nearest",
    ).assign(service=lambda stops: service[stops.piece])
    meeting = stops.filter(["piece", "point", "gap"]).merge(junctions, on="piece")
    keys = ["point", "service", "junction"]
    rivals = meeting.groupby(keys).gap.agg(nearest="min", meeting="size")
    stops = stops.fillna({"junction": -1}).astype({"junction": int}).join(rivals, on=keys)
    stops = stops[~(stops.nearest < stops.gap - _SAME_METRES)].sort_values("gap", kind="stable")
    on_junction = (stops.meeting > 1) | ((stops.meeting == 1) & (stops.gap <= _SAME_METRES))
    taken = stops[on_junction].drop_duplicates(["service", "junction"])
    station = taken.set_index(["service", "junction"]).point.rename("station")
    cuts, stops = cuts.join(station, on=["service", "point"]), stops.join(station, on=keys[1:])
    cuts = cuts.assign(point=cuts.station.fillna(cuts.point).astype(int), stop=cuts.station.notna())
    # A station past the end of its line is ridden to.
    stops = stops[stops.point != stops.station]
    stops = stops.assign(along=stops.along + stops.beyond * (stops.meeting == 1))
    kept = ["piece", "along", "point", "stop", "twin"]
    both = pd.concat([cuts.filter(kept), stops.filter(kept)], ignore_index=True)
    return both.sort_values(["piece", "along", "stop"], kind="stable")


def _links(cuts: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """From each cut to the next. `share` is the link's part of its row's length."""
    piece, along, point, stop, twin = (
        cuts[name].to_numpy() for name in ("piece", "along", "point", "stop", "twin")
    )
    at = np.flatnonzero(piece[1:] == piece[:-1])
    row, metres = rows[piece[at]], along[at + 1] - along[at]
    ends = {"start": point[at], "end": point[at + 1], "board": stop[at], "alight": stop[at + 1]}
    share = metres / np.maximum(np.bincount(row, metres)[row], 1e-9)
    place = {"piece": piece[at], "along": along[at], "metres": metres}
    return pd.DataFrame({"row": row, **place, "share": share, "twin": twin[at], **ends})


def _paths(links: pd.DataFrame, points: np.ndarray, vertices: pd.DataFrame) -> pd.Series:
    """Each link's coordinates: its ends, and the vertices between them."""
    span = vertices.along.max() + 4 * MAX_SNAP_METRES
    position, xy = vertices.piece * span + vertices.along, points[vertices.point]
    first = np.searchsorted(position, links.piece * span + links.along + _SAME_METRES)
    last = np.searchsorted(position, links.piece * span + links.along + links.metres - _SAME_METRES)
    ends = zip(points[links.start], first, last, points[links.end], strict=True)
    return pd.Series([np.vstack([a, xy[i:j], b]) for a, i, j, b in ends], links.index, object)


def between_stations(links: pd.DataFrame) -> pd.DataFrame:
    """One-way links, run together wherever a line neither stops nor forks, each with its shape.

    Without this a link's value would depend on where the layer happens to be cut into pieces.
    """
    import shapely

    links = links[links.start != links.end].reset_index(drop=True)
    following = _following(links)
    rides = []
    for first in np.setdiff1d(links.index, following).tolist():
        ride = [first]
        rides.append(ride)
        while following[ride[-1]] >= 0:
            ride.append(following[ride[-1]])
    paths = [
        path[::-1] if back else path for path, back in zip(links.path, links.back, strict=True)
    ]
    minutes = links.minutes.to_numpy()
    last = [ride[-1] for ride in rides]
    return (
        links.loc[[ride[0] for ride in rides]]
        .assign(end=links.end[last].to_numpy(), alight=links.alight[last].to_numpy())
        .assign(minutes=[minutes[ride].sum() for ride in rides])
        .assign(shape=[shapely.LineString(np.vstack([paths[at] for at in ride])) for ride in rides])
        .reset_index(drop=True)
    )


def _following(links: pd.DataFrame) -> np.ndarray:
    """For each link that ends at a plain joint, the one link onward. For the others, −1."""
    ends = links.filter(["service", "start", "end", "alight"]).reset_index(names="link")
    pairs = ends[~ends.alight].merge(
        ends, left_on=["service", "end"], right_on=["service", "start"], suffixes=("", "_next")
    )
    pairs = pairs[pairs.start != pairs.end_next]
    is_fork = pairs.link.duplicated(keep=False) | pairs.link_next.duplicated(keep=False)
    following = np.full(len(links), -1)
    following[pairs.link[~is_fork]] = pairs.link_next[~is_fork]
    return following
