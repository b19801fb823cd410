"""Move the stations of a line along the gradient of welfare, from several starts."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...city.equilibrium import counterfactual
from ...city.results import Equilibrium
from ...errors import ConvergenceError, DataNotice
from ...transport.network import Network, minutes_at, silent
from ...transport.results import TravelTimes
from ..outcomes import welfare_of
from .allowed import Allowed, gaps
from .appraise import loaded
from .baseline import shock_of

LINE = "new"
# Enough to compare lines. The best is solved again at the user's tolerance.
_TOLERANCE = 1e-8
_LEAST_MOVE = 1.0  # metres
_SHORTER, _LONGER = 0.4, 1.5  # factors on a stride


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
    closure: str
    how: dict[str, Any]  # the other arguments of a counterfactual

    def opened(self, stops: np.ndarray) -> TravelTimes:
        """The travel times with a line that runs both ways through these stops."""
        here, pace = np.arange(len(stops) - 1), minutes_at(np.ones(()), self.speed)
        links = pd.DataFrame({"start": np.r_[here, here + 1], "end": np.r_[here + 1, here]})
        links = links.assign(minutes=pace * np.tile(gaps(stops), 2), pace=float(pace), line=LINE)
        links = links.assign(mode="rail", headway=np.nan if self.headway is None else self.headway)
        return self.times.with_new_lines(Network(stops, links, station_ids(len(stops))))

    def trial(self, stops: np.ndarray) -> Trial:
        times = self.opened(stops)
        shock, supply = shock_of(self.base, times), self.how["floor_supply_elasticity"]
        how: dict[str, Any] = self.how | {"tolerance": max(self.how["tolerance"], _TOLERANCE)}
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
        yield (best := self.trial(stops))
        if not (steepest := np.hypot(*best.slopes.T).max()) > 0:
            return
        strides = np.full((len(stops), 1), allowed.spacing / 2 / steepest)
        for _ in range(steps):
            moved = allowed.nearest(best.stops + strides * best.slopes, strides)
            if moved is not None and np.abs(moved - best.stops).max() < _LEAST_MOVE:
                return
            if moved is None or (new := self._attempt(moved, best.tipped)) is None:
                strides = strides * _SHORTER
            else:
                # The move over the stride is the slope that was left once the limits had acted.
                move, gains = moved - best.stops, new.gain > best.gain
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
    if (inside := people * allowed.holds(points)).any():
        people = inside
    centre, first = np.average(points, axis=0, weights=people), random.random()
    for at in range(count):
        drawn = points[random.choice(len(points), p=people / people.sum())]
        drawn = drawn + random.normal(0, allowed.spacing / 10, 2)
        yield allowed.straight(drawn if at % 2 else centre, np.pi * (first + at) / count)
