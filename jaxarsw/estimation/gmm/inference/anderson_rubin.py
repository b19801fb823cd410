"""The statistic of Anderson and Rubin (1949), or Stock and Wright's (2000) S, on the tables.

It is the sum of the squared moments, each over its variance at the same parameters. A series'
residuals are linear in the tables' coefficients, so its variance is a quadratic form, and no work
by block is left.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ....numerics.arrays import on_host
from ....numerics.least_squares import Box
from ...conley import matrix_roots
from ..conditions import EpisodeCondition, Logs
from ..free import SPILLOVERS
from ..pooled import Pooled, Surface
from .basis import LEAST_VARIANCE
from .plain import Coefficients, PlainMoments
from .variance import Noise

DECAYS_SCANNED = 48


class _Data(NamedTuple):
    """All of the statistic that differs between two samples of one design."""

    coefficients: Coefficients
    rows: np.ndarray  # for each moment of a series, and then the targets' over their errors
    means: np.ndarray  # each series' variance at the estimate
    forms: dict[int, np.ndarray]  # by series of an episode: its variance, in its side's factors


class AndersonRubin:
    """Points are rows. A further moment keeps its variance at the estimate."""

    def __init__(self, surface: Surface, pooled: Pooled, noise: Noise, box: Box) -> None:
        self.moments, self.noise, self.box, self.free = (
            PlainMoments(pooled),
            noise,
            box,
            pooled.free,
        )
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
                both: Any = [self.moments.terms(group.side, logs[p]).T for p in group.periods]
                change = group.demeaned_change(*both)
                columns = np.zeros((len(basis.instruments), change.shape[1]))
                columns[group.rows[group.weight > 0]] = change[group.weight > 0]
                self.sides[series], self.columns[series] = group.side, columns
        self.data = _Data(
            self.moments.coefficients,
            np.vstack([basis.from_moments[has_series], targets]),
            noise.means[None],
            {series: noise.variance.form(series, own) for series, own in self.columns.items()},
        )

    def evaluate(
        self, points: np.ndarray, data: _Data | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moments in the basis, and each series' variance. `data` stands in for its own."""
        coefficients, rows, means, forms = data or self.data
        moments, factors = self.moments.with_factors(points, coefficients)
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
        factors = self.moments.with_factors(points, self.data.coefficients)[1]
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
    assert first.moments.rest is None, "Only pooled moments can be stacked."
    stacked = jax.tree.map(lambda *each: np.stack(each), *(test.data for test in tests))

    def gaps(points: np.ndarray, which: np.ndarray) -> np.ndarray:
        data = jax.tree.map(lambda leaf: leaf[which], stacked)
        return first.standardised(*first.evaluate(points, data))

    return gaps
