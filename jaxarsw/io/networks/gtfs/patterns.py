"""From the trips in some hours to links with rides and headways."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from .calendar import DAY_SECONDS, Calendar, ServiceHours
from .files import Feed, Keys, numbers, seconds
from .stops import Stops, StopTimes, with_all_times

# Feeds often end one period at 07:59 and start the next at 08:00.
_GAP_SECONDS = 60


class Departures:
    """The vehicles that leave in the hours of `day`, on its own service day or on another."""

    def __init__(
        self,
        feed: Feed,
        trips: Keys,
        times: StopTimes,
        calendar: Calendar,
        day: int,
        period: ServiceHours,
    ) -> None:
        self.period, self._times = period, times
        self._periods = _read_frequencies(feed, trips)
        self._repeats = np.isin(np.arange(len(trips.ids)), self._periods.trip)
        days = range(-1 - max(times.latest.max(), 0) // DAY_SECONDS, 2)
        # The hours by the clock of each of those service days, and the trips that run on it.
        self._windows = [
            (
                period.start - DAY_SECONDS * at,
                period.end - DAY_SECONDS * at,
                calendar.running(day + at),
            )
            for at in days
        ]

    def possible(self) -> np.ndarray:
        """Which trips may have such a vehicle."""
        first, last = self._times.earliest, self._times.latest
        last = last + DAY_SECONDS * (last - first > DAY_SECONDS / 2)  # a clock that starts again
        within = [
            runs & (self._repeats | (first < end) & (last >= start))
            for start, end, runs in self._windows
        ]
        return np.asarray(np.any(within, axis=0))

    def count(self, calls: pd.DataFrame) -> np.ndarray:
        """How many leave each call. A trip in frequencies.txt gives only the times of its rides."""
        trip, time = calls.trip.to_numpy(), calls.departure.to_numpy()
        later = time - calls.groupby("trip").departure.transform("first").to_numpy()
        repeated = pd.DataFrame({"trip": trip, "later": later})[self._repeats[trip]].reset_index()
        count, periods = np.zeros(len(calls)), self._periods
        for start, end, runs in self._windows:
            count += (runs & ~self._repeats)[trip] & (time >= start) & (time < end)
            useful = (
                runs[periods.trip] & (periods.start < end) & (periods.end > start - later.max())
            )
            each = repeated.merge(periods[useful], on="trip")
            vehicles = _left_before(each, end) - _left_before(each, start)
            count += np.bincount(each["index"], vehicles, len(calls))
        return count


def _left_before(periods: pd.DataFrame, time: float) -> np.ndarray:
    """The vehicles of each period that have left a call, which is `later` than the first."""
    first = (time - periods.later).clip(periods.start, periods.end)
    vehicles = (first - periods.start) / periods.headway
    return np.where(periods.exact, np.ceil(vehicles), vehicles)


def _read_frequencies(feed: Feed, trips: Keys) -> pd.DataFrame:
    names = ("trip_id", "start_time", "end_time", "headway_secs", "exact_times")
    table = feed.optional("frequencies.txt", names)
    if table is None:
        return pd.DataFrame({"trip": [0], "start": 0, "end": 0, "headway": 1.0, "exact": False})[:0]
    start, end, headway = (
        seconds(table, names[1]),
        seconds(table, names[2]),
        numbers(table, names[3]),
    )
    table.refuse(start < 0, table.require(names[1]), "must hold a time")
    table.refuse(end < 0, table.require(names[2]), "must hold a time")
    table.refuse(~(headway >= 1), table.require(names[3]), "must be a number of seconds, 1 or more")
    end = end + DAY_SECONDS * (end < start)
    periods = pd.DataFrame(
        {"trip": trips.require(table), "start": start, "end": end, "headway": headway}
    ).assign(exact=numbers(table, names[4]) == 1)
    periods = periods.sort_values(["trip", "start"]).drop_duplicates()
    following = periods.groupby("trip").start.shift(-1)
    meets = ((following - periods.end).abs() <= _GAP_SECONDS) & ~periods.exact
    return periods.assign(end=periods.end.mask(meets, following))


def timetabled_links(
    batches: Iterable[pd.DataFrame],
    departures: Departures,
    stops: Stops,
    route: np.ndarray,
    source: str,
) -> tuple[pd.DataFrame, float]:
    """The links of each pattern, in order, and the number of vehicles that they come from.

    A pattern is a route's trips with the same stops. Its rides are their means, in which each
    trip counts by how many of its departures are within the hours.
    """
    patterns: dict[tuple[int, bytes], int] = {}
    parts, vehicles = [], 0.0
    for calls in batches:
        calls = calls.assign(stop=stops.station[calls.stop])
        calls = with_all_times(calls, stops.points[calls.stop], source)
        if calls.empty:
            continue
        calls = calls.assign(leaving=departures.count(calls))[stops.near[calls.stop]]
        ride = calls.groupby("trip").arrival.shift(-1) - calls.departure
        calls = calls.assign(minutes=ride / 60, leaving=calls.leaving.where(ride.notna(), 0))
        weight = calls.groupby("trip").leaving.transform("sum")
        calls, weight = calls[weight > 0], weight[weight > 0]
        trips, first, sizes = np.unique(calls.trip, return_index=True, return_counts=True)
        kinds = (4 * calls.stop + 2 * calls.board + calls.alight).to_numpy()
        keys = zip(
            route[trips].tolist(), map(np.ndarray.tobytes, np.split(kinds, first[1:])), strict=False
        )
        pattern = np.array([patterns.setdefault(key, len(patterns)) for key in keys], int)
        vehicles += calls.groupby("trip").leaving.max().sum()
        calls = calls.assign(
            pattern=pattern.repeat(sizes),
            place=np.arange(len(calls)) - first.repeat(sizes),
            route=route[calls.trip],
            minutes=calls.minutes * weight,
            dwell=(calls.departure - calls.arrival) / 60 * weight,
            weight=weight,
        )
        parts.append(_added_up(calls))
    if not patterns:
        return pd.DataFrame(), 0
    calls = _added_up(pd.concat(parts))
    calls["visit"] = calls.groupby(["pattern", "stop"]).cumcount()
    at = np.flatnonzero(np.diff(calls.pattern) == 0)
    here, then = calls.iloc[at].reset_index(), calls.iloc[at + 1].reset_index()
    period = departures.period
    links = here[["route", "pattern"]].assign(
        start=here.stop,
        end=then.stop,
        start_visit=here.visit,
        end_visit=then.visit,
        minutes=here.minutes / here.weight,
        dwell=here.dwell / here.weight,
        headway=(period.end - period.start) / 60 / here.leaving.where(here.leaving > 0),
        board=here.board & (here.leaving > 0),
        alight=then.alight,
    )
    return links, vehicles


def _added_up(calls: pd.DataFrame) -> pd.DataFrame:
    how = dict.fromkeys(("route", "stop", "board", "alight"), "first")
    how |= dict.fromkeys(("minutes", "dwell", "leaving", "weight"), "sum")
    return calls.groupby(["pattern", "place"], as_index=False).agg(how)
