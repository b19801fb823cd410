"""Move the stations of a line along the gradient of welfare, from several starts."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...city.equilibrium import counterfactual
from ...city.parts.core import welfare_of
from ...city.results import Equilibrium
from ...city.shock import Shock
from ...errors import ConvergenceError, DataNotice
from ...transport.network import Network, minutes_at, silent
from ...transport.results import TravelTimes
from .appraise import Solving, loaded, shock_of

if TYPE_CHECKING:
    from shapely import MultiPolygon, Polygon

LINE = "new"
# Enough to compare lines. The best is solved again at the user's tolerance.
_TOLERANCE = 1e-8
_LEAST_MOVE = 1.0  # metres
_SHORTER, _LONGER = 0.4, 1.5  # factors on a stride

_SPACING = 100.0  # metres between neighbouring stations, at least
_MARGIN = 0.01  # metres by which a limit is kept, so that rounding cannot break it


def gaps(stops: np.ndarray) -> np.ndarray:
    return np.hypot(*np.diff(stops, axis=0).T)


class Allowed(NamedTuple):
    stations: int
    length: float  # metres, at most
    area: "Polygon | MultiPolygon | None" = None

    @property
    def spacing(self) -> float:
        return self.length / (self.stations - 1)

    def nearest(self, wanted: np.ndarray, ease: np.ndarray | float = 1.0) -> np.ndarray | None:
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
        return (
            np.ones(len(points), bool) if self.area is None else _depth(self.area, points)[0] >= 0
        )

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
            depth, inwards = _depth(self.area, stops)
            spare, slopes = [*spare, depth], [*slopes, each[:, :, None] * inwards[:, None, :]]
        return np.concatenate(spare), np.concatenate(slopes).reshape(-1, stops.size)


def _depth(area: "Polygon | MultiPolygon", points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each point lies inside the area, and the direction in which that grows."""
    import shapely

    to_edge = shapely.shortest_line(shapely.points(points), area.boundary)
    away = points - shapely.get_coordinates(to_edge)[1::2]
    sign, metres = np.where(shapely.contains_xy(area, *points.T), 1, -1), np.hypot(*away.T)
    return sign * metres, away * (sign / np.maximum(metres, 1e-9))[:, None]


class Trial(NamedTuple):
    stops: np.ndarray
    gain: float
    tipped: bool  # or dominated by spillovers
    slopes: np.ndarray  # of the gain, by each station's x and y


class Search(NamedTuple):
    base: Equilibrium
    times: TravelTimes
    speed: float
    headway: float | None
    closure: Literal["closed", "open"]
    how: Solving
    beside: Shock  # what else changes

    def opened(self, stops: np.ndarray) -> TravelTimes:
        """The travel times with a line that runs both ways through these stops."""
        here, pace = np.arange(len(stops) - 1), minutes_at(np.ones(()), self.speed)
        links = pd.DataFrame({"start": np.r_[here, here + 1], "end": np.r_[here + 1, here]})
        links = links.assign(minutes=pace * np.tile(gaps(stops), 2), pace=float(pace), line=LINE)
        links = links.assign(mode="rail", headway=np.nan if self.headway is None else self.headway)
        return self.times.with_new_lines(Network(stops, links, station_ids(len(stops))))

    def trial(self, stops: np.ndarray) -> Trial:
        times = self.opened(stops)
        shock, supply = shock_of(self.base, times, self.beside), self.how["floor_supply_elasticity"]
        how = self.how.copy()
        how["tolerance"] = max(how["tolerance"], _TOLERANCE)
        with warnings.catch_warnings():  # the final solve tells of any tipping
            warnings.simplefilter("ignore", DataNotice)
            new = counterfactual(self.base, shock, self.closure, **how)
        stations = loaded(self.base, shock, new, times, supply, silent)[1].stations
        own = KDTree(stations[["x", "y"]]).query(stops)[1]
        slopes = -stations[["by_x", "by_y"]].to_numpy()[own]
        tipped = new.tipped or (new.without_spillovers and new.without_spillovers.dominated)
        return Trial(stops, float(new.ratio(welfare_of(new))) - 1, bool(tipped), slopes)

    def climb(self, stops: np.ndarray, allowed: Allowed, steps: int) -> Iterator[Trial]:
        """The best line so far: at the start, and after each step.

        A step is kept only if a solve shows that it gains, and not by tipping the city. Each
        station has a stride of its own, since welfare has a sharp peak at every busy block, and a
        station that sits on one must not hold the others back.
        """
        best = self.trial(stops)
        yield best
        steepest = np.hypot(*best.slopes.T).max()
        if not steepest > 0:
            return
        strides = np.full((len(stops), 1), allowed.spacing / 2 / steepest)
        for _ in range(steps):
            moved = allowed.nearest(best.stops + strides * best.slopes, strides)
            if moved is not None and np.abs(moved - best.stops).max() < _LEAST_MOVE:
                return
            new = None if moved is None else self._attempt(moved, best.tipped)
            if new is None:
                strides = strides * _SHORTER
            else:
                # The move over the stride is the slope that was left once the limits had acted.
                move, gains = new.stops - best.stops, new.gain > best.gain
                left = move / strides + new.slopes - best.slopes
                overshot = np.sum(left * move, axis=1, keepdims=True) < 0
                others = _LONGER if gains else _SHORTER ** (0.25 if overshot.any() else 1)
                strides = strides * np.where(overshot, _SHORTER, others)
                best = new if gains else best
            yield best

    def _attempt(self, stops: np.ndarray, may_tip: bool) -> Trial | None:
        # A step that borrowed spillovers dominate is undone, and does not end the search.
        base = dataclasses.replace(self.base, origins=())
        try:
            trial = self._replace(base=base).trial(stops)
        except ConvergenceError:
            return None
        return trial if may_tip or not trial.tipped else None


def station_ids(count: int) -> list[str]:
    return [f"{LINE} {at}" for at in range(1, count + 1)]


def starting_lines(
    points: np.ndarray, people: np.ndarray, allowed: Allowed, count: int, seed: int
) -> Iterator[np.ndarray | None]:
    """Straight lines at evenly spread angles. Every other one runs through the centre of people.

    The rest pass near a block that is drawn by its people.
    """
    random = np.random.default_rng(seed)
    inside = people * allowed.holds(points)
    if inside.any():
        people = inside
    centre, first = np.average(points, axis=0, weights=people), random.random()
    for at in range(count):
        drawn = points[random.choice(len(points), p=people / people.sum())]
        drawn = drawn + random.normal(0, allowed.spacing / 10, 2)
        yield allowed.straight(drawn if at % 2 else centre, np.pi * (first + at) / count)
