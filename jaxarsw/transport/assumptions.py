"""Who waits and who walks: what is assumed of a network, and whether its times bear that out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ..advice import option
from ..errors import InputError, first_few, notice
from .network import minutes_at
from .routing import Routes
from .transit.lines import headways_of, named

WAIT = 0.5
_LONG_WAIT_MINUTES = 15

WALKED_SHARE = 0.5
# A walk of more minutes than these shows that the network is of no use for the trip.
_LONG_BESIDE_ROADS, _LONG_BESIDE_LINES = 10.0, 30.0
_FEWEST_BLOCKS = 30  # fewer blocks beside a line are a worked example, and not a city

_HOMES = 200  # enough to tell most trips from few
# No transit gets from door to door quicker than this on most trips of a few kilometres.
_TRANSIT_KMH, _TRANSIT_MINUTES_LOST = 30.0, 4.0
_SHORT_METRES = 2500.0  # each home's shortest trip of at least this length is looked at
_LITTLE_QUICKER = 0.6
NO_COMMUTE = 90.0  # minutes


def rule_used(
    routes: Routes, feeds: Sequence[Mapping[str, object]], wait: float | None
) -> str | None:
    """The rule that the lines' data allowed, with a notice of the waits that were assumed."""
    if routes.today is not None:
        for line in routes.closed:
            closed = named(routes.today.links, line)
            if any((closed & named(routes.today.links, other)).any() for other in routes.headways):
                raise InputError(f"The line {line} is both closed and given a headway. Choose one.")
    networks = [each.links for each in (routes.today, routes.network) if each is not None]
    has_waits = any(links.headway.notna().any() for links in networks)
    if not has_waits:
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


def with_egress(routes: Routes, stated: str | None, blended: bool) -> Routes:
    """A rider who drove to the first station has no car at the last. Transit is at both ends."""
    if stated not in (None, "walk", "same"):
        raise InputError(f"{option('egress')} is {stated!r}, but must be walk or same.")
    if routes.drive is None and routes.given is None:
        if stated == "same":
            raise InputError(
                f"{option('egress')} applies to driving in straight lines or to a matrix of "
                "today's minutes. Here riders walk at both ends. Leave it out."
            )
        return routes
    if routes.drive or routes.given is None or stated == "same":
        return replace(routes, egress=stated or "walk")
    speed = None if blended else speed_by_car(routes.given, routes.points)
    if speed is None:
        return replace(routes, egress=stated or "same")
    if routes.added is not None:
        notice(
            f"Today's short trips, at {speed:.3g} km/h in a straight line, are too quick for "
            "transit. So riders may drive to a station at that speed, and leave their last one on "
            f"foot. To let them go on at today's minutes, give {option('egress', 'same')}."
        )
    return replace(routes, drive=speed, egress="walk")


def check_driven(minutes: np.ndarray, routes: Routes, allowed: float | None) -> None:
    _check(
        walked_share(minutes, routes.points, routes.walk, _LONG_BESIDE_ROADS),
        allowed,
        "since the roads do not join their ends or are slower than walking. Check the roads' "
        f"directions and {option('road_units')}, and close any gaps with {option('snap')}",
    )


def check_ridden(minutes: np.ndarray, routes: Routes, allowed: float | None) -> None:
    """For today's minutes, where nobody can drive."""
    if len(minutes) < _FEWEST_BLOCKS:
        return
    cause = (
        "there are no lines today" if routes.today is None else "today's lines do not serve them"
    )
    long = _LONG_BESIDE_LINES if routes.has_network else NO_COMMUTE
    _check(
        walked_share(minutes, routes.points, routes.walk, long),
        allowed,
        f"since {cause}. Give all of today's lines, or "
        f"let people drive, as with {option('speeds', {'car': 30})}",
    )


def _check(share: float, allowed: float | None, cause: str) -> None:
    if share > (WALKED_SHARE if allowed is None else allowed):
        raise InputError(
            f"{share:.0%} of the trips between blocks would be wholly or largely walked, {cause}. "
            f"If people do walk them, give {option('walked_share', 1)}."
        )


def _trips_from_some(minutes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minutes and the straight metres of the trips from some homes."""
    homes = slice(None, None, 1 + len(points) // _HOMES)
    return minutes[homes], cdist(points[homes], points)


def walked_share(minutes: np.ndarray, points: np.ndarray, walk: float, long: float) -> float:
    """The share of the trips between different places for which the network is of little use.

    They are walks of over `long` minutes, or are no commute and little quicker than a walk.
    """
    minutes, metres = _trips_from_some(minutes, points)
    on_foot = minutes_at(metres, walk)
    wholly = (minutes > long) & np.isclose(minutes, on_foot, 1e-9, 0)
    largely = (minutes > NO_COMMUTE) & (minutes > _LITTLE_QUICKER * on_foot)
    return float(np.sum(wholly | largely) / np.sum(metres > 0).clip(min=1))


def speed_by_car(minutes: np.ndarray, points: np.ndarray) -> float | None:
    """A typical short trip's km/h in a straight line, or None if transit could be so quick."""
    minutes, metres = _trips_from_some(minutes, points)
    metres[(metres < _SHORT_METRES) | np.isinf(minutes) | (minutes == 0)] = np.inf
    trip = np.arange(len(metres)), metres.argmin(axis=1)
    minutes, metres = minutes[trip], metres[trip]
    known = np.isfinite(metres)
    too_quick = known & (minutes < _TRANSIT_MINUTES_LOST + minutes_at(metres, _TRANSIT_KMH))
    if too_quick.mean() <= 0.5:
        return None
    return float(np.median(minutes_at(metres[known], 1) / minutes[known]))
