"""Lines and roads, from a list of stops, a table of links or a GIS layer."""

import numpy as np
import pandas as pd

from ..errors import InputError, first_few, notice
from ..transport.network import Network, Speeds, distinct_points, minutes_at
from .delimited import read_table
from .formats import Source
from .ids import match_ids, read_ids, read_unique_ids
from .numbers import MISSING, read_numbers
from .places import Places
from .plane import LONGITUDE, PLACE_COLUMNS
from .table import Table, quoted
from .tracks import line_links, road_links

_FROM, _TO = ("from_id", "from", "source"), ("to_id", "to", "target")
_NUMBERS = {"minutes": ("minutes", "travel_time"), "speed": ("speed", "kmh"), "length": ("length",)}
_CLASS = ("class", "fclass", "highway")
_COLUMNS = (*_FROM, *_TO, *PLACE_COLUMNS, *_CLASS, *_NUMBERS, "line", "mode", "oneway", "sequence")
# OpenStreetMap's words, and Geofabrik's letters. F is forward, not false, when there is a B.
_DIRECTIONS = {
    **dict.fromkeys(("", "0", "no", "n", "false", "b"), 0),
    **dict.fromkeys(("1", "yes", "y", "true", "f"), 1),
    **dict.fromkeys(("-1", "t"), -1),
}
_NO_CARS = ("footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "busway")


def read_lines(source: Source, stations: Source | None, places: Places, speeds: Speeds) -> Network:
    table = read_table(source, _COLUMNS)
    stops = _nodes(stations)
    mode, line = _words(table, "mode").str.casefold(), _words(table, "line")
    if (mode == "").any() and table.find(*_NUMBERS["speed"], *_NUMBERS["minutes"]) is None:
        notice(f"{table.source}: with no mode, a line is rail at {speeds.known['rail']:g} km/h.")
    if table.shapes is not None and not (table.shapes.geom_type == "Point").all():
        mode = mode.replace("", "rail")
        points, links = line_links(table, stops, places.plane, line, mode)
    elif table.find(*_FROM) is not None:
        points, links = _edges(table, stops, places, "stations")
    else:
        if stops is not None:
            notice(f"{table.source} lists its own stops, so {stops.source} is not used.")
        if table.find("line") is not None:
            table.refuse((line == "").to_numpy(), table.require("line"), "must name a line")
        points, links = _stop_list(table, places, line, mode)
        mode = mode.mask(mode == "").groupby(line).ffill().fillna("")
    mode = mode.replace("", "rail")
    # As in the paper, the unnamed lines of one mode are one system, with free changes.
    links["line"] = (mode + " " + line).to_numpy()[links.row]
    links = links.assign(**{name: links.get(name, True) for name in ("board", "alight")})
    return _timed(table, points, links, mode, speeds.of(mode), places)


def read_roads(source: Source, junctions: Source | None, places: Places, speeds: Speeds) -> Network:
    table = read_table(source, _COLUMNS)
    kind = _words(table, *_CLASS).str.casefold()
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
    return _timed(table, points, links, car, speeds.of(kind).fillna(speeds.of(car)), places)


def _nodes(source: Source | None) -> Table | None:
    return None if source is None else read_table(source, ("id", "line", "mode", *PLACE_COLUMNS))


def _words(table: Table, *names: str) -> pd.Series:
    column = table.find(*names)
    words = pd.Series([""] * len(table.rows) if column is None else table.cells(column).to_pylist())
    return words.mask(words.isin(MISSING), "")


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
    return points, stops[stops.end >= 0].copy()


def _timed(
    table: Table,
    points: np.ndarray,
    links: pd.DataFrame,
    mode: pd.Series,
    usual_speed: pd.Series,
    places: Places,
) -> Network:
    """Give each link its minutes and its way back. `links.row` is its row in the table."""
    if links.empty:
        raise InputError(f"{table.source} has no link to travel on.")
    places.check_near(points, table.source)
    row = links.row.to_numpy()
    found = {name: at for name, names in _NUMBERS.items() if (at := table.find(*names)) is not None}
    if "metres" in links:  # a shape's own length is in a known unit
        found.pop("length", None)
    given = dict.fromkeys(_NUMBERS, np.full(len(row), np.nan))
    for name, values in zip(found, read_numbers(table, list(found.values())), strict=True):
        bad = np.isinf(values) | (values <= 0 if name == "speed" else values < 0)
        bad &= np.isin(np.arange(len(values)), row)
        table.refuse(bad, found[name], f"is not a possible {name}. Leave it empty if it is unknown")
        given[name] = values[row]
    straight = np.linalg.norm(points[links.start] - points[links.end], axis=1)
    if np.nansum(given["length"]) < straight[np.isfinite(given["length"])].sum() / 2:
        raise InputError(
            f"{table.source}: length is far below the straight line. Give it in metres."
        )
    metres = np.where(np.isnan(given["length"]), links.get("metres", straight), given["length"])
    speed = np.where(np.isnan(given["speed"]), usual_speed.to_numpy(float)[row], given["speed"])
    minutes = given["minutes"] * np.asarray(links.get("share", 1.0))
    minutes = np.where(np.isnan(minutes), minutes_at(metres, speed), minutes)
    if len(unknown := row[np.isnan(minutes)]):
        name = mode[unknown[0]]
        raise InputError(
            f"{table.source}, row {table.rows[unknown[0]]} has no speed or minutes, and "
            f"{quoted(name)} has no usual speed. Give one in km/h, as in --speed {name}=30."
        )
    if metres.sum() > 0 and not minutes_at(metres.sum(), 400) < minutes.sum() < metres.sum() * 0.03:
        mean = minutes_at(metres.sum(), 1) / max(minutes.sum(), 1e-9)
        notice(f"{table.source}: the mean speed is {mean:.3g} km/h. Check its units.")
    links, direction = links.assign(minutes=minutes), _directions(table)[row]
    back = links.rename(
        columns={"start": "end", "end": "start", "board": "alight", "alight": "board"}
    )
    both = pd.concat([links[direction >= 0], back[direction <= 0]], ignore_index=True)
    return Network(points, both.filter(["start", "end", "minutes", "line", "board", "alight"]))


def _directions(table: Table) -> np.ndarray:
    """1 for one way as drawn, −1 for one way against that, and 0 for both ways."""
    words = _words(table, "oneway").str.casefold().str.replace(r"[.,]0+$", "", regex=True)
    direction = words.str.replace("−", "-").map(_DIRECTIONS)
    if (column := table.find("oneway")) is not None:
        table.refuse(direction.isna().to_numpy(), column, "must be yes, no or -1")
        if not (words == "b").any():
            unclear = "could be true or false, or a direction. Write yes, no or -1"
            table.refuse(words.isin(["f", "t"]).to_numpy(), column, unclear)
    return direction.to_numpy()
