"""Roads, from a table of links, a GIS layer, or the files of OSMnx, GMNS or TNTP."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...transport.loads import ENDS
from ...transport.network import Speeds
from ...transport.roads import Roads
from ..blocks.places import Places
from ..tables.formats import need
from ..tables.read import Source
from .direction import one_way_links, stated_directions
from .formats.columns import LinkColumns
from .formats.link_file import LinkFile, first_of, read_loose_words, read_units, read_words
from .formats.opening import open_roads
from .formats.units import with_units
from .gaps import Gaps
from .gis_lines import drawn_pieces, road_links
from .link_times import timed_links
from .nodes import coordinate_system, junction_places, linked_ids, with_drawn_nodes

_ENDS = ("from", "to")
_NO_CARS = (
    *("footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "busway"),
    *("sidewalk", "crosswalk", "bikeway"),
)


def read_roads(
    source: Source,
    junctions: Source | None,
    places: Places,
    speeds: Speeds,
    gaps: Gaps | None = None,
    units: str | None = None,
    crs: str | None = None,
    named: LinkColumns | None = None,
) -> Roads:
    """`units` and `crs` are the user's `road_units` and `road_crs`."""
    given, gaps = read_units(units), gaps or Gaps()
    file = (named or LinkColumns()).read(open_roads(source, junctions), is_road=True)
    table = file.table
    if file.format == "OSMnx" and file.nodes is None and table.shapes is not None:
        file = file if file.find("from") is None else with_drawn_nodes(file)
    file = file if crs is None else _in_system(file, crs)
    kind, closed = _classes(file, speeds)
    shapes: np.ndarray | None
    pieces: np.ndarray | None
    if table.shapes is not None and file.nodes is None:
        file = with_units(file, given)
        pieces, rows = drawn_pieces(file.table, places.plane)
        # Footways are not joined to roads, but blocks may still join a road where one meets it.
        pieces = gaps.close(table, pieces, closed[rows].astype(int))
        unsaid = np.isnan(stated_directions(file)) & ~closed
        points, links = road_links(pieces, rows, unsaid[rows])
        ids, shapes = None, _whole(pieces, rows, table.source)
    else:
        ids, links = linked_ids(file, "junctions")
        (points, shapes), pieces = junction_places(file, places.plane), None
        drawn = np.linalg.norm(points[links.start] - points[links.end], axis=1)
        if shapes is not None:
            drawn = np.fmax(drawn, need("shapely", table.source).length(shapes))
            links["metres"] = drawn
    links = links[~closed[links.row]]
    if links.empty:
        raise InputError(f"{table.source} has no link to travel on.")
    places.check_near(points, table.source)
    if pieces is None:
        file = with_units(file, given, drawn)
    car = pd.Series("car", kind.index)

    def usual_speed(rows: np.ndarray) -> pd.Series:
        speed = speeds.of(kind[rows]).to_numpy(float, copy=True)
        speed[np.isnan(speed)] = speeds.of(car[rows[np.isnan(speed)]])
        return pd.Series(speed)

    links = timed_links(file, points, links, car, usual_speed)
    gaps.report(table, points, links, pieces)
    return _roads(file, points, one_way_links(file, links), ids, shapes)


def _in_system(file: LinkFile, crs: str) -> LinkFile:
    system, located = coordinate_system(crs, "road_crs"), file.nodes or file.table
    if located.shapes is None and any(located.find(name) is not None for name in ("x", "x_coord")):
        return replace(file, crs=crs)
    if located.shapes is None or located.shapes.crs is not None:
        raise InputError(
            f"{option('road_crs')} is for x and y in no stated system, which {located.source} "
            "does not have. Leave it out."
        )
    if file.nodes is None:
        return replace(file, table=replace(located, shapes=located.shapes.set_crs(system)))
    return replace(file, crs=crs)


def _classes(file: LinkFile, speeds: Speeds) -> tuple[pd.Series, np.ndarray]:
    """Each row's class, and whether it is closed to cars. A speed opens a class."""
    cells = read_loose_words(file.table, *file.spellings("class"))
    barred = set(_NO_CARS) - set(speeds.known)
    # OSMnx lists the classes of the stretches that it has merged into one edge.
    listed = {cell: re.findall("'([^']+)'", cell) or [cell] for cell in cells.unique()}

    def slowest(names: list[str]) -> str:
        return min(names, key=lambda name: -1 if name in barred else speeds.known.get(name, np.inf))

    kind = cells.map({cell: slowest(names) for cell, names in listed.items()})
    speeds.of(kind[kind.isin(_NO_CARS)])
    closed = kind.isin(barred).to_numpy() | (False if file.closed is None else file.closed)
    if closed.any():
        reasons = kind.where(kind.isin(barred), read_words(file.table, "allowed_uses"))
        notice(
            f"{file.table.source}: {closed.sum():,} of {len(closed):,} roads are not for cars, and "
            f"are left out ({first_few(reasons[closed].unique())})."
        )
    return kind, closed


def _whole(pieces: np.ndarray, rows: np.ndarray, source: str) -> np.ndarray:
    """Each row's shape."""
    if len(pieces) == rows[-1] + 1:
        return pieces
    return need("shapely", source).multilinestrings(pieces, indices=rows)


def _roads(
    file: LinkFile,
    points: np.ndarray,
    links: pd.DataFrame,
    ids: list[str] | None,
    shapes: np.ndarray | None,
) -> Roads:
    """Gather the links by their row and direction. A row's links are in the order drawn."""
    ways, road = np.unique(2 * links.row + links.back, return_inverse=True)
    row, back = np.divmod(ways, 2)
    by_road = links.groupby(road)
    start = np.where(back, by_road.start.last(), by_road.start.first())
    end = np.where(back, by_road.end.first(), by_road.end.last())
    own = [read_words(file.table, *first_of(file.table, *file.spellings(side))) for side in _ENDS]
    if ids is not None:
        ends = [np.array(ids, object)[at] for at in (start, end)]
    elif all((names != "").all() for names in own):
        ends = [np.where(back, own[1 - at][row], own[at][row]) for at in (0, 1)]
    else:
        ends = [[f"junction {point + 1}" for point in at] for at in (start, end)]
    name = first_of(file.table, *file.spellings("link"))
    table = pd.DataFrame(
        {
            "row": file.table.rows[row],
            "link": read_words(file.table, *name).to_numpy()[row],
            "from_id": ends[0],
            "to_id": ends[1],
            "minutes": np.bincount(road, links.minutes),
        }
    )
    table[ENDS] = np.column_stack([points[start], points[end]])
    if shapes is not None:
        table["shape"] = _from_start(shapes[row], points[start], points[end], file.table.source)
    links = links.filter(["start", "end", "minutes"]).assign(
        road=road, share=links.get("share", 1.0)
    )
    # Every search would pay for the bends and the nodes that no road ends at.
    used, which = np.unique(links[["start", "end"]], return_inverse=True)
    links[["start", "end"]] = which.reshape(-1, 2)
    zones = np.flatnonzero([] if file.zones is None else file.zones[used])
    return Roads(points[used], links, table, zones)


def _from_start(shapes: np.ndarray, start: np.ndarray, end: np.ndarray, source: str) -> np.ndarray:
    """Shapes that run in the direction of travel, and straight lines where there are none."""
    shapely = need("shapely", source)
    straight = pd.isna(shapes)
    shapes[straight] = shapely.linestrings(np.stack([start, end], axis=1)[straight])
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    first = xy[np.diff(owner, prepend=-1) != 0]
    against = np.linalg.norm(first - end, axis=1) < np.linalg.norm(first - start, axis=1)
    shapes[against] = shapely.reverse(shapes[against])
    return shapes
