"""Transit lines, from a list of stops, a table of links or a GIS layer."""

import numpy as np
import pandas as pd

from ...errors import InputError, notice
from ...inputs.names import loose_name, nearly_repeated
from ...transport.drawn import Stations, between_stations, line_links
from ...transport.gaps import Gaps
from ...transport.network import Network, Speeds, distinct_points, service_key
from ..blocks.coordinates import LONGITUDE
from ..blocks.places import Places
from ..tables.numbers import read_numbers
from ..tables.read import Source
from ..tables.table import Table, quoted
from . import osmnx
from .link_file import (
    LINK_COLUMNS,
    LinkColumns,
    LinkFile,
    first_of,
    open_nodes,
    open_table,
    read_loose_words,
    read_words,
)
from .links import (
    drawn_pieces,
    linked_ids,
    one_way_links,
    read_headways,
    stated_directions,
    timed_links,
)

MOST_STOPS = 20_000  # on one line, which with no names is a whole system
_STATION_IDS = ("id", "stop_id", "station", "name", "stop_name")
_KEPT = (
    *("start", "end", "minutes", "line", "service", "mode"),
    *("board", "alight", "headway", "pace", "shape"),
)


def read_lines(
    source: Source,
    stations: Source | None,
    places: Places,
    speeds: Speeds,
    gaps: Gaps | None = None,
    named: LinkColumns | None = None,
    is_new: bool = False,
) -> Network:
    file = (named or LinkColumns()).read(open_lines(source, stations), is_road=False)
    gaps, pieces = gaps or Gaps(), None
    table, stops = file.table, file.nodes
    mode, written = _modes(file, speeds), read_words(table, *file.spellings("line"))
    # As in the paper, the unnamed lines of one mode are one system, with free changes.
    service = service_key(mode, written)
    line = written.mask(written == "", mode).groupby(service).transform("first")
    _question_lines(table.source, line[~service.duplicated()])
    if table.shapes is not None and not (table.shapes.geom_type == "Point").all():
        pieces, rows = drawn_pieces(table, places.plane)
        about = pd.DataFrame({"line": written, "mode": mode, "service": pd.factorize(service)[0]})
        about = about.assign(unsaid=np.isnan(stated_directions(file))).loc[rows]
        pieces = gaps.close(table.source, pieces, about.service.to_numpy())
        stations_drawn = None if stops is None else _stations(stops, places)
        points, links = line_links(pieces, about, stations_drawn, table.source, gaps.stated)
        ids = [] if stops is None else _station_ids(stops)
        word = "station" if stops is None else "junction"
        ids = [f"{word} {point + 1}" for point in range(len(points) - len(ids))] + ids
    elif file.find("from") is not None:
        ids, links = linked_ids(file, "stations")
        assert stops is not None
        points = places.plane.points(stops)
    else:
        column = file.find("line")
        if column is not None:
            table.refuse((written == "").to_numpy(), column, "must name a line")
        points, ids, links = _stop_list(file, places, service, line)
        if stops is not None:
            raise InputError(
                f"{table.source} lists its own stops, so {stops.source} does not apply. Leave it "
                "out, or link its stations by from_id and to_id."
            )
    if links.empty:
        raise InputError(f"{table.source} has no link to travel on.")
    places.check_near(points, table.source)
    headway = pd.Series(read_headways(file))
    lacks = headway.where(headway.index.isin(links.row)).groupby(service).transform("count") == 0
    headway = headway.mask(lacks, headway.groupby(service).transform("first"))  # at a last stop
    columns = {"line": line, "service": service, "mode": mode, "headway": headway}
    links = links.assign(**{name: values.to_numpy()[links.row] for name, values in columns.items()})
    links = links.assign(**{name: links.get(name, True) for name in ("board", "alight")})
    _check_size(table.source, links)
    links = timed_links(file, points, links, mode, lambda rows: speeds.of(mode[rows]))
    gaps.report(table.source, table.rows, points, links, pieces, is_new)
    links = one_way_links(file, links)
    links = between_stations(links) if "path" in links else links
    return Network(
        points,
        links.filter(_KEPT),
        ids,
        names=_station_names(table if stops is None else stops, ids),
    )


def _station_names(table: Table, ids: list[str]) -> list[str]:
    """From a column of names that stands beside one of ids."""
    known = read_words(table, *first_of(table, *_STATION_IDS))
    names = read_words(table, *first_of(table, "stop_name", "name"))
    by_id = {at: name for at, name in zip(known, names, strict=True) if name and name != at}
    return [by_id.get(at, "") for at in ids]


def _check_size(source: str, links: pd.DataFrame) -> None:
    stops = links[links.board].groupby("line").start.nunique()
    if (stops > MOST_STOPS).any():
        raise InputError(
            f"{source}: the line {quoted(stops.idxmax())} has over {MOST_STOPS:,} stops, which is "
            "the limit. If these are the bends of its track, list only its stations. If they are "
            "many lines, name them in a column line."
        )


def _question_lines(source: str, names: pd.Series) -> None:
    hint = nearly_repeated(names[~names.map(loose_name).duplicated()])
    if hint:
        notice(f"{source} has two lines that may be one.{hint}")


def _modes(file: LinkFile, speeds: Speeds) -> pd.Series:
    table = file.table
    mode = read_loose_words(table, *file.spellings("mode"))
    column = file.find("mode")
    if column is not None:
        table.refuse((mode == "").to_numpy(), column, "must name a mode, such as rail or bus")
        return mode
    if file.find("speed") is None and file.find("minutes") is None:
        notice(f"{table.source} has no mode: it is rail, at {speeds.known['rail']:g} km/h.")
    return pd.Series("rail", mode.index)


def _stop_list(
    file: LinkFile, places: Places, service: pd.Series, line: pd.Series
) -> tuple[np.ndarray, list[str], pd.DataFrame]:
    """Each row is a stop, and describes the ride from it to the next."""
    table = file.table
    if table.shapes is None and table.find("x") is None and table.find(*LONGITUDE) is None:
        raise InputError(
            f"{table.source} needs from_id and to_id, or each stop's x and y in order. "
            f"{table.describe_header()}"
        )
    points, stop = distinct_points(places.plane.points(table))
    name = line.map(loose_name) if file.find("line") is not None else service
    stops = pd.DataFrame({"line": name, "start": stop, "order": np.arange(len(stop))})
    column = file.find("sequence")
    if column is not None:
        stops["order"] = read_numbers(table, [column])[0]
        table.refuse(stops.order.isna().to_numpy(), column, "must hold a number")
        repeated = stops.duplicated(["line", "order"]).to_numpy()
        table.refuse(repeated, column, "comes twice on one line")
    lone = name[~name.duplicated(keep=False)]
    if len(lone):
        raise InputError(
            f"{table.source}, row {table.rows[lone.index[0]]} is the only stop of its line "
            f"{quoted(line[lone.index[0]])}. A line needs two."
        )
    stops = stops.sort_values("order").rename_axis("row").reset_index()
    stops["end"] = stops.groupby("line").start.shift(-1, fill_value=-1)
    # A value at a terminus shows that the column counts from the start or from the stop before.
    last = np.isin(np.arange(len(stop)), stops.row[stops.end < 0])
    for column in (file.find("minutes"), file.find("length")):
        if column is not None:
            problem = "is at a last stop. Each row gives the ride to the next stop"
            table.refuse(last & (read_numbers(table, [column])[0] > 0), column, problem)
    names = read_words(table, *first_of(table, *_STATION_IDS))
    number = stops.set_index("row").groupby("line").cumcount().sort_index() + 1
    names = names.mask(names == "", line + " " + number.astype(str))
    ids = names.groupby(stop).first().tolist()
    return points, ids, stops[stops.end >= 0].filter(["row", "start", "end"])


def _stations(table: Table, places: Places) -> Stations:
    columns = {name: table.find(name) for name in ("line", "mode")}
    serving = {name: table.cells(at).to_pylist() for name, at in columns.items() if at is not None}
    return Stations(table.source, table.rows, places.plane.points(table), serving)


def _station_ids(stations: Table) -> list[str]:
    """The first column that tells the stations apart, or else their rows."""
    for name in _STATION_IDS:
        ids = read_words(stations, name)
        if ids.is_unique and (ids != "").all():
            return ids.tolist()
    return [f"station {row}" for row in stations.rows]


def open_lines(source: Source, stations: Source | None) -> LinkFile:
    table, nodes = open_table(source, LINK_COLUMNS), open_nodes(stations)
    is_graph = all(table.find(name) is not None for name in ("u", "v", "osmid"))
    return osmnx.osmnx_file(table, nodes) if is_graph else LinkFile(table, nodes)
