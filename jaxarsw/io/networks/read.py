"""Lines and roads, from a list of stops, a table of links or a GIS layer."""

import os

import numpy as np
import pandas as pd

from ...errors import InputError, first_few, notice
from ...transport.network import Network, Speeds, distinct_points
from ..blocks.places import Places
from ..blocks.plane import LONGITUDE, PLACE_COLUMNS
from ..tables.binary import format_of
from ..tables.frames import frame_table
from ..tables.gis import read_layer
from ..tables.ids import match_ids, read_ids, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.read import Source, read_table, source_name
from ..tables.table import Table, quoted
from .gis_lines import line_links, road_links
from .link_times import NUMBERS, read_words, timed_network

_FROM, _TO = ("from_id", "from", "source"), ("to_id", "to", "target")
_CLASS = ("class", "fclass", "highway")
_COLUMNS = (*_FROM, *_TO, *PLACE_COLUMNS, *_CLASS, *NUMBERS, "line", "mode", "oneway", "sequence")
_NO_CARS = ("footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "busway")


def read_lines(source: Source, stations: Source | None, places: Places, speeds: Speeds) -> Network:
    table = _open(source, _COLUMNS)
    stops = _nodes(stations)
    mode, line = (read_words(table, name).str.casefold() for name in ("mode", "line"))
    if (column := table.find("mode")) is not None:
        table.refuse((mode == "").to_numpy(), column, "must name a mode, such as rail or bus")
    else:
        mode[:] = "rail"
        if table.find(*NUMBERS["speed"]) is None and table.find(*NUMBERS["minutes"]) is None:
            notice(f"{table.source} has no mode: it is rail, at {speeds.known['rail']:g} km/h.")
    if table.shapes is not None and not (table.shapes.geom_type == "Point").all():
        points, links = line_links(table, stops, places.plane, line, mode)
    elif table.find(*_FROM) is not None:
        points, links = _edges(table, stops, places, "stations")
    else:
        if stops is not None:
            notice(f"{table.source} lists its own stops, so {stops.source} is not used.")
        if table.find("line") is not None:
            table.refuse((line == "").to_numpy(), table.require("line"), "must name a line")
        points, links = _stop_list(table, places, line, mode)
    # As in the paper, the unnamed lines of one mode are one system, with free changes.
    links["line"] = (mode + " " + line).to_numpy()[links.row]
    links = links.assign(**{name: links.get(name, True) for name in ("board", "alight")})
    return timed_network(table, points, links, mode, speeds.of(mode), places)


def read_roads(source: Source, junctions: Source | None, places: Places, speeds: Speeds) -> Network:
    table = _open(source, _COLUMNS)
    kind = read_words(table, *_CLASS).str.casefold()
    if table.shapes is not None and junctions is None:
        points, links = road_links(table, places.plane)
    else:
        points, links = _edges(table, _nodes(junctions), places, "junctions")
    if (closed := kind.isin(set(_NO_CARS) - set(speeds.known))).any():
        notice(
            f"{table.source}: {closed.sum():,} of {len(closed):,} roads are not for cars, and are "
            f"left out ({first_few(kind[closed].unique())})."
        )
        links = links[~closed.to_numpy()[links.row]]
    car = pd.Series("car", kind.index)
    return timed_network(table, points, links, car, speeds.of(kind).fillna(speeds.of(car)), places)


def _open(source: Source, names: tuple[str, ...]) -> Table:
    """Unlike other tables, a drawing may have shapes and no columns."""
    frame = source
    if isinstance(source, str | os.PathLike) and format_of(source) == "geojson":
        frame = read_layer(source)
    if isinstance(frame, pd.DataFrame):
        return frame_table(
            frame.assign(**{"#": 0}) if frame.shape[1] == 1 else frame, source_name(source)
        )
    return read_table(source, names)


def _nodes(source: Source | None) -> Table | None:
    return None if source is None else _open(source, ("id", "line", "mode", *PLACE_COLUMNS))


def _edges(
    table: Table, nodes: Table | None, places: Places, what: str
) -> tuple[np.ndarray, pd.DataFrame]:
    ends = {"start": table.require(*_FROM), "end": table.require(*_TO)}
    if nodes is None:
        raise InputError(f"{table.source} links {what} by id. Give their id, x and y as {what}.")
    ids, links = read_unique_ids(nodes, nodes.require("id")), {"row": np.arange(len(table.rows))}
    for end, column in ends.items():
        names, codes = read_ids(table, column)
        try:
            links[end] = match_ids(names, ids, table.source)[codes]
        except InputError as error:
            raise InputError(str(error).replace("blocks", what)) from None
    return places.plane.points(nodes), pd.DataFrame(links)


def _stop_list(
    table: Table, places: Places, line: pd.Series, mode: pd.Series
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row is a stop, and describes the ride from it to the next."""
    if table.shapes is None and table.find("x") is None and table.find(*LONGITUDE) is None:
        raise InputError(
            f"{table.source} needs from_id and to_id, or each stop's x and y in order. "
            f"{table.describe_header()}"
        )
    points, stop = distinct_points(places.plane.points(table))
    name = line if table.find("line") is not None else mode
    stops = pd.DataFrame({"line": name, "start": stop, "order": np.arange(len(stop))})
    if (column := table.find("sequence", "stop_sequence")) is not None:
        stops["order"] = read_numbers(table, [column])[0]
        table.refuse(stops.order.isna().to_numpy(), column, "must hold a number")
        repeated = stops.duplicated(["line", "order"]).to_numpy()
        table.refuse(repeated, column, "comes twice on one line")
    if len(lone := name[~name.duplicated(keep=False)]):
        raise InputError(
            f"{table.source}, row {table.rows[lone.index[0]]} is the only stop of its line "
            f"{quoted(lone.iloc[0])}. A line needs two."
        )
    stops = stops.sort_values("order").rename_axis("row").reset_index()
    stops["end"] = stops.groupby("line").start.shift(-1, fill_value=-1)
    # A value at a terminus shows that the column counts from the start or from the stop before.
    last = np.isin(np.arange(len(stop)), stops.row[stops.end < 0])
    for column in (table.find(*NUMBERS["minutes"]), table.find(*NUMBERS["length"])):
        if column is not None:
            problem = "is at a last stop. Each row gives the ride to the next stop"
            table.refuse(last & (read_numbers(table, [column])[0] > 0), column, problem)
    return points, stops[stops.end >= 0].copy()
