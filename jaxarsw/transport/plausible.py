"""What a matrix of minutes shows about the means by which people travel."""

import numpy as np
from scipy.spatial.distance import cdist

from .network import minutes_at

_HOMES = 200  # enough to tell most trips from few
# No transit gets from door to door quicker than this on most trips of a few kilometres.
_TRANSIT_KMH, _TRANSIT_MINUTES_LOST = 30.0, 4.0
_SHORT_METRES = 2500.0  # each home's shortest trip of at least this length is looked at
_LITTLE_QUICKER = 0.6
NO_COMMUTE = 90.0  # minutes


def _sample(minutes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minutes and the straight metres of the trips from some homes."""
    homes = slice(None, None, 1 + len(points) // _HOMES)
    return minutes[homes], cdist(points[homes], points)


def walked_share(minutes: np.ndarray, points: np.ndarray, walk: float, long: float) -> float:
    """The share of the trips between different places for which the network is of little use.

    They are walks of over `long` minutes, or are no commute and little quicker than a walk.
    """
    minutes, metres = _sample(minutes, points)
    on_foot = minutes_at(metres, walk)
    wholly = (minutes > long) & np.isclose(minutes, on_foot, 1e-9, 0)
    largely = (minutes > NO_COMMUTE) & (minutes > _LITTLE_QUICKER * on_foot)
    return float(np.sum(wholly | largely) / np.sum(metres > 0).clip(min=1))


def speed_by_car(minutes: np.ndarray, points: np.ndarray) -> float | None:
    """A typical short trip's km/h in a straight line, or None if transit could be so quick."""
    minutes, metres = _sample(minutes, points)
    metres[(metres < _SHORT_METRES) | np.isinf(minutes) | (minutes == 0)] = np.inf
    trip = np.arange(len(metres)), metres.argmin(axis=1)
    minutes, metres = minutes[trip], metres[trip]
    known = np.isfinite(metres)
    too_quick = known & (minutes < _TRANSIT_MINUTES_LOST + minutes_at(metres, _TRANSIT_KMH))
    if too_quick.mean() <= 0.5:
        return None
    return float(np.median(minutes_at(metres[known], 1) / minutes[known]))
