"""The values of each parameter that the Anderson-Rubin test accepts, at some of the others."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ....city.estimable import IN_LOGS
from ..free import SPILLOVERS
from .anderson_rubin import AndersonRubin, dips, gaps_of

Pieces = tuple[tuple[float, float], ...]
_ERRORS_AWAY = np.array([-9, -6, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 6, 9])
_EVEN_POINTS, _HALVINGS, _DESCENT_STEPS, _SEEDS = 21, 7, 20, 4
_SLOPE_STEP = 1e-7


class RobustSets:
    """`covariance` is that of the estimate `point`, in its coordinates. It guides the search."""

    def __init__(self, test: AndersonRubin, point: np.ndarray, covariance: np.ndarray) -> None:
        self.test, self.point, self.box = test, point, test.box
        self.covariance = np.nan_to_num(covariance, posinf=1.0)
        self.sides = {side: np.isin(test.free, pair) for side, pair in SPILLOVERS.items()}

    @functools.cached_property
    def seeds(self) -> np.ndarray:
        """Local minima of the statistic, the lowest first. Sides are all but independent."""
        lowest = self.point
        seeds: list[np.ndarray] = []
        for side in SPILLOVERS:
            scan = self.test.along_decay(lowest, side)
            values = self.test.statistics(scan)
            best = np.argsort(values)
            starts = np.vstack([lowest, scan[best[dips(values)[best]][:_SEEDS]]])
            found, values = descend([self.test], starts, np.zeros(starts.shape, bool))
            lowest, seeds = found[values.argmin()], [*seeds, *found]
        others = [np.where(own, seed, lowest) for seed in seeds for own in self.sides.values()]
        return np.vstack([lowest, np.unique(others, axis=0)])

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.vstack(
            [self.seeds, *(self.test.along_decay(self.seeds[0], s) for s in SPILLOVERS)]
        )

    def lowest(self, held: np.ndarray, values: np.ndarray, enough: float = 0.0) -> np.ndarray:
        """For each row, the least statistic with the `held` coordinates at these values.

        A search stops once it is below `enough`.
        """
        count, size = held.shape
        moves = [
            self.covariance[:, own] @ np.linalg.pinv(self.covariance[np.ix_(own, own)]) @ gap[own]
            for own, gap in zip(held, values - self.point, strict=True)
        ]
        near = np.clip(self.point + np.array(moves), *self.box)
        for own in self.sides.values():
            near = np.where(own & ~held[:, own].any(axis=1, keepdims=True), self.seeds[0], near)
        far = np.where(held[:, None], values[:, None], self.starts)
        best = self.test.statistics(far.reshape(-1, size)).reshape(count, -1).argmin(axis=1)
        starts = np.vstack([np.where(held, values, near), far[np.arange(count), best]])
        found = descend([self.test], starts, np.vstack([held, held]), enough)[1]
        return found.reshape(2, count).min(axis=0)

    def pieces(self, level: float) -> dict[str, Pieces]:
        """By parameter. A piece that reaches the end of the range searched is left open there."""
        critical, free = self.test.reference.critical(level), self.test.free
        inside = self.starts[self.test.statistics(self.starts) <= critical]
        seeds = self.seeds[self.test.statistics(self.seeds) <= critical]
        tried: list[dict[float, bool]] = [{} for _ in free]
        asked = []
        for at, error in enumerate(np.sqrt(self.covariance.diagonal())):
            low, high = self.box.low[at], self.box.high[at]
            grid = np.r_[
                self.point[at] + error * _ERRORS_AWAY, np.linspace(low, high, _EVEN_POINTS)
            ]
            asked += [(at, value) for value in np.unique(grid.clip(low, high))]
            tried[at] = dict.fromkeys(np.r_[seeds[:, at], inside[:, at]].tolist(), True)
        for _ in range(_HALVINGS + 1):
            if not asked:
                break
            places, values = map(np.array, zip(*asked, strict=True))
            held = np.eye(len(free), dtype=bool)[places]
            found = self.lowest(held, held * values[:, None], critical) <= critical
            for (at, value), is_inside in zip(asked, found, strict=True):
                tried[at].setdefault(float(value), bool(is_inside))
            asked = [(at, sum(pair) / 2) for at, own in enumerate(tried) for pair in _edges(own)]
        return {name: _pieces(own, name in IN_LOGS) for name, own in zip(free, tried, strict=True)}


def _edges(tried: dict[float, bool]) -> list[tuple[float, float]]:
    return [(a, b) for a, b in itertools.pairwise(sorted(tried)) if tried[a] != tried[b]]


def _pieces(tried: dict[float, bool], in_logs: bool) -> Pieces:
    """Each ends at the nearest value that was rejected, so that rounding widens it."""
    ends = [b if tried[a] else a for a, b in _edges(tried)]
    ends = [-math.inf] * tried[min(tried)] + ends + [math.inf] * tried[max(tried)]
    ends = [math.exp(end) for end in ends] if in_logs else ends
    return tuple(zip(ends[::2], ends[1::2], strict=True))


def descend(
    tests: Sequence[AndersonRubin], starts: np.ndarray, held: np.ndarray, enough: ArrayLike = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg-Marquardt from many starts at once: the points, and their statistics.

    There is one test, and one value that is low `enough`, for all starts or for each.
    """
    (count, size), box, gaps_at = starts.shape, tests[0].box, gaps_of(tests)
    probes = _SLOPE_STEP * np.eye(size + 1, size, -1)
    points, trials, values = starts.copy(), starts.copy(), np.full(count, np.inf)
    damping, active = np.full(count, 1e-3), np.arange(count)
    gradients, curvatures = np.zeros((count, size)), np.zeros((count, size, size))
    for _ in range(_DESCENT_STEPS):
        found = gaps_at(trials[active, None] + probes, active)
        gaps, slopes = found[:, 0], (found[:, 1:] - found[:, :1]) / _SLOPE_STEP
        gains = values[active] - np.sum(gaps**2, axis=1)
        is_lower = (gains > 0) & np.isfinite(slopes).all(axis=(1, 2))
        moved, gaps, slopes = active[is_lower], gaps[is_lower], slopes[is_lower]
        points[moved], values[moved] = trials[moved], np.sum(gaps**2, axis=1)
        gradients[moved], curvatures[moved] = (
            np.einsum("bpm,bm->bp", slopes, gaps),
            slopes @ slopes.swapaxes(1, 2),
        )
        damping[active] *= np.where(is_lower, 0.2, 20)
        active = active[(np.abs(gains) > 1e-3) & (values > enough)[active]]
        if not len(active):
            break
        loose = ~held & (points != np.where(gradients > 0, box.low, box.high))
        ridge = damping[:, None] * np.diagonal(curvatures, axis1=1, axis2=2) + 1e-6
        system = curvatures * loose[:, None] * loose[..., None] + ridge[..., None] * np.eye(size)
        trials = np.clip(
            points - np.linalg.solve(system, (gradients * loose)[..., None])[..., 0], *box
        )
    return points, values
