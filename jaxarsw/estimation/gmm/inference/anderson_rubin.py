"""The statistic of Anderson and Rubin (1949), or Stock and Wright's (2000) S, on the tables.

It is the sum of the squared moments, each over its variance at the same parameters. A series'
residuals are linear in the tables' coefficients, so its variance is a quadratic form, and no work
by block is left.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....city.estimable import to_values
from ....numerics.arrays import Vector
from ....numerics.compiling.programs import program
from ....numerics.least_squares import Box
from ...conley import matrix_roots
from ..conditions import EpisodeCondition, Logs, log_fundamental
from ..free import SPILLOVERS, log_decays
from ..pooled import Pooled, Surface
from .basis import LEAST_VARIANCE
from .variance import Noise

_BATCH = 128
DECAYS_SCANNED = 48


class AndersonRubin:
    """Points are on the first axis. A further moment keeps its variance at the estimate."""

    def __init__(self, surface: Surface, pooled: Pooled, noise: Noise, box: Box) -> None:
        self.pooled, self.noise, self.box, self.free = pooled, noise, box, surface.free
        basis = noise.variance.basis
        self.reference = noise.reference(noise.standardising)
        # A row for each moment of a series, and then the targets' over their standard errors.
        targets, has_series = matrix_roots(noise.known)[1], basis.series.any(axis=1)
        targets = targets[targets.any(axis=1)]
        self.rows = np.vstack([basis.from_moments[has_series], targets])
        self.series = np.pad(basis.series[has_series], ((0, len(targets)), (0, 0)))
        self.forms: dict[int, tuple[str, np.ndarray]] = {}
        self.columns: dict[int, np.ndarray] = {}  # the residuals are these times `_factors`
        conditions, tables = jax.device_get((surface.conditions, surface.tables))
        for group in conditions.groups:
            if isinstance(group, EpisodeCondition):
                series = int(basis.series[group.moment[0]].argmax())
                logs = (
                    Logs.of(conditions.blocks[p], tables[p].coefficients) for p in group.periods
                )
                both: list[Any] = [np.vstack(_leaves(each)).T for each in logs]
                change = group.demeaned_change(*both)
                columns = np.zeros((len(basis.instruments), change.shape[1]))
                columns[group.rows[group.weight > 0]] = change[group.weight > 0]
                self.columns[series] = columns
                self.forms[series] = group.side, noise.variance.form(series, columns)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments in the basis, and each series' variance."""
        moments, factors = in_batches(self.pooled, points)
        variances = np.tile(self.noise.means, (len(points), 1))
        for series, (side, form) in self.forms.items():
            found = np.sum(factors[side] @ form * factors[side], axis=1)
            variances[:, series] = found.clip(0) + LEAST_VARIANCE
        return moments[:, : self.rows.shape[1]] @ self.rows.T, variances

    def standardised(self, moments: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return moments / np.sqrt(variances @ self.series.T + ~self.series.any(axis=1))

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """Their squares add up to the statistic."""
        return self.standardised(*self.evaluate(points))

    def statistics(self, points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sum(self.gaps(points) ** 2, axis=1), nan=np.inf)

    def residual_slopes(self, point: np.ndarray, moves: np.ndarray) -> dict[int, np.ndarray]:
        """By series of an episode: how its residuals change along each row of `moves`."""
        step = 1e-6 / np.abs(moves).max(initial=1)
        factors = in_batches(self.pooled, np.vstack([point, point + step * moves]))[1]
        slopes = {side: (own[1:] - own[0]).T / step for side, own in factors.items()}
        return {at: self.columns[at] @ slopes[side] for at, (side, _) in self.forms.items()}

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


def in_batches(pooled: Pooled, points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The moments, and `_factors`. Batches have one length, since each new one is compiled anew."""
    batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
    found = jax.device_get([_evaluate(pooled, batch) for batch in batches])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *found)


@program
def _evaluate(pooled: Pooled, points: Array) -> tuple[Array, dict[str, Array]]:
    return jax.vmap(lambda point: (pooled.moments(point), _factors(pooled, point)))(points)


def _factors(pooled: Pooled, point: Vector) -> dict[str, Vector]:
    """By side, the factor on each of the `_leaves` in a log fundamental."""
    params = pooled.fixed.replace(**to_values(point, pooled.free))
    logs = Logs(pooled.log_price, pooled.log_residents, pooled.tables.coefficients)
    one_block = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[:-1]), logs)

    def fundamental(logs: Logs, side: str) -> Array:
        sums = pooled.tables.with_coefficients(logs.sums)(log_decays(params))
        return log_fundamental(side, logs._replace(sums=sums), params)

    return {s: jnp.hstack(_leaves(jax.grad(fundamental)(one_block, s))) for s in SPILLOVERS}


def _leaves(logs: Logs) -> list[Any]:
    commuting, *nearby = logs.sums
    return [logs.floor_price, logs.residents, commuting.log_omega, commuting.log_access, *nearby]
