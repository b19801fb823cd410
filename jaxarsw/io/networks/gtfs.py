"""A GTFS feed as lines run at average speeds. Its timetable and calendar are not used."""

import shutil
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, first_few, notice
from ...transport.network import Network, Speeds, minutes_at
from ..blocks.places import Places, table_rows
from ..tables.binary import check_bytes, reading
from ..tables.ids import read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.read import read_table
from ..tables.table import Table
from ..tables.text import MAX_BYTES, FilePath

MARGIN_METRES = 20_000
_FILES = {
    "stops.txt": ("stop_id", "stop_lat", "stop_lon"),
    "routes.txt": ("route_id", "route_type"),
    "trips.txt": ("trip_id", "route_id"),
    "stop_times.txt": ("trip_id", "stop_id", "stop_sequence"),
}
# The reference's route types, and the hundreds of the extended ones.
_MODES = {
    "tram": ((0, 5), (9,)),
    "subway": ((1, 12), (4, 5, 6)),
    "rail": ((2,), (1, 3)),
    "bus": ((3, 11), (2, 7, 8)),
    "ferry": ((4,), (10, 12)),
    "lift": ((6,), (13,)),
    "funicular": ((7,), (14,)),
}
_BASIC = {code: mode for mode, (codes, _) in _MODES.items() for code in codes}
_EXTENDED = {code: mode for mode, (_, codes) in _MODES.items() for code in codes}


def read_gtfs(feed: FilePath, places: Places, speeds: Speeds) -> Network:
    """Each route is a line, which links the stops that follow each other on any of its trips."""
    stops, routes, trips, times = (_read(feed, name) for name in _FILES)
    mode = _modes(routes)
    route_of_trip = _look_up(trips, "route_id", routes)
    # Flexible services name a zone in place of a stop.
    for name in ("location_id", "location_group_id"):
        if (column := times.find(name)) is not None:
            times = table_rows(times, np.flatnonzero(pc.equal(times.cells(column), "")))
    trip, stop = _look_up(times, "trip_id", trips), _look_up(times, "stop_id", stops)
    if (column := stops.find("parent_station")) is not None:
        own = pc.equal(stops.cells(column), "").to_numpy()
        parent = np.arange(len(own))
        parent[~own] = _look_up(table_rows(stops, np.flatnonzero(~own)), "parent_station", stops)
        stop = parent[stop]
    used, stop = np.unique(stop, return_inverse=True)
    points = places.plane.points(table_rows(stops, used))  # other kinds of stop need no coordinates
    places.check_near(points, stops.source)

    here, then = _consecutive(times, trip)
    links = pd.DataFrame(
        {
            "start": stop[here],
            "end": stop[then],
            "route": route_of_trip[trip[here]],
            "board": _allowed(times, "pickup_type")[here],
            "alight": _allowed(times, "drop_off_type")[then],
        }
    ).drop_duplicates()
    low, high = places.points.min(axis=0), places.points.max(axis=0)
    near = ((points >= low - MARGIN_METRES) & (points <= high + MARGIN_METRES)).all(axis=1)
    if not near.all():
        notice(
            f"{feed}: {np.count_nonzero(~near):,} of {len(near):,} stops lie over "
            f"{MARGIN_METRES / 1000:g} km outside the blocks' bounds, and are left out."
        )
    links = links[near[links.start] & near[links.end]]
    if not (links.board.any() and links.alight.any()):
        raise InputError(f"{feed} has no trip between two stops near the blocks.")
    route = links.pop("route").to_numpy()
    if unknown := sorted(set(mode[route]) - set(speeds.known)):
        raise InputError(
            f"{feed} has routes by {first_few(unknown)}, with no usual speed. "
            f"Give one in km/h, as in --speed {unknown[0]}=10."
        )
    metres = np.linalg.norm(points[links.start] - points[links.end], axis=1)
    minutes = minutes_at(metres, speeds.of(mode).to_numpy()[route])
    line = mode + " " + pd.Series(routes.cells(routes.require("route_id")).to_pylist())
    return Network(points, links.assign(minutes=minutes, line=line.to_numpy()[route]))


def _read(feed: FilePath, name: str) -> Table:
    if Path(feed).is_dir():
        return read_table(Path(feed, name), _FILES[name])
    with tempfile.TemporaryDirectory() as folder:
        copy, source = Path(folder, name), f"{feed}: {name}"
        with reading(feed, "zip archive"), zipfile.ZipFile(feed) as archive:
            # The reference forbids a folder inside, but zipping by hand makes one.
            found = [
                item for item in archive.infolist() if PurePosixPath(item.filename).name == name
            ]
            if len(found) != 1:
                raise InputError(f"{feed} holds {len(found)} files {name}. A GTFS feed has one.")
            check_bytes(source, found[0].file_size, MAX_BYTES)
            with archive.open(found[0]) as packed, copy.open("wb") as file:
                shutil.copyfileobj(packed, file)
        try:
            return replace(read_table(copy, _FILES[name]), source=source)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), source)) from None


def _look_up(table: Table, name: str, other: Table) -> np.ndarray:
    """The row of `other` to which each row refers."""
    key = "stop_id" if name == "parent_station" else name
    ids, column = read_unique_ids(other, other.require(key)), table.require(name)
    rows = pc.index_in(table.cells(column), pa.array(ids)).fill_null(-1).to_numpy()
    table.refuse(rows < 0, column, f"is not a {key} in {other.source}")
    return rows


def _modes(routes: Table) -> pd.Series:
    column = routes.require("route_type")
    (codes,) = read_numbers(routes, [column])
    routes.refuse(~np.isfinite(codes), column, "is not a route type")
    modes = (_BASIC.get(code) or _EXTENDED.get(code // 100) for code in codes.astype(int))
    return pd.Series([mode or "other" for mode in modes])


def _consecutive(times: Table, trip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each stop of a trip but the last, and of the stop after it."""
    column = times.require("stop_sequence")
    (sequence,) = read_numbers(times, [column])
    times.refuse(~np.isfinite(sequence), column, "must hold a number")
    order = np.lexsort((sequence, trip))
    same_trip = np.diff(trip[order]) == 0
    here, then = order[:-1][same_trip], order[1:][same_trip]
    repeated = np.zeros(len(trip), bool)
    repeated[then] = sequence[here] == sequence[then]
    times.refuse(repeated, column, "comes twice in one trip")
    return here, then


def _allowed(times: Table, name: str) -> np.ndarray:
    """1 means no pickup or drop-off. Those on request, 2 and 3, count."""
    column = times.find(name)
    return (
        np.ones(len(times.rows), bool) if column is None else read_numbers(times, [column])[0] != 1
    )
