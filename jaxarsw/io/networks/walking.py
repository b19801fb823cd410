"""Who walks: riders at their last station and, on a broken network, nearly everybody."""

from dataclasses import replace

import numpy as np

from ...advice import option
from ...errors import InputError, notice
from ...transport.plausible import NO_COMMUTE, speed_by_car, walked_share
from ...transport.routing import Routes

WALKED_SHARE = 0.5
# A walk of more minutes than these shows that the network is of no use for the trip.
_LONG_BESIDE_ROADS, _LONG_BESIDE_LINES = 10.0, 30.0
_FEWEST_BLOCKS = 30  # fewer blocks beside a line are a worked example, and not a city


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
    if blended or (speed := speed_by_car(routes.given, routes.points)) is None:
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
