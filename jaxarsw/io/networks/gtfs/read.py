"""Feeds as networks: by their timetables, or at the paper's fixed speeds."""

import datetime
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ....advice import option
from ....errors import InputError, first_few, notice
from ....transport.network import Network, Progress, Speeds, minutes_at, service_key
from ...blocks.places import Places
from ...tables.table import Table
from ...tables.text import FilePath
from .calendar import WEEK, Calendar, ServiceHours, clock, in_words
from .files import Feed, Keys, numbers, words
from .patterns import Departures, timetabled_links
from .stops import Stops, StopTimes, read_transfers

_SPOOL_BYTES = 1 << 26  # beyond this, stop times go to a temporary file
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


def read_feeds(
    paths: Sequence[FilePath],
    places: Places,
    speeds: Speeds,
    period: ServiceHours | None,
    say: Progress,
) -> tuple[list[Network], tuple[dict[str, str | int], ...]]:
    """Their networks, and what each was made from. With no `period`, the rule is the paper's.

    The ids of several feeds begin with their feed's name.
    """
    stems = [Path(path).stem for path in paths]
    if len(set(stems)) < len(stems):
        stems = [f"{stem}{at}" for at, stem in enumerate(stems, 1)]
    networks, about = [], []
    for path, stem in zip(paths, stems, strict=True):
        say(f"Reading {path}")
        network, used = _read(
            Feed(path), f"{stem}:" * (len(paths) > 1), places, speeds, period, say
        )
        networks += [network] if network else []
        about.append({"feed": str(path)} | used)
    if period and period.is_chosen and about and all(used["rule"] == "paper" for used in about):
        raise InputError(f"{first_few(paths)} has no times. Leave out the day and the hours.")
    for used in about:
        runs = used.pop("runs", None)
        if runs:
            problem = (
                f"{used['feed']} has no trip near the blocks on {used['day']}, {used['hours']}. "
                f"{runs} Choose with {option('day')} and {option('hours')}."
            )
            if not networks:
                raise InputError(problem)
            notice(problem)  # beside others, it may be a feed of night buses
    return networks, tuple(about)


def _read(
    feed: Feed,
    prefix: str,
    places: Places,
    speeds: Speeds,
    period: ServiceHours | None,
    say: Progress,
) -> tuple[Network | None, dict[str, str | int]]:
    stops = Stops(feed, places)
    routes = feed.table("routes.txt", ("route_id", "route_type", "route_short_name"))
    trips = feed.table("trips.txt", ("trip_id", "route_id", "service_id"))
    route_keys, trip_keys = Keys(routes, "route_id"), Keys(trips, "trip_id")
    route = route_keys.require(trips)
    lines = pd.DataFrame({"line": prefix + route_keys.ids, "mode": _modes(routes)})
    short = words(routes, "route_short_name")
    lines["name"] = np.where(short == "", route_keys.ids, short)
    lines["service"] = service_key(lines["mode"], lines.line)
    calendar = None if period is None else Calendar(feed, trips)
    about: dict[str, str | int] = {"rule": "paper"}
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES) as spool:
        times = StopTimes(feed, trip_keys, stops, period is not None, spool, say)
        stops.report(times.served)
        if not times.near.any():
            raise InputError(f"{feed.path} has no trip between two stops near the blocks.")
        untimed = times.near & ~np.isin(route, route[times.timed])
        links = _at_fixed_speeds(times.of(untimed), stops, route, lines["mode"], speeds, feed)
        if period and calendar:
            _note_untimed(times, untimed, lines.line[np.unique(route[untimed])], trips)
            timed = times.near & times.timed
            if timed.any():
                day, about = _choose_day(calendar, period)
                departures = Departures(feed, trip_keys, times, calendar, day, period)
                batches = times.of(timed & departures.possible())
                found, vehicles = timetabled_links(batches, departures, stops, route, times.source)
                links += [found] if len(found) else []
                about["trips"] = round(vehicles)
                if not len(found):
                    about["runs"] = _when_it_runs(calendar, times, timed)
                elif not period.is_chosen:
                    notice(
                        f"{feed.path}: rides and waits are those of {about['day']}, "
                        f"{period.hours}. Choose others with {option('day')} and {option('hours')}."
                    )
    if not links:
        return None, about
    every = pd.concat(links, ignore_index=True)
    every = every.join(lines, on="route").drop(columns="route")
    every = every.fillna(
        {"dwell": 0.0, "pace": 0.0, "start_visit": 0, "end_visit": 0, "pattern": -1}
    )
    every = every.astype(
        {name: int for name in ("start_visit", "end_visit", "pattern") if name in every}
    )
    used, ends = np.unique(every[["start", "end"]], return_inverse=True)
    every[["start", "end"]] = ends.reshape(-1, 2)
    changes = None
    if about["rule"] == "timetable":
        changes = read_transfers(feed, stops, times.served, speeds.known["walk"])
    if changes is not None:
        changes = changes[changes.start.isin(used) & changes.end.isin(used)]
        changes = changes.assign(
            **{end: np.searchsorted(used, changes[end]) for end in ("start", "end")}
        )
    ids, names = list(prefix + stops.keys.ids[used]), list(words(stops.table, "stop_name")[used])
    return Network(stops.points[used], every, ids, changes, names), about


def _modes(routes: Table) -> list[str]:
    column, codes = routes.require("route_type"), numbers(routes, "route_type")
    routes.refuse(~np.isfinite(codes), column, "is not a route type")
    return [_BASIC.get(code) or _EXTENDED.get(code // 100) or "other" for code in codes.astype(int)]


def _choose_day(calendar: Calendar, period: ServiceHours) -> tuple[int, dict[str, str | int]]:
    """On day 0, nothing with a calendar runs."""
    if isinstance(period.day, datetime.date):
        day = period.day.toordinal()
        name = in_words(day)
    else:
        day = calendar.typical(period.day) or 0
        kind = "weekday" if len(period.day) > 1 else WEEK[period.day[0]].capitalize()
        name = in_words(day) if day else f"any {kind}"
    if not calendar.is_stated:
        name = "any day (it has no calendar)"
    return day, {"rule": "timetable", "day": name, "hours": period.hours}


def _when_it_runs(calendar: Calendar, times: StopTimes, timed: np.ndarray) -> str:
    hours = f"{clock(times.earliest[timed].min())} to {clock(times.latest[timed].max())}"
    days = calendar.trips_by_day().index
    dates = f", and its days from {in_words(days[0])} to {in_words(days[-1])}" if len(days) else ""
    return f"Its stop times go from {hours}{dates}."


def _note_untimed(times: StopTimes, untimed: np.ndarray, lines: pd.Series, trips: Table) -> None:
    if untimed.any():
        which = f" for the routes {first_few(lines)}" * bool(times.timed.any())
        notice(
            f"{times.source} has no times{which}, so the paper's rule applies: fixed speeds along "
            "straight lines."
        )
    rows = trips.rows[times.near & ~times.timed & ~untimed]
    if len(rows):
        notice(
            f"{trips.source}: the trips in rows {first_few(rows)} have no times, and are left out."
        )


def _at_fixed_speeds(
    batches: Iterable[pd.DataFrame],
    stops: Stops,
    route: np.ndarray,
    mode: pd.Series,
    speeds: Speeds,
    feed: Feed,
) -> list[pd.DataFrame]:
    """Each route links the stops that follow each other on any of its trips."""
    parts = []
    for calls in batches:
        calls = calls[stops.placed[stops.station[calls.stop]]]
        stop, trip = stops.station[calls.stop], calls.trip.to_numpy()
        at = np.flatnonzero((np.diff(trip) == 0) & stops.near[stop[:-1]] & stops.near[stop[1:]])
        links = pd.DataFrame({"start": stop[at], "end": stop[at + 1], "route": route[trip[at]]})
        allowed = {"board": calls.board.to_numpy()[at], "alight": calls.alight.to_numpy()[at + 1]}
        parts += [links.assign(**allowed).drop_duplicates()] * bool(len(links))
    if not parts:
        return []
    links = pd.concat(parts).drop_duplicates()
    unknown = sorted(set(mode[links.route]) - set(speeds.known))
    if unknown:
        raise InputError(
            f"{feed.path} has routes by {first_few(unknown)}, with no usual speed. "
            f"Give one in km/h, as in {option('speeds', {unknown[0]: 10})}."
        )
    metres = np.linalg.norm(stops.points[links.start] - stops.points[links.end], axis=1)
    pace = minutes_at(np.ones(len(links)), speeds.of(mode[links.route]).to_numpy())
    return [links.assign(minutes=metres * pace, pace=pace)]
