"""The time of a trip that stays within its zone, from the zone's area."""

import numpy as np

from ..advice import option
from ..errors import InputError
from .network import strips

# The mean distance between two points of a disc, in radii.
_MEAN_TRIP = 128 / (45 * np.pi)
_NEIGHBOURS = 4


def minutes_from_area(minutes: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The mean trip within a disc of each zone's area, at the pace between neighbouring zones.

    Neighbours are taken to be discs that touch. Radii then measure both the trip and the pace, so
    the unit of area cancels, and neither a speed nor coordinates are needed.
    """
    radius = np.sqrt(area / np.pi)
    count, paces = min(_NEIGHBOURS, len(area)), []
    for rows in strips(*minutes.shape):
        between = np.where(minutes[rows] > 0, minutes[rows], np.inf)
        np.fill_diagonal(between[:, rows], np.inf)
        nearest = np.argpartition(between, count - 1)[:, :count]
        pace = np.take_along_axis(between, nearest, 1) / (radius[rows, None] + radius[nearest])
        paces.append(pace[np.isfinite(pace)])
    pace = np.concatenate(paces)
    if not len(pace):
        raise InputError(
            "The time within a zone is found from the times between zones, but no zone can reach "
            "another. Write those times on the diagonal, and leave out "
            f"{option('within_zone', 'area')}."
        )
    return _MEAN_TRIP * radius * np.median(pace)
