"""Links that name their ends by id, and where those ends are."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.labels import plain_index
from ...inputs.names import find_names
from ..blocks.coordinates import DEGREES, LONGITUDE, Plane, could_be_degrees
from ..tables.formats import need
from ..tables.frames import typed_table
from ..tables.ids import loose_key, match_ids, read_ids, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.table import Table
from .formats.link_file import NODE_IDS, LinkFile, first_of, read_words


def linked_ids(file: LinkFile, what: str) -> tuple[list[str], pd.DataFrame]:
    """The nodes' ids, and each link's row, start and end. `what` is the option with the nodes."""
    table, nodes = file.table, file.nodes
    ends = {"start": file.spellings("from"), "end": file.spellings("to")}
    columns = {end: table.require(*names) for end, names in ends.items()}
    if nodes is None:
        raise InputError(f"{table.source} links {what} by id. Give their id, x and y as {what}.")
    own = {"OSMnx": ("osmid",), "GMNS": ("node_id",)}.get(file.format, ())
    ids = read_unique_ids(nodes, nodes.require(*first_of(nodes, *own, *NODE_IDS)))
    links = {"row": np.arange(len(table.rows))}
    for end, column in columns.items():
        names, codes = read_ids(table, column)
        at = np.array(find_names(names, ids))
        if (at < 0).any():
            known = set(map(loose_key, ids))
            lost = np.array([loose_key(name) not in known for name in names])
            if lost.any():
                table.refuse(
                    lost[codes],
                    column,
                    f"is not among the {what}: {_lost(names, lost, nodes)}",
                    ids,
                )
            try:
                at = match_ids(names, ids, table.source)
            except InputError as error:
                raise InputError(str(error).replace("blocks", what)) from None
        links[end] = at[codes]
    return ids, pd.DataFrame(links)


def _lost(names: list[str], lost: np.ndarray, nodes: Table) -> str:
    return f"{first_few(np.array(names)[lost])}. Add them to {nodes.source}, or correct the link"


def with_drawn_nodes(file: LinkFile) -> LinkFile:
    """OSMnx draws each edge from its first node to its last, so the edges alone will do."""
    table, shapely = file.table, need("shapely", file.table.source)
    shapes = table.shapes.to_numpy()
    if len(bad := table.rows[(shapely.get_type_id(shapes) != 1) | shapely.is_empty(shapes)]):
        raise InputError(f"{table.source}, row {bad[0]} is not a single line. Give the junctions.")
    ids = pd.concat([read_words(table, *file.spellings(end)) for end in ("from", "to")])
    dots = np.concatenate([shapely.get_point(shapes, side) for side in (0, -1)])
    first = ~plain_index(ids).duplicated()
    nodes = typed_table(table.source, ["id"], [ids[first]])
    drawn = need("geopandas", table.source).GeoSeries(dots[first], crs=table.shapes.crs)
    return replace(file, nodes=replace(nodes, shapes=drawn, rows=np.tile(table.rows, 2)[first]))


def coordinate_system(text: str, source: str) -> Any:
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
    crs = None if file.crs is None else coordinate_system(file.crs, file.crs_source or table.source)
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
    if (shapes := _shapes(file)) is None:
        return points, None
    crs = crs if table.shapes is None or table.shapes.crs is None else table.shapes.crs
    shapely = need("shapely", table.source)
    return points, shapely.transform(shapes, lambda xy: plane.place(xy, crs, table.source))


def _plane_for(plane: Plane, crs: Any, file: LinkFile) -> Plane:
    """Blocks that name no system are taken to be in a network's, if that is in metres."""
    is_metric = getattr(crs, "is_projected", False) and crs.axis_info[0].unit_name == "metre"
    if plane.metric is not None or not is_metric:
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
        if len(bad := table.rows[(texts != "") & pd.isna(shapes)]):
            notice(
                f"{table.source}: the geometry in rows {first_few(bad)} is not well-known text. "
                "Those links are taken as straight."
            )
    shapely = need("shapely", table.source)
    is_line = np.isin(shapely.get_type_id(shapes), (1, 5)) & ~shapely.is_empty(shapes)
    return np.where(is_line, shapes, nothing) if is_line.any() else None
