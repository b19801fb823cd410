"""Where the stations of a line may lie. Stops are rows of x and y in metres, in order."""

from typing import Any, NamedTuple

import numpy as np

_SPACING = 100.0  # metres between neighbouring stations, at least
_MARGIN = 0.01  # metres by which a limit is kept, so that rounding cannot break it


def gaps(stops: np.ndarray) -> np.ndarray:
    return np.hypot(*np.diff(stops, axis=0).T)


class Allowed(NamedTuple):
    stations: int
    length: float  # metres, at most
    area: Any = None  # a polygon of shapely, or several as one shape

    @property
    def spacing(self) -> float:
        return self.length / (self.stations - 1)

    def nearest(self, wanted: np.ndarray, ease: Any = 1.0) -> np.ndarray | None:
        """The allowed line that is closest to `wanted`, or None if none is found.

        A station's squared move counts for less, the more `ease` it has.
        """
        from scipy.optimize import minimize

        if self._slack(wanted)[0].min() >= 0:
            return wanted

        scale = np.broadcast_to(np.sqrt(ease / np.max(ease)), wanted.shape).ravel()

        def stops(move: np.ndarray) -> np.ndarray:
            return wanted + self.spacing * (scale * move).reshape(-1, 2)

        limits = {
            "type": "ineq",
            "fun": lambda move: (self._slack(stops(move))[0] - _MARGIN) / self.spacing,
            "jac": lambda move: self._slack(stops(move))[1] * scale,
        }
        found = minimize(
            lambda move: (move @ move / 2, move),
            np.zeros(wanted.size),
            jac=True,
            method="SLSQP",
            constraints=limits,
            options={"ftol": 1e-12, "maxiter": 60},
        )
        return stops(found.x) if self._slack(stops(found.x))[0].min() >= 0 else None

    def straight(self, middle: np.ndarray, angle: float) -> np.ndarray | None:
        """The longest allowed line that is about straight."""
        reach = np.linspace(-0.5, 0.5, self.stations)[:, None] * [np.cos(angle), np.sin(angle)]
        lines = (self.nearest(middle + 0.5**at * self.length * reach) for at in range(4))
        return next((line for line in lines if line is not None), None)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool) if self.area is None else self._depth(points)[0] >= 0

    def outline(self) -> tuple[np.ndarray, ...]:
        if self.area is None:
            return ()
        import shapely

        return tuple(map(shapely.get_coordinates, shapely.get_parts(self.area.boundary)))

    def _slack(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The metres to spare under each limit, and their slopes by every x and y."""
        metres, each = gaps(stops), np.eye(self.stations)
        along = np.diff(stops, axis=0) / np.maximum(metres, 1e-9)[:, None]
        longer = np.diff(each, axis=0)[:, :, None] * along[:, None, :]
        spare = [[self.length - metres.sum()], metres - min(_SPACING, self.spacing / 4)]
        slopes = [-longer.sum(axis=0, keepdims=True), longer]
        if self.area is not None:
            depth, inwards = self._depth(stops)
            spare, slopes = [*spare, depth], [*slopes, each[:, :, None] * inwards[:, None, :]]
        return np.concatenate(spare), np.concatenate(slopes).reshape(-1, stops.size)

    def _depth(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each point lies inside the area, and the direction in which that grows."""
        import shapely

        to_edge = shapely.shortest_line(shapely.points(points), self.area.boundary)
        away = points - shapely.get_coordinates(to_edge)[1::2]
        sign, metres = np.where(shapely.contains_xy(self.area, *points.T), 1, -1), np.hypot(*away.T)
        return sign * metres, away * (sign / np.maximum(metres, 1e-9))[:, None]
