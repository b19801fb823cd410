"""The days on which a feed's trips run. Days are ordinals, and day 1 was a Monday."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....errors import InputError, notice
from ....inputs.names import loose_name, plain_names
from ....numerics.arrays import is_pair
from ...tables.table import Table
from .files import Feed, distinct, numbers, words

WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MORNING = (7 * 3600, 9 * 3600)
DAY_SECONDS = 86_400
_CLOCK = r"\s*(\d{1,2})(?::([0-5]\d))?(?::00)?\s*"

_SEASON_WEEKS = 13


class ServiceHours(NamedTuple):
    """A date or some days of the week, and seconds from that day's midnight."""

    day: datetime.date | tuple[int, ...]
    start: float
    end: float
    is_chosen: bool

    @classmethod
    def of(cls, day: object, hours: object) -> "ServiceHours":
        return cls(_day(day), *_hours(hours), day is not None or hours is not None)

    @property
    def hours(self) -> str:
        return f"{clock(self.start)}-{clock(self.end)}"


def clock(seconds: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(seconds / 60), 60))


def _day(day: object) -> datetime.date | tuple[int, ...]:
    if isinstance(day, datetime.date):
        return datetime.date(day.year, day.month, day.day)
    text = "weekday" if day is None else loose_name(str(day))
    if text == "weekday":
        return tuple(range(5))
    days = [at for at, name in enumerate(WEEK) if name.startswith(text)]
    if len(text) >= 3 and days:
        return tuple(days)
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"The day is {day!r}. Give a date as in 2024-03-19, a day as in saturday, or weekday."
        ) from None


def _hours(hours: object) -> tuple[float, float]:
    if hours is None:
        return MORNING
    text = "-".join(map(str, hours)) if isinstance(hours, tuple | list) else str(hours)
    start = end = -1.0
    found = re.fullmatch(f"{_CLOCK}[-–]{_CLOCK}", text)
    if found:
        start, end = (3600 * int(found[at]) + 60 * int(found[at + 1] or 0) for at in (1, 3))
    elif not isinstance(hours, str) and is_pair(hours):
        start, end = (3600 * float(hour) for hour in np.asarray(hours))
    end += DAY_SECONDS * (0 <= end < start)
    if not (0 <= start < end <= 2 * DAY_SECONDS and end - start <= DAY_SECONDS):
        raise InputError(f"The hours are {hours!r}. Give a start and an end, as in 07:00-09:00.")
    return start, end


class Calendar:
    """With neither calendar.txt nor calendar_dates.txt, every trip runs every day."""

    def __init__(self, feed: Feed, trips: Table) -> None:
        weekly = feed.optional("calendar.txt", ("service_id", *WEEK, "start_date", "end_date"))
        dated = feed.optional("calendar_dates.txt", ("service_id", "date", "exception_type"))
        self._service, names = pd.factorize(_services(trips))
        self._trips, services = np.bincount(self._service), pd.Index(names, object)
        self._week = np.zeros((len(names), 7), bool)
        self._first, self._last = np.zeros((2, len(names)), int)
        self._exceptions = pd.DataFrame({"service": [0], "day": 0, "runs": False})[:0]
        self.is_stated = weekly is not None or dated is not None
        listed = np.zeros(len(names), bool)
        if weekly is not None:
            service = services.get_indexer(_services(weekly))
            used = service >= 0
            known = service[used]
            for at, name in enumerate(WEEK):
                self._week[known, at] = _choice(weekly, name, (0, 1))[used] == 1
            self._first[known] = _days(weekly, "start_date")[used]
            self._last[known] = _days(weekly, "end_date")[used]
            listed[known] = True
        if dated is not None:
            service = services.get_indexer(_services(dated))
            runs = _choice(dated, "exception_type", (1, 2)) == 1
            rows = pd.DataFrame({"service": service, "day": _days(dated, "date"), "runs": runs})
            self._exceptions = rows[service >= 0].drop_duplicates(["service", "day"])
            listed[self._exceptions.service] = True
        lost = trips.rows[~listed[self._service]]
        if self.is_stated and len(lost):
            problem = (
                f"{trips.source}: {len(lost):,} of {len(trips.rows):,} trips have a service_id "
                f"that is in no calendar, and never run. The first is in row {lost[0]}."
            )
            if len(lost) > len(trips.rows) / 2:
                raise InputError(f"{problem} Add their services to calendar.txt, or delete them.")
            notice(problem)

    def _usually_runs(self, service: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        in_force = (self._first[service] <= day) & (day <= self._last[service])
        return np.asarray(in_force & self._week[service, (day - 1) % 7])

    def running(self, day: int) -> np.ndarray:
        """Which trips run on this service day."""
        if not self.is_stated:
            return np.ones(len(self._service), bool)
        runs = self._usually_runs(np.arange(len(self._trips)), day)
        that_day = self._exceptions[self._exceptions.day == day]
        runs[that_day.service] = that_day.runs
        return np.asarray(runs[self._service])

    def trips_by_day(self) -> pd.Series:
        """For the days that have any."""
        service, day, runs = (self._exceptions[name].to_numpy() for name in self._exceptions)
        ranged = np.flatnonzero((self._first > 0) & (self._first <= self._last))
        limits = np.concatenate([self._first[ranged], self._last[ranged], day])
        if not len(limits):
            return pd.Series([], pd.Index([], int), int)
        start = limits.min()
        days = np.arange(start, limits.max() + 2)
        counts = np.zeros(len(days))
        for weekday in range(7):
            trips = (self._trips * self._week[:, weekday])[ranged]
            starting = np.bincount(self._first[ranged] - start, trips, len(days))
            ended = np.bincount(self._last[ranged] + 1 - start, trips, len(days))
            own = slice((weekday + 1 - start) % 7, None, 7)
            counts[own] = np.cumsum(starting - ended)[own]
        change = runs.astype(int) - self._usually_runs(service, day)
        np.add.at(counts, day - start, change * self._trips[service])
        return pd.Series(counts, days)[counts > 0]

    def typical(self, weekdays: tuple[int, ...]) -> int | None:
        """A day with the median number of trips, of those on these days of the week.

        A few services often go on for years after the rest of a calendar has ended. So days count
        by the square of that number, and no number counts for more than a season.
        """
        counts = self.trips_by_day()
        counts = counts[np.isin((counts.index - 1) % 7, weekdays)]
        if counts.empty:
            return None
        ordered, repeats = np.unique(counts, return_counts=True)
        weights = np.cumsum(ordered**2 * repeats.clip(max=_SEASON_WEEKS * len(weekdays)))
        days = counts.index[counts == ordered[np.searchsorted(weights, weights[-1] / 2)]]
        return int(days[min(len(days) // 2, 7)])  # not the first, which lacks the night before


def in_words(day: int) -> str:
    date = datetime.date.fromordinal(int(day))
    return f"{WEEK[date.weekday()].capitalize()} {date}"


def _choice(table: Table, name: str, allowed: tuple[int, int]) -> np.ndarray:
    column, values = table.require(name), np.nan_to_num(numbers(table, name))
    table.refuse(~np.isin(values, allowed), column, "must be {} or {}".format(*allowed))
    return values


def _days(table: Table, name: str) -> np.ndarray:
    def ordinal(text: str) -> int:
        try:
            return datetime.date.fromisoformat(text.removesuffix(".0")).toordinal()
        except ValueError:
            return 0

    column = table.require(name)
    values, codes = distinct(table, name)
    days = np.array(list(map(ordinal, values.to_pylist())))[codes]
    table.refuse(days == 0, column, "is not a date. Write it as in 20240319")
    return np.asarray(days)


def _services(table: Table) -> np.ndarray:
    return np.array(plain_names(words(table, "service_id")), object)
