"""Travel times from a user's files."""

import datetime
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from ..advice import option, renamed, shared_with, worded
from ..city.data import City
from ..city.minutes import as_travel_time
from ..defaults import TRANSFER_MINUTES
from ..errors import InputError, notice
from ..io.blocks.files import BlockFiles
from ..io.blocks.places import Places, read_areas, read_car_shares, read_places
from ..io.networks.gtfs.calendar import ServiceHours
from ..io.networks.gtfs.read import read_feeds
from ..io.networks.lines import read_lines
from ..io.networks.link_file import LinkColumns
from ..io.networks.roads import read_roads
from ..io.pairs.minutes import read_travel_times, set_own_times
from ..io.pairs.options import AS_WRITTEN, TimeKeywords, TimeOptions
from ..io.pairs.sources import PairSource
from ..io.tables.read import Source
from ..io.tables.text import FilePath
from ..numerics.arrays import is_number, is_pair
from ..numerics.memory import require_on_host
from ..transport.assumptions import WAIT, check_driven, check_ridden, rule_used, with_egress
from ..transport.gaps import Gaps
from ..transport.logsum import LEAST_MINUTES
from ..transport.modes import ModeSplit, blend_in_place, estimate_split
from ..transport.network import Progress, Speeds, joined, silent, straight_minutes, strips
from ..transport.results import TravelTimes
from ..transport.roads import ROAD_REACH, Driving, driving_minutes
from ..transport.routing import Routes
from ..transport.transit.lines import with_usual_headways, without_waits
from .network_options import (
    check_applicable,
    check_snap,
    check_speeds,
    check_timing,
    straight_driving,
)


def travel_times(
    blocks: City | Source | Sequence[Source] | BlockFiles,
    *,
    lines: Source | None = None,
    stations: Source | None = None,
    gtfs: FilePath | Sequence[FilePath] = (),
    minutes: PairSource | None = None,
    roads: Source | None = None,
    junctions: Source | None = None,
    car_minutes: PairSource | None = None,
    new_lines: Source | None = None,
    new_stations: Source | None = None,
    car_shares: Source | None = None,
    district: str = "district",
    logit: tuple[float, float] | None = None,
    speeds: Mapping[str, float] | None = None,
    egress: Literal["walk", "same"] | None = None,
    transfer: float = TRANSFER_MINUTES,
    rule: str = "timetable",
    day: str | datetime.date | None = None,
    hours: str | tuple[float, float] | None = None,
    wait: float | None = None,
    headways: Mapping[str, float] | None = None,
    close: str | Sequence[str] | None = None,
    snap: float | None = None,
    road_reach: float | None = None,
    walked_share: float | None = None,
    least_minutes: float | None = None,
    link_columns: Mapping[str, str] | None = None,
    road_units: str | None = None,
    road_crs: str | None = None,
    free_flow: bool = False,
    crs: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    progress: Progress = silent,
    **time_options: Unpack[TimeKeywords],
) -> TravelTimes:
    """Minutes between blocks by the quickest route, as in supplement A.11.3.

    With neither transit nor driving, trips are straight lines on foot. With both, a logit blends
    them, and a scenario changes each time by its logsum. Whatever is assumed is reported as a
    `DataNotice` warning.

    Args:
        blocks: A `City`, or tables as for `read_city`, of which only ids and places are needed.
        lines: Today's transit: stops in order, links, or a GIS layer.
        stations: The stations of those links or that layer.
        gtfs: One GTFS feed or several, zipped or as folders.
        minutes: Today's matrix of transit times, in place of `lines` and `gtfs`.
        roads: Links or a GIS layer to drive on, or a network of OSMnx, GMNS or TNTP.
        junctions: The id, x and y of the ends of those links.
        car_minutes: A matrix of driving times, in place of `roads`.
        new_lines: Lines to add, which give the result's `new_minutes`.
        new_stations: The stations of the new lines.
        car_shares: A table of district and car_share, from which the logit is estimated.
        district: The blocks' column of districts.
        logit: Its intercept, and its slope per minute saved by car, in place of `car_shares`.
        speeds: Kilometres an hour, by mode or class of road. With no roads, a speed for "car"
            means driving in straight lines, to work or to a station.
        egress: Whether riders "walk" from their last station, or go on by the "same" means as they
            reach the first. By default they walk, unless `minutes` could be times by transit.
        transfer: The minutes lost in each change of line, besides any walk and wait.
        rule: "timetable" uses timetables and headways where there are any. "paper" is fixed speeds
            with no wait.
        day: The feeds' date, or a day such as "saturday". By default, a typical weekday.
        hours: Their hours of departure, as in "16:00-18:30" or (16, 18.5). By default, 7 to 9.
        wait: The share of the headway that riders wait, by default 0.5.
        headways: Other headways for today's lines, in minutes by line, which give `new_minutes`.
        close: Lines to close, which give `new_minutes` too.
        snap: The metres within which the pieces of GIS lines and roads are joined, by default 1.
        road_reach: The metres that a block may be from a junction of the roads, by default 2,000.
        walked_share: The share of trips between blocks that may be long walks, by default 0.5.
        least_minutes: The minutes that a trip keeps, if by the logsum it would save them all.
        link_columns: Your names for the columns of lines and roads, as in {"speed": "v_mean"}. The
            name "" says that a column which looks like one of ours is not.
        road_units: The roads' units of time, length or speed, as in "hours" or "ft,mph", where
            their file does not state them.
        road_crs: The coordinate system of the junctions' x and y, if it is not the blocks'.
        free_flow: Whether roads keep their own times although their file states capacities. Without
            it such roads are refused: `assign` gives their times in traffic.
        crs: The coordinate system of the blocks' x and y, as in "EPSG:3068".
        columns: Your names for the blocks' columns, as in {"floor_price": "rent"}.
        sheet: The sheet of the first file of blocks, or its table in a MATLAB file.
        layer: The layer of that file.
        progress: Called with a line of text at each stage of the work.
        **time_options: Those of `read_city`, for the matrices. With `within_zone="area"`, the time
            within each block is set from its area, and is the same before and after.

    Returns:
        The minutes today, and with any new lines, headways and closures.

    Raises:
        InputError: If a file cannot be used, the arguments conflict or do not apply, the
            network does not serve the blocks, or the times do not fit memory.

    Examples:
        >>> import jaxarsw as arsw
        >>> import pandas as pd
        >>> blocks = pd.DataFrame({"id": ["a", "b"], "x": [1000, 6000], "y": [0, 0]})
        >>> float(arsw.travel_times(blocks, speeds={"walk": 5}).minutes[0, 1].round())
        60.0
    """
    feeds = [gtfs] if isinstance(gtfs, str | os.PathLike) else list(gtfs or ())
    has_lines, has_car = (
        lines is not None or bool(feeds),
        roads is not None or car_minutes is not None,
    )
    speed, weights = Speeds(speeds or {}), (car_shares is not None) + (logit is not None)
    has_car |= bool(weights) and "car" in speed.known
    both = has_car and (has_lines or minutes is not None or new_lines is not None)
    for wrong, problem in (
        (stations is not None and lines is None, "Stations need lines."),
        (new_stations is not None and new_lines is None, "New stations need new lines."),
        (junctions is not None and roads is None, "Junctions need roads."),
        (has_lines and minutes is not None, "Give today's minutes or today's lines, not both."),
        (roads is not None and car_minutes is not None, "Give roads or car minutes, not both."),
        (both and weights != 1, "To blend driving and transit, give car shares or a logit."),
        (weights and not both, "Car shares and a logit need both driving and transit."),
        (
            not is_number(transfer) or transfer < 0,
            f"transfer is {transfer}, but must be 0 or more.",
        ),
        (logit is not None and not is_pair(logit), "The logit is an intercept and a slope."),
    ):
        if wrong:
            raise InputError(problem)
    period, headways = ServiceHours.of(day, hours), headways or {}
    close = () if close is None else close
    closed = tuple(close if np.iterable(close) and not isinstance(close, str) else [close])
    changes = bool(headways or closed)
    check_timing(rule, wait, headways, period.is_chosen, bool(feeds), changes and not has_lines)
    unknown = [name for name in time_options if not hasattr(AS_WRITTEN, name)]
    if unknown:
        raise InputError(f"travel_times has no option {unknown[0]}.")
    times, gaps, named = TimeOptions(**time_options), Gaps(snap), LinkColumns(link_columns)
    rides = has_lines or new_lines is not None
    has_matrix = minutes is not None or car_minutes is not None
    check_applicable(
        times,
        matrix=has_matrix,
        lines=rides,
        roads=roads is not None,
        shares=car_shares is not None,
        blend=both,
        transfer=transfer,
        road_reach=road_reach,
        walked_share=walked_share,
        least_minutes=least_minutes,
        district=district,
        road_units=road_units,
        road_crs=road_crs,
        free_flow=free_flow,
    )
    places = read_places(blocks, crs, [district], columns=columns, sheet=sheet, layer=layer)
    ids = places.ids
    matrices = 1 + both + (new_lines is not None or changes) + (both and minutes is not None)
    job = f"Finding the travel times of {len(ids):,} blocks"
    merge = worded(python="to_grid", command="jaxarsw grid")
    require_on_host(8 * matrices * len(ids) ** 2, job, f"Merge blocks with {merge}.")

    # Every file is read before any long work.
    today, about = read_feeds(feeds, places, speed, None if rule == "paper" else period, progress)
    today += [] if lines is None else [read_lines(lines, stations, places, speed, gaps, named)]
    added = streets = None
    if new_lines is not None:
        with renamed(stations="new_stations"):
            added = read_lines(new_lines, new_stations, places, speed, gaps, named, is_new=True)
    if roads is not None:
        progress("Reading the roads")
        streets = read_roads(
            roads, junctions, places, speed, gaps, road_units, road_crs, named, free_flow
        )
    named.check_used()
    shares = None if car_shares is None else read_car_shares(car_shares, places, district)
    walks = rides or roads is not None or not has_matrix
    driven = None
    if roads is None and car_minutes is None and (weights or walks):
        driven = straight_driving(speed, bool(weights))
    drive = None if weights else driven
    walks &= drive is None or (rides and egress != "same")
    check_snap(snap, gaps.used)
    check_speeds(speed, walks=walks, feeds=bool(feeds), lines=rides, roads=roads is not None)
    area = read_areas(places) if times.within_zone == "area" else None
    as_given = replace(times, within_zone="given")
    before = _matrix(minutes, places, as_given)
    with nullcontext() if minutes is None else shared_with(option("minutes")):
        car = _matrix(car_minutes, places, as_given)

    if rule == "paper":
        today, added = list(map(without_waits, today)), added and without_waits(added)
    network = joined(today) if today else None
    routes = Routes(
        places.points,
        None if places.plane.metric is None else places.plane.metric.to_wkt(),
        speed.known["walk"],
        transfer,
        WAIT if wait is None else float(wait),
        today=network and with_usual_headways(network, network.links),
        given=before,
        added=added,
        headways=dict(headways),
        closed=closed,
        roads=streets,
        drive=drive,
        least_minutes=least_minutes,
    )
    routes = with_egress(routes, egress, both)
    used = rule_used(routes, about, wait)

    def finished(old: np.ndarray, new: np.ndarray | None, split: ModeSplit | None) -> TravelTimes:
        if times.within_zone == "area":
            set_own_times(old, area, "Travel times")
            if new is not None:
                np.fill_diagonal(new, old.diagonal())
        waited = None if used in (None, "paper") else routes.wait
        found = TravelTimes(ids, old, new, split, times.within_zone, used, waited, about, routes)
        return replace(found, parts=tuple(gaps.parts))

    if streets is not None:
        progress("Driving")
        reach = ROAD_REACH if road_reach is None else road_reach
        car = driving_minutes(Driving(places.points, streets, routes.walk), ids, reach, progress)
        check_driven(car, routes, walked_share)
    elif driven is not None and weights:
        car = straight_minutes(places.points, places.points, driven)
    if car is not None and not both:
        routes = replace(routes, car_odds=np.inf)
        return finished(car, None, None)
    if today:
        progress("Riding")
    before = routes.before(progress)
    # With no network, a stated speed of walking says that people walk.
    if car is None and minutes is None and drive is None and (today or "walk" not in speed.stated):
        check_ridden(before, routes, walked_share)
    if not today and minutes is None and drive is None:
        other = "" if has_car else f" For driving, give {option('speeds', {'car': 60})}, say."
        notice(f"With no lines, trips are walked in straight lines at {routes.walk:g} km/h.{other}")
    after = _in_scenario(routes, before, progress) if routes.has_scenario else None
    if car is None:
        return finished(before, after, None)
    progress("Blending driving and transit")
    split = ModeSplit(*logit or ()) if shares is None else estimate_split(car, before, *shares)
    before = before.copy() if before is routes.given else before
    held = blend_in_place(split, car, before, after, least_minutes)
    if held:
        notice(
            f"By the logsum, {held:,} trips would save all their time. They keep "
            f"{LEAST_MINUTES if least_minutes is None else least_minutes:g} minutes."
        )
    routes = replace(routes, car_odds=car)
    return finished(before, after, split)


def _in_scenario(routes: Routes, before: np.ndarray, progress: Progress) -> np.ndarray:
    progress("Riding in the scenario")
    after = routes.after(before, progress)
    gaps = (np.isclose(after[rows], before[rows], 0, 1e-9) for rows in strips(*after.shape))
    if all(same.all() for same in gaps):
        notice(
            "The scenario changes no trip. No quickest route rides its lines."
            if routes.headways or routes.closed
            else "The new lines shorten no trip. Check their speed and their coordinates."
        )
    return after


def _matrix(source: PairSource | None, places: Places, times: TimeOptions) -> np.ndarray | None:
    """A copy of the user's matrix: a file or frame by id, or an array by position."""
    if source is None:
        return None
    ids = places.ids
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        with renamed(columns=None):  # the blocks' places cannot be left out here
            return read_travel_times(source, ids, options=times, xy=places.points.T)
    if times != AS_WRITTEN:
        raise InputError("An array is taken as minutes with homes in rows. Convert it first.")
    return np.array(as_travel_time(source, tuple(ids), len(ids), "The matrix"), dtype=float)
