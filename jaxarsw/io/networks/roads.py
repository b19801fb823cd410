"""Roads, from a table of links, a GIS layer, or the files of OSMnx, GMNS or TNTP."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...advice import option, worded
from ...errors import InputError, first_few, notice
from ...transport.drawn import road_links
from ...transport.gaps import Gaps
from ...transport.network import ENDS, Speeds
from ...transport.roads import Roads
from ..blocks.coordinates import DEGREES, LONGITUDE, Plane, could_be_degrees
from ..blocks.places import Places
from ..tables.formats import need, reading
from ..tables.numbers import read_numbers
from ..tables.read import Source
from . import gmns, osmnx, tntp
from .capacities import states_capacities
from .link_file import (
    LINK_COLUMNS,
    LinkColumns,
    LinkFile,
    first_of,
    open_nodes,
    open_table,
    read_loose_words,
    read_units,
    read_words,
)
from .links import drawn_pieces, linked_ids, one_way_links, stated_directions, timed_links

if TYPE_CHECKING:
    from pyproj import CRS

_ENDS = ("from", "to")
_NO_CARS = (
    *("footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "busway"),
    *("sidewalk", "crosswalk", "bikeway"),
)

_WORDS = {"minutes": "time", "length": "length", "speed": "speed"}


def read_roads(
    source: Source,
    junctions: Source | None,
    places: Places,
    speeds: Speeds,
    gaps: Gaps | None = None,
    units: str | None = None,
    crs: str | None = None,
    named: LinkColumns | None = None,
    free_flow: bool = False,
) -> Roads:
    """`units` and `crs` are the user's `road_units` and `road_crs`."""
    given, file = read_units(units), road_file(source, junctions, crs, named or LinkColumns())
    roads = roads_in(file, places.plane, places, speeds, gaps or Gaps(), given)
    # A matrix of times does not remember its roads, so no later step could refuse.
    if not free_flow and states_capacities(file):
        traffic = worded(
            python="use assign(roads, trips), and pass its result to invert as traffic",
            command="name the roads and their trips under [traffic] in a city file, or give "
            "jaxarsw appraise --trips or --driving-share",
        )
        raise InputError(
            f"{file.table.source} has capacities, so its times depend on traffic, and empty roads "
            f"can give quite other answers. For congestion, {traffic}. To keep the file's own "
            f"times, give {option('free_flow', True)}."
        )
    return roads


def road_file(
    source: Source,
    junctions: Source | None,
    crs: str | None,
    named: LinkColumns,
    needs_nodes: bool = True,
) -> LinkFile:
    file = named.read(open_roads(source, junctions, needs_nodes), is_road=True)
    table = file.table
    if file.format == "OSMnx" and file.nodes is None and table.shapes is not None:
        file = file if file.find("from") is None else osmnx.with_drawn_nodes(file)
    return file if crs is None else _in_system(file, crs)


def roads_in(
    file: LinkFile,
    plane: Plane | None,
    places: Places | None,
    speeds: Speeds,
    gaps: Gaps,
    given: Mapping[str, float],
) -> Roads:
    """`given` are the user's units. With no `plane`, the junctions' places are unknown."""
    table = file.table
    kind, closed = _classes(file, speeds)
    shapes: np.ndarray | None
    pieces: np.ndarray | None
    if plane is not None and table.shapes is not None and file.nodes is None:
        file = with_units(file, given)
        pieces, rows = drawn_pieces(file.table, plane)
        # Footways are not joined to roads, but blocks may still join a road where one meets it.
        pieces = gaps.close(table.source, pieces, closed[rows].astype(int))
        unsaid = np.isnan(stated_directions(file)) & ~closed
        points, links = road_links(pieces, rows, unsaid[rows])
        ids, shapes = None, _whole(pieces, rows, table.source)
    else:
        ids, links = linked_ids(file, "junctions")
        points, shapes, pieces = np.full((len(ids), 2), np.nan), None, None
        if plane is not None:
            points, shapes = junction_places(file, plane)
        drawn = np.linalg.norm(points[links.start] - points[links.end], axis=1)
        if shapes is not None:
            drawn = np.fmax(drawn, need("shapely", table.source).length(shapes))
            links["metres"] = drawn
    links = links[~closed[links.row]]
    if links.empty:
        raise InputError(f"{table.source} has no link to travel on.")
    if places is not None:
        places.check_near(points, table.source)
    if pieces is None:
        file = with_units(file, given, drawn)
    car = pd.Series("car", kind.index)

    def usual_speed(rows: np.ndarray) -> pd.Series:
        speed = speeds.of(kind[rows]).to_numpy(float, copy=True)
        speed[np.isnan(speed)] = speeds.of(car[rows[np.isnan(speed)]])
        return pd.Series(speed)

    links = timed_links(file, points, links, car, usual_speed)
    if plane is not None:
        gaps.report(table.source, table.rows, points, links, pieces)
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


def open_roads(source: Source, junctions: Source | None, needs_nodes: bool) -> LinkFile:
    if isinstance(source, str | os.PathLike):
        source = _in_folder(Path(source)) if Path(source).is_dir() else source
        name, start = Path(source).name.lower(), _start(Path(source))
        if ".graphml" in name or b"<graphml" in start:
            if junctions is not None:
                raise InputError(f"{source} holds its own nodes. Leave out the junctions.")
            return osmnx.read_graphml(source)
        if name.endswith(".tntp") or b"<NUMBER OF" in start:
            return tntp.read_tntp(source, junctions, needs_nodes)
        if osmnx.has_graph_layers(source):
            edges = osmnx.read_graph_layer(source, "edges")
            if osmnx.is_osmnx(edges):
                file = osmnx.osmnx_file(edges, open_nodes(junctions))
                return replace(file, nodes=file.nodes or osmnx.read_graph_layer(source, "nodes"))
    table = open_table(source, LINK_COLUMNS)
    plain = LinkFile(table)
    by_id = plain.find("from") is None and (table.shapes is None or junctions is not None)
    if by_id and table.find("from_node_id") is not None:
        return gmns.gmns_file(table, source, junctions, needs_nodes)
    if plain.find("from") is None and table.find("init_node") is not None:
        notice(f"{table.source} has no <FIRST THRU NODE>, so trips may pass through its zones.")
        return tntp.tntp_file(table, open_nodes(junctions))
    if osmnx.is_osmnx(table):
        return osmnx.osmnx_file(table, open_nodes(junctions))
    return LinkFile(table, open_nodes(junctions))


def _start(path: Path) -> bytes:
    if not path.is_file():  # a look into a pipe would use up its start
        return b""
    with reading(path, "file"), path.open("rb") as file:
        return file.read(1024)


def _in_folder(folder: Path) -> Path:
    links = gmns.beside(folder, "link.csv")
    if links:
        return links
    nets = list(filter(tntp.is_net_file, folder.iterdir()))
    if len(nets) == 1:
        return nets[0]
    raise InputError(
        f"{folder} is a folder with neither a link.csv of GMNS nor a single _net.tntp. Name the "
        "file of the roads."
    )


def with_units(
    file: LinkFile, given: Mapping[str, float], drawn: np.ndarray | None = None
) -> LinkFile:
    """`given` are the user's units. `drawn` is each row's metres on the map, if it links ids."""
    for kind in given:
        if file.find(kind) is None or (kind == "length" and drawn is None):
            raise InputError(
                f"{option('road_units')} names a unit of {_WORDS[kind]}, but no {_WORDS[kind]} is "
                f"read from {file.table.source}. Leave it out."
            )
    units = {**file.units, **given}
    if (
        drawn is not None
        and file.format == "TNTP"
        and "minutes" not in units
        and np.isfinite(drawn).any()
    ):
        tntp.check_minutes(file, drawn)
    if drawn is not None and file.format == "GMNS":
        size = None if "length" in given else gmns.length_unit(file, drawn)
        if size:
            units["length"] = size
        if "speed" not in units and file.spellings("speed") == ("free_speed",):
            units["speed"] = gmns.speed_unit(file, units.get("length", 1.0))
    return replace(file, units=units)


def coordinate_system(text: str, source: str) -> "CRS":
    pyproj = need("pyproj", f"The coordinate system of {source}")
    try:
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{source}: {text!r} is not a coordinate system. Name one, as in "
            f"{option('road_crs', 'EPSG:3435')}."
        ) from None


def junction_places(file: LinkFile, plane: Plane) -> tuple[np.ndarray, np.ndarray | None]:
    """The junctions in metres and, if the file has them, the roads' shapes."""
    nodes, table = file.nodes, file.table
    assert nodes is not None
    crs: CRS | str | None = None
    if file.crs is not None:
        crs = coordinate_system(file.crs, file.crs_source or table.source)
    x = first_of(nodes, "x", "x_coord")
    if nodes.shapes is not None or (nodes.find(*x) is None and nodes.find(*LONGITUDE) is not None):
        if nodes.shapes is not None and nodes.shapes.crs is None:
            nodes = replace(nodes, shapes=nodes.shapes.set_crs(crs))
        crs = DEGREES if nodes.shapes is None else nodes.shapes.crs
        plane = _plane_for(plane, crs, file)
        points = plane.points(nodes)
    elif nodes.find(*x) is None:
        points = plane.points(nodes)  # which says what is missing
    else:
        columns = [nodes.require(*x), nodes.require(*first_of(nodes, "y", "y_coord"))]
        xy = read_numbers(nodes, columns)
        for column, values in zip(columns, xy, strict=True):
            nodes.refuse(~np.isfinite(values), column, "is not a coordinate")
        if crs is None and file.format and could_be_degrees(*xy):
            notice(
                f"{nodes.source} names no system. Its x and y are taken as degrees. "
                f"{option('road_crs')} names another."
            )
            crs = DEGREES
        if getattr(crs, "is_geographic", False):
            for column, values, limit in zip(columns, xy, (180, 90), strict=True):
                fix = f"Correct it, or name another system with {option('road_crs')}"
                nodes.refuse(np.abs(values) > limit, column, f"is beyond {limit} degrees. {fix}")
        plane = _plane_for(plane, crs, file)
        points = plane.place(xy.T, crs, nodes.source)
    shapes = _shapes(file)
    if shapes is None:
        return points, None
    crs = crs if table.shapes is None or table.shapes.crs is None else table.shapes.crs
    shapely = need("shapely", table.source)
    return points, shapely.transform(shapes, lambda xy: plane.place(xy, crs, table.source))


def _plane_for(plane: Plane, crs: "CRS | str | None", file: LinkFile) -> Plane:
    """Blocks that name no system are taken to be in a network's, if that is in metres."""
    if plane.metric is not None or crs is None or isinstance(crs, str):
        return plane
    if not (crs.is_projected and crs.axis_info[0].unit_name == "metre"):
        return plane
    notice(f"The blocks' x and y are taken to be in the system of {file.table.source}, {crs.name}.")
    return Plane(crs, crs)


def _shapes(file: LinkFile) -> np.ndarray | None:
    """Each link's line, or None where it has none."""
    table, nothing = file.table, np.array(None)
    if table.shapes is not None:
        shapes = table.shapes.to_numpy()
    else:
        texts = file.shapes
        if texts is None and file.format:
            texts = read_words(table, "geometry").to_numpy(object)
        if texts is None or not (texts != "").any():
            return None
        shapes = need("shapely", table.source).from_wkt(
            np.where(texts == "", nothing, texts), on_invalid="ignore"
        )
        bad = table.rows[(texts != "") & pd.isna(shapes)]
        if len(bad):
            notice(
                f"{table.source}: the geometry in rows {first_few(bad)} is not well-known text. "
                "Those links are taken as straight."
            )
    shapely = need("shapely", table.source)
    is_line = np.isin(shapely.get_type_id(shapes), (1, 5)) & ~shapely.is_empty(shapes)
    return np.where(is_line, shapes, nothing) if is_line.any() else None
