"""The options that say when people travel, and how their rides and waits are timed."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.names import loose_name
from ...numerics.arrays import is_number, is_pair
from ...transport.network import Network
from ...transport.routing import Routes
from ...transport.transit.lines import headways_of, named

WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MORNING = (7 * 3600, 9 * 3600)
DAY_SECONDS = 86_400
WAIT = 0.5
_LONG_WAIT_MINUTES = 15
_CLOCK = r"\s*(\d{1,2})(?::([0-5]\d))?(?::00)?\s*"


class Period(NamedTuple):
    """A date or some days of the week, and seconds from that day's midnight."""

    day: datetime.date | tuple[int, ...]
    start: float
    end: float
    is_chosen: bool

    @classmethod
    def of(cls, day: Any, hours: Any) -> "Period":
        return cls(_day(day), *_hours(hours), day is not None or hours is not None)

    @property
    def hours(self) -> str:
        return f"{clock(self.start)}-{clock(self.end)}"


def clock(seconds: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(seconds / 60), 60))


def _day(day: Any) -> datetime.date | tuple[int, ...]:
    if isinstance(day, datetime.date):
        return datetime.date(day.year, day.month, day.day)
    text = "weekday" if day is None else loose_name(str(day))
    if text == "weekday":
        return tuple(range(5))
    if len(text) >= 3 and (days := [at for at, name in enumerate(WEEK) if name.startswith(text)]):
        return tuple(days)
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"The day is {day!r}. Give a date as in 2024-03-19, a day as in saturday, or weekday."
        ) from None


def _hours(hours: Any) -> tuple[float, float]:
    if hours is None:
        return MORNING
    text = "-".join(map(str, hours)) if isinstance(hours, tuple | list) else str(hours)
    start = end = -1.0
    if found := re.fullmatch(f"{_CLOCK}[-–]{_CLOCK}", text):
        start, end = (3600 * int(found[at]) + 60 * int(found[at + 1] or 0) for at in (1, 3))
    elif not isinstance(hours, str) and is_pair(hours):
        start, end = (3600 * float(hour) for hour in hours)
    end += DAY_SECONDS * (0 <= end < start)
    if not (0 <= start < end <= 2 * DAY_SECONDS and end - start <= DAY_SECONDS):
        raise InputError(f"The hours are {hours!r}. Give a start and an end, as in 07:00-09:00.")
    return start, end


def check_timing(
    rule: str, wait: Any, headways: Any, is_chosen: bool, has_feed: bool, changes_lines: bool
) -> None:
    """Before any file is read. `changes_lines` is for a scenario that lacks today's lines."""
    if rule not in ("timetable", "paper"):
        raise InputError(f"The rule is {rule!r}, but must be timetable or paper.")
    if not isinstance(headways, Mapping):
        raise InputError('Give the headways as minutes by line, as in {"U1": 5}.')
    for line, minutes in headways.items():
        if not (is_number(minutes) and minutes > 0):
            raise InputError(f"The headway of {line} is {minutes!r}, but must be positive minutes.")
    if wait is not None and not (is_number(wait) and wait >= 0):
        raise InputError(f"The wait is {wait!r}, but must be a share of the headway, such as 0.5.")
    if rule == "paper" and (is_chosen or wait is not None or headways):
        raise InputError("The paper's rule has no day, hours, wait or headways. Leave them out.")
    if is_chosen and not has_feed:
        raise InputError("A day and hours choose trips from a GTFS feed, and there is none.")
    if changes_lines:
        raise InputError("To change a headway or close a line, give today's lines or a feed.")


def without_waits(network: Network) -> Network:
    links = network.links.drop(columns="headway", errors="ignore")
    return Network(network.points, links, network.ids)


def rule_used(routes: Routes, feeds: Sequence[Mapping[str, Any]], wait: Any) -> str | None:
    """The rule that the lines' data allowed, with a notice of the waits that were assumed."""
    if routes.today is not None:
        for line in routes.closed:
            closed = named(routes.today.links, line)
            if any((closed & named(routes.today.links, other)).any() for other in routes.headways):
                raise InputError(f"The line {line} is both closed and given a headway. Choose one.")
    networks = [each.links for each in (routes.today, routes.network) if each is not None]
    if not (has_waits := any(links.headway.notna().any() for links in networks)):
        if wait is not None:
            raise InputError("No line has a headway, so there is no wait. Add a column headway.")
    elif routes.wait:
        check_waits_today(routes, (networks[-1].headway > 0).any())
        _note_waits(networks, routes.wait)
    if any(feed["rule"] == "timetable" for feed in feeds):
        return "timetable"
    return "headways" if has_waits else "paper" if networks else None


def check_waits_today(routes: Routes, scenario_waits: bool) -> None:
    if scenario_waits and routes.today is not None and routes.today.links.headway.isna().all():
        raise InputError(
            f"Today's lines ({first_few(routes.today.links.line.unique())}) have no headway, so "
            "riders would wait only where the scenario states one, and it would seem worse than "
            "it is. Give today's lines a column headway, with 0 for no wait, or leave the "
            "scenario's headways out."
        )


def _note_waits(networks: Sequence[pd.DataFrame], wait: float) -> None:
    usual = headways_of(networks[-1]).median()
    if wait * usual > _LONG_WAIT_MINUTES:
        notice(
            f"A typical line runs every {usual:.3g} minutes, so its riders wait "
            f"{wait * usual:.3g}. If they time their arrival, give a smaller {option('wait')}, or "
            "0 for none."
        )
    assumed = pd.concat([links[links.assumed] for links in networks]).drop_duplicates("service")
    for headway, lines in assumed.groupby("headway").line:
        notice(
            f"Lines with no headway ({first_few(lines)}) run every {headway:.3g} minutes, which is "
            "typical of the others. A column headway states their own, or 0 for no wait."
        )
