"""The statistic of Anderson and Rubin (1949), or Stock and Wright's (2000) S, on the tables.

It is the sum of the squared moments, each over its variance at the same parameters. A series'
residuals are linear in the tables' coefficients, so its variance is a quadratic form, and no work
by block is left.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from ....city.estimable import IN_LOGS
from ....numerics.arrays import on_host
from ....numerics.least_squares import Box
from ...conley import matrix_roots
from ..conditions import SPILLOVERS, EpisodeCondition, Logs
from ..pooled import Loadings, Pooled, Surface, terms_of, with_factors
from .sandwich import Z95
from .variance import LEAST_VARIANCE, Noise

DECAYS_SCANNED = 48
Pieces = tuple[tuple[float, float], ...]
_ERRORS_AWAY = np.array([-9, -6, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 6, 9])
_EVEN_POINTS, _HALVINGS, _DESCENT_STEPS, _SEEDS = 21, 7, 20, 4
_SLOPE_STEP = 1e-7
# The most variance that a rival's residuals may have, over the estimate's: at another decay, and
# where one parameter moves alone. Ten allows for a regressor that is correlated 0.95 with them.
_CLOSER, _ALONE = 0.98, 10.0


class _Data(NamedTuple):
    """All of the statistic that differs between two samples of one design."""

    loadings: Loadings
    rows: np.ndarray  # for each moment of a series, and then the targets' over their errors
    means: np.ndarray  # each series' variance at the estimate
    forms: dict[int, np.ndarray]  # by series of an episode: its variance, in its side's factors


class AndersonRubin:
    """Points are rows. A further moment keeps its variance at the estimate."""

    def __init__(self, surface: Surface, pooled: Pooled, noise: Noise, box: Box) -> None:
        self.pooled, self.noise, self.box, self.free = pooled.in_numpy(), noise, box, pooled.free
        basis = noise.variance.basis
        self.reference = noise.reference(noise.standardising)
        targets, has_series = matrix_roots(noise.known)[1], basis.series.any(axis=1)
        targets = targets[targets.any(axis=1)]
        self.series = np.pad(basis.series[has_series], ((0, len(targets)), (0, 0)))
        self.sides: dict[int, str] = {}
        self.columns: dict[int, np.ndarray] = {}  # the residuals are these times the factors
        conditions, tables = on_host((surface.conditions, surface.tables))
        logs = [Logs.of(b, t.coefficients) for b, t in zip(conditions.blocks, tables, strict=True)]
        for group in conditions.groups:
            if isinstance(group, EpisodeCondition):
                series = int(basis.series[group.moment[0]].argmax())
                both = [terms_of(group.side, logs[p]).T for p in group.periods]
                change = group.demeaned_change(*both)
                columns = np.zeros((len(basis.instruments), change.shape[1]))
                columns[group.rows[group.weight > 0]] = change[group.weight > 0]
                self.sides[series], self.columns[series] = group.side, columns
        self.data = _Data(
            self.pooled.loadings,
            np.vstack([basis.from_moments[has_series], targets]),
            noise.means[None],
            {series: noise.variance.form(series, own) for series, own in self.columns.items()},
        )

    def evaluate(
        self, points: np.ndarray, data: _Data | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moments in the basis, and each series' variance. `data` stands in for its own."""
        loadings, rows, means, forms = data or self.data
        moments, factors = with_factors(self.pooled, points, loadings)
        variances = means * np.ones((*points.shape[:-1], 1))
        for series, side in self.sides.items():
            found = np.sum(factors[side] @ forms[series] * factors[side], axis=-1)
            variances[..., series] = found.clip(0) + LEAST_VARIANCE
        return moments[..., : rows.shape[-1]] @ rows.mT, variances

    def standardised(self, moments: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return moments / np.sqrt(variances @ self.series.T + ~self.series.any(axis=1))

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """Their squares add up to the statistic."""
        return self.standardised(*self.evaluate(points))

    def statistics(self, points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sum(self.gaps(points) ** 2, axis=-1), nan=np.inf)

    def residual_slopes(self, point: np.ndarray, moves: np.ndarray) -> dict[int, np.ndarray]:
        """By series of an episode: how its residuals change along each row of `moves`."""
        step = 1e-6 / np.abs(moves).max(initial=1)
        points = np.vstack([point, point + step * moves])
        factors = with_factors(self.pooled, points, self.data.loadings)[1]
        slopes = {side: (own[1:] - own[0]).T / step for side, own in factors.items()}
        return {at: self.columns[at] @ slopes[side] for at, side in self.sides.items()}

    def along_decay(self, point: np.ndarray, side: str) -> np.ndarray:
        """Points over the whole range of a side's decay, each with the strength that fits best."""
        strength, decay = (np.isin(self.free, name) for name in SPILLOVERS[side])
        shares = np.linspace(0, 1, DECAYS_SCANNED if decay.any() else 1)[:, None]
        points = np.where(decay, self.box.low + shares * self.box.width, point)
        moments = self.evaluate(np.vstack([points, points + 0.01 * strength]))[0]
        gaps, moved = np.split(self.standardised(moments, self.noise.means), 2)
        slope = (moved - gaps) / 0.01
        step = np.sum(gaps * slope, axis=1) / np.maximum(np.sum(slope**2, axis=1), 1e-300)
        return np.clip(points - np.nan_to_num(step)[:, None] * strength, *self.box)


def dips(values: np.ndarray) -> np.ndarray:
    """Which values are local minima, those at the ends included."""
    around = np.pad(values, 1, constant_values=np.inf)
    return (values <= around[:-2]) & (values <= around[2:])


def gaps_of(tests: Sequence[AndersonRubin]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function of points by test, and of those tests' positions. They all share one design."""
    first = tests[0]
    if all(test is first for test in tests):
        return lambda points, _: first.gaps(points)
    assert first.pooled.rest is None, "Only pooled moments can be stacked."
    stacked = jax.tree.map(lambda *each: np.stack(each), *(test.data for test in tests))

    def gaps(points: np.ndarray, which: np.ndarray) -> np.ndarray:
        data = jax.tree.map(lambda leaf: leaf[which], stacked)
        return first.standardised(*first.evaluate(points, data))

    return gaps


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
        scans = (self.test.along_decay(self.seeds[0], side) for side in SPILLOVERS)
        return np.vstack([self.seeds, *scans])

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
            near = self.point[at] + error * _ERRORS_AWAY
            grid = np.r_[near, np.linspace(low, high, _EVEN_POINTS)]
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
        gradients[moved] = np.einsum("bpm,bm->bp", slopes, gaps)
        curvatures[moved] = slopes @ slopes.swapaxes(1, 2)
        damping[active] *= np.where(is_lower, 0.2, 20)
        active = active[(np.abs(gains) > 1e-3) & (values > enough)[active]]
        if not len(active):
            break
        loose = ~held & (points != np.where(gradients > 0, box.low, box.high))
        ridge = damping[:, None] * np.diagonal(curvatures, axis1=1, axis2=2) + 1e-6
        system = curvatures * loose[:, None] * loose[..., None] + ridge[..., None] * np.eye(size)
        steps = np.linalg.solve(system, (gradients * loose)[..., None])[..., 0]
        trials = np.clip(points - steps, *box)
    return points, values


def with_rivals(test: AndersonRubin, point: np.ndarray, errors: np.ndarray) -> list[str]:
    """The parameters that have any. `errors` are standard errors, in the point's coordinates."""
    critical, free = test.reference.critical(0.95), np.array(test.free)
    reach = errors * math.sqrt(max(critical - test.statistics(point[None])[0], Z95**2))
    doubted = np.zeros(len(free), bool)

    def judged(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether the test accepts, the objective at the estimate's variances, and their rise."""
        moments, variances = test.evaluate(points)
        statistics, objective = (
            np.sum(test.standardised(moments, each) ** 2, axis=1)
            for each in (variances, test.noise.means)
        )
        return statistics <= critical, objective, variances / test.noise.means

    for side, pair in SPILLOVERS.items():
        series = [index for index, own in test.sides.items() if own == side]
        if not series or pair[1] not in free:
            continue
        points = test.along_decay(point, side)
        is_accepted, objective, ratios = judged(points)
        away = np.abs(points - point)
        is_closer = (ratios[:, series].mean(axis=1) < _CLOSER) & np.any(away > reach, axis=1)
        is_second = dips(objective) & (objective <= critical) & np.any(away > Z95 * errors, axis=1)
        is_second &= np.any(away > np.abs(points[1] - points[0]), axis=1, where=free == pair[1])
        if np.any(is_accepted & (is_closer | is_second)):
            doubted |= np.isin(free, pair)

    # Where no free decay would show it, the instruments may still be too weak to tell a parameter
    # from one and a half times itself.
    paired = [name for pair in SPILLOVERS.values() if pair[1] in free for name in pair]
    half = np.where(np.isin(free, IN_LOGS), math.log(1.5), np.abs(point) / 2)
    moves = np.minimum(np.maximum(1.5 * reach, half), test.box.width)
    points = np.clip(point + np.vstack([-np.diag(moves), np.diag(moves)]), *test.box)
    is_accepted, _, ratios = judged(points)
    is_far = np.any(np.abs(points - point) >= np.minimum(reach, moves), axis=1)
    is_plausible = (ratios.max(axis=1, initial=1) < _ALONE) | np.tile(errors > half, 2)
    found = (is_accepted & is_far & is_plausible).reshape(2, -1).any(axis=0)
    return free[doubted | found & ~np.isin(free, paired)].tolist()
