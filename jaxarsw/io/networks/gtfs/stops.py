"""A feed's stops, its rules for changing between them, and the calls of its trips."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pandas as pd

from ....errors import InputError, first_few, notice
from ....transport.network import Progress, minutes_at
from ...blocks.coordinates import DEGREES, reprojected
from ...blocks.places import Places, table_rows
from ...tables.numbers import read_numbers
from ...tables.table import Table
from .calendar import DAY_SECONDS
from .files import Feed, Keys, distinct, filled, numbers, seconds

MARGIN_METRES = 20_000
_PARTICULAR = ("from_route_id", "to_route_id", "from_trip_id", "to_trip_id")
_TIMED, _MINIMUM, _FORBIDDEN, _IN_SEAT = 1, 2, 3, 4

_FLEXIBLE = ("location_id", "location_group_id", "start_pickup_drop_off_window")
_COLUMNS = (
    *("trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time"),
    *("pickup_type", "drop_off_type", *_FLEXIBLE),
)
_CALL = np.dtype(
    [(name, np.int32) for name in ("trip", "stop", "arrival", "departure", "row")]
    + [("sequence", float), ("board", bool), ("alight", bool)]
)
_SPOOL_ROWS = 1 << 20


class Stops:
    """`station` is the row at which each stop stands: its parent's, if that has a place.

    `points` are NaN for a row with no place. `near` marks the places within reach of the blocks.
    """

    def __init__(self, feed: Feed, places: Places) -> None:
        table = feed.table(
            "stops.txt", ("stop_id", "stop_name", "stop_lat", "stop_lon", "parent_station")
        )
        self.table, self.keys = table, Keys(table, "stop_id")
        degrees = read_numbers(table, [table.require("stop_lon"), table.require("stop_lat")]).T
        placed = (np.abs(degrees) <= (180, 90)).all(axis=1) & (degrees != 0).any(axis=1)
        if not placed.any():
            raise InputError(
                f"{table.source} gives no stop a possible place. Write stop_lat and stop_lon in "
                "degrees, and check that they are not swapped."
            )
        metric = places.plane.metric
        if metric is None:
            places.plane.place(degrees[placed], DEGREES, table.source)  # says what is missing
        self.points = np.full(degrees.shape, np.nan)
        # A projection has no place for the far side of the earth.
        self.points[placed] = reprojected(degrees[placed], DEGREES, metric, table.source).clip(
            -1e8, 1e8
        )
        low, high = places.points.min(axis=0), places.points.max(axis=0)
        inside = (self.points >= low - MARGIN_METRES) & (self.points <= high + MARGIN_METRES)
        self.placed, self.near = placed, inside.all(axis=1)
        if not self.near.any():
            places.check_near(self.points[placed], table.source)
        parent = self.keys.find(table, "parent_station")
        orphans = table.rows[(parent < 0) & filled(table, "parent_station")]
        if len(orphans):
            notice(
                f"{table.source}: the parent_station of rows {first_few(orphans)} is not in the "
                "file. Those stops keep their own places."
            )
        self.station = np.where((parent >= 0) & placed[parent], parent, np.arange(len(parent)))

    def report(self, served: np.ndarray) -> None:
        """Say which of the stops that trips call at are left out."""
        used = np.unique(self.station[served])
        lost = self.table.rows[used[~self.placed[used]]]
        if len(lost):
            notice(
                f"{self.table.source}: the stops in rows {first_few(lost)} have no place, or are "
                "at 0,0. Trips ride through them, and nobody gets on or off there."
            )
        far = np.count_nonzero(self.placed[used] & ~self.near[used])
        if far:
            notice(
                f"{self.table.source}: {far:,} of {len(used):,} stops lie over "
                f"{MARGIN_METRES / 1000:g} km outside the blocks' bounds, and are left out."
            )


def read_transfers(
    feed: Feed, stops: Stops, served: np.ndarray, walk: float
) -> pd.DataFrame | None:
    """A network's `changes`, between rows of stops. Rules for platforms hold for their stations."""
    names = ("transfer_type", "from_stop_id", "to_stop_id", "min_transfer_time", *_PARTICULAR)
    table = feed.optional("transfers.txt", names)
    if table is None:
        return None
    kind, least = np.nan_to_num(numbers(table, names[0])), numbers(table, names[3]) / 60
    table.refuse(~np.isin(kind, range(6)), table.require(names[0]), "must be from 0 to 5")
    wrong = (least < 0) | np.isinf(least)
    if wrong.any():
        table.refuse(wrong, table.require(names[3]), "must be seconds, 0 or more")
    off, on = (stops.keys.find(table, name) for name in names[1:3])
    binding = np.isin(kind, (_TIMED, _FORBIDDEN, _IN_SEAT)) | (kind == _MINIMUM) & (least >= 0)
    general = ~filled(table, *_PARTICULAR) & (off >= 0) & (on >= 0) & (kind != _IN_SEAT)
    unused = table.rows[binding & ~general]
    if len(unused):
        notice(
            f"{table.source}: {len(unused):,} rules are for particular routes or trips, or for "
            f"unknown stops, and are not used. The first is in row {unused[0]}."
        )
    start, end = stops.station[off], stops.station[on]
    walks = minutes_at(np.linalg.norm(stops.points[start] - stops.points[end], axis=1), walk)
    # How many served platforms each row stands for.
    is_station = stops.station == np.arange(len(served))
    platforms = np.where(is_station, np.bincount(stops.station, served, len(served)), served)
    rules = pd.DataFrame(
        {
            "start": start,
            "end": end,
            "minutes": np.where(np.isnan(least), walks, least),
            "timed": kind == _TIMED,
            "barred": (kind == _FORBIDDEN) * platforms[off] * platforms[on],
        }
    )
    rules["minutes"] = rules.minutes.mask(kind == _FORBIDDEN)
    rules = rules[binding & general & (platforms[off] * platforms[on] > 0)]
    summed = {"minutes": "mean", "timed": "all", "barred": "sum"}
    rules = rules.groupby(["start", "end"], as_index=False).agg(summed)
    barred = rules.pop("barred") >= platforms[rules.start] * platforms[rules.end]
    return rules.assign(
        minutes=rules.minutes.fillna(pd.Series(np.inf, rules.index[barred]))
    ).dropna()


class StopTimes:
    """Reads the file once into `spool`, and keeps only a few numbers for each trip.

    Attributes:
        earliest, latest: Each trip's times in seconds. `latest` is −1 if it has none.
        timed: Which trips have two times or more.
        near: Which trips have two stops or more near the blocks.
        served: Which stops any trip calls at.
    """

    def __init__(
        self, feed: Feed, trips: Keys, stops: Stops, timed: bool, spool: IO[bytes], say: Progress
    ) -> None:
        self.source, self._spool, count = feed.source("stop_times.txt"), spool, len(trips.ids)
        self.earliest, self.latest = np.full(count, 1 << 30), np.full(count, -1)
        self.served, is_near = np.zeros(len(stops.station), bool), stops.near[stops.station]
        times, near, flexible = np.zeros(count), np.zeros(count), 0
        for piece, table in enumerate(feed.pieces("stop_times.txt", _COLUMNS)):
            if piece:
                say(f"Read {table.rows[0]:,} rows of {self.source}")
            zones = filled(table, *_FLEXIBLE)
            if zones.any():
                flexible += int(zones.sum())
                if zones.all():
                    continue
                table = table_rows(table, np.flatnonzero(~zones))
            calls = _calls(table, trips, stops.keys, timed)
            spool.write(calls.tobytes())
            trip, time = calls["trip"].astype(int), calls["departure"].astype(int)
            self.served[calls["stop"]] = True
            near += np.bincount(trip, is_near[calls["stop"]], count)
            times += np.bincount(trip, time >= 0, count)
            np.minimum.at(self.earliest, trip[time >= 0], time[time >= 0])
            np.maximum.at(self.latest, trip, time)
        self.timed, self.near = times >= 2, near >= 2
        if flexible and not self.served.any():
            raise InputError(
                f"{feed.path} has only flexible services, which run on demand or between zones, "
                "and no trip between fixed stops. Leave this feed out."
            )
        if flexible:
            notice(f"{self.source}: {flexible:,} rows are of flexible services, and are left out.")

    def _pieces(self) -> Iterator[np.ndarray]:
        self._spool.seek(0)
        while piece := self._spool.read(_SPOOL_ROWS * _CALL.itemsize):
            yield np.frombuffer(piece, _CALL)

    def of(self, wanted: np.ndarray) -> Iterator[pd.DataFrame]:
        """The calls of these trips, in order, and some whole trips at a time."""
        sizes = np.zeros(len(wanted), int)
        for piece in self._pieces():
            sizes += np.bincount(piece["trip"], minlength=len(wanted))
        batch = np.where(wanted, np.cumsum(sizes * wanted) // _SPOOL_ROWS, -1)
        for number in np.unique(batch[wanted]):
            chosen = batch == number
            calls = np.concatenate([piece[chosen[piece["trip"]]] for piece in self._pieces()])
            calls = calls[np.lexsort((calls["sequence"], calls["trip"]))]
            twice = (np.diff(calls["trip"]) == 0) & (np.diff(calls["sequence"]) == 0)
            rows = calls["row"][1:][twice]
            if len(rows):
                raise InputError(
                    f"{self.source}, row {rows[0]}, column stop_sequence: the number comes twice "
                    "in one trip. Number each trip's stops in order."
                )
            yield pd.DataFrame(calls)


def _calls(table: Table, trips: Keys, stops: Keys, timed: bool) -> np.ndarray:
    calls = np.empty(len(table.rows), _CALL)
    calls["trip"], calls["stop"] = trips.require(table), stops.require(table)
    column = table.require("stop_sequence")
    calls["row"], calls["sequence"] = table.rows, numbers(table, "stop_sequence")
    table.refuse(~np.isfinite(calls["sequence"]), column, "must hold a number")
    calls["board"], calls["alight"] = (
        _allowed(table, "pickup_type"),
        _allowed(table, "drop_off_type"),
    )
    calls["arrival"] = calls["departure"] = -1
    if timed:
        arrival, departure = seconds(table, "arrival_time"), seconds(table, "departure_time")
        calls["arrival"] = np.where(arrival < 0, departure, arrival)
        calls["departure"] = np.where(departure < 0, arrival, departure)
    return calls


def _allowed(table: Table, name: str) -> np.ndarray:
    """1 means no pickup or drop-off. Those on request, 2 and 3, count."""
    values, codes = distinct(table, name)
    return np.array([text not in ("1", "1.0", "1,0") for text in values.to_pylist()])[codes]


def with_all_times(calls: pd.DataFrame, points: np.ndarray, source: str) -> pd.DataFrame:
    """Times in order and without blanks. `points` has the place of each call."""
    blank, trip = (calls.departure < 0).to_numpy(), calls.trip.to_numpy()
    # Some feeds start the clock again at midnight.
    times, own = (
        calls.loc[~blank, ["arrival", "departure"]].to_numpy().ravel(),
        trip[~blank].repeat(2),
    )
    steps = np.diff(times, prepend=0) * (np.diff(own, prepend=-1) == 0)
    midnight = (steps < -DAY_SECONDS / 2) & (steps >= -DAY_SECONDS)
    stated = np.full((len(calls), 2), np.nan)
    stated[~blank] = (
        times + DAY_SECONDS * pd.Series(midnight).groupby(own).cumsum().to_numpy()
    ).reshape(-1, 2)
    calls = calls.assign(arrival=stated[:, 0], departure=stated[:, 1])
    if blank.any():
        metres = np.linalg.norm(pd.DataFrame(points).ffill().diff().fillna(0), axis=1)
        along = pd.Series(metres + 1e-6).groupby(trip).cumsum()
        known = calls[["arrival", "departure"]].assign(along=along.mask(blank)).groupby(trip)
        last, coming = known.ffill(), known.bfill()
        share = (along - last.along) / (coming.along - last.along)
        between = last.departure + share * (coming.arrival - last.departure)
        calls = calls.fillna({"arrival": between, "departure": between})
    backwards = (steps < 0) & ~midnight
    if backwards.any():
        rows = calls.row[~blank].to_numpy().repeat(2)[backwards]
        notice(
            f"{source}: {len(set(own[backwards])):,} trips go back in time, and are left out. "
            f"Correct them, starting with row {rows[0]}."
        )
    return calls[calls.departure.notna() & ~np.isin(trip, own[backwards])]
