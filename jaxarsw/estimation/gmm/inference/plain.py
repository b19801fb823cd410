"""The pooled moments in NumPy, for the many small batches of points that tests ask about.

A side's log fundamental is a sum of terms, such as a coefficient of a table, each times a factor
that depends on the parameters alone. Its moments are the same sum of the terms' moments.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ....city.estimable import to_values
from ....numerics.compiling.programs import program
from ..conditions import Logs, log_fundamental
from ..free import DECAYS, SPILLOVERS
from ..interpolation import Series
from ..pooled import Pooled, Surface
from ..sums import Commuting, Sums

_BATCH = 128


def _leaves(logs: Logs) -> list[Any]:
    commuting, *nearby = logs.sums
    return [logs.floor_price, logs.residents, commuting.log_omega, commuting.log_access, *nearby]


def _slopes(side: str, params: Any) -> Any:
    """Of a log fundamental in each of the `_leaves`, along the last axis."""
    rows: Any = np.eye(6, 7)  # the last column leaves only the constant
    price, residents, omega, access, *nearby = rows
    units = Logs(price, residents, Sums(Commuting(omega, access, ()), *nearby))
    values = log_fundamental(side, units, params)
    return values[..., :-1] - values[..., -1:]


class Coefficients(NamedTuple):
    """All that differs between two samples of one design. Moments are on the last axis."""

    sides: dict[str, np.ndarray]  # by term
    constant: np.ndarray
    short_shares: np.ndarray
    squares: np.ndarray


class PlainMoments:
    """Points are rows. Axes before those may hold several samples, each with its `Coefficients`."""

    def __init__(self, pooled: Pooled) -> None:
        self.rest, self.free = pooled.rest, pooled.free
        logs = Logs(pooled.log_price, pooled.log_residents, pooled.tables.coefficients)
        tables = (pooled.tables.commuting, pooled.tables.jobs, pooled.tables.homes)
        self.angles = Series(None, *np.array([(each.low, each.high) for each in tables]).T).angle
        self.orders = [np.arange(len(each)) for each in _leaves(logs)[-3:]]
        self.fixed = pooled.fixed.to_dict()
        general = SimpleNamespace(**dict.fromkeys(self.fixed, 0.5))
        self.used = {side: np.flatnonzero(_slopes(side, general)) for side in SPILLOVERS}
        self.is_variance = np.asarray(pooled.kinds["variance"])
        self.coefficients = Coefficients(
            {side: self.terms(side, logs) * np.asarray(pooled.kinds[side]) for side in SPILLOVERS},
            np.asarray(pooled.constant)[None],
            np.asarray(logs.sums.commuting.short_shares[0]),
            np.asarray(pooled.squares),
        )

    def terms(self, side: str, logs: Logs) -> np.ndarray:
        """As rows. `logs` has the coefficients of tables in place of sums."""
        return np.vstack([_leaves(logs)[at] for at in self.used[side]])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.with_factors(points, self.coefficients)[0]

    def with_factors(
        self, points: np.ndarray, given: Coefficients
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The moments, and by side the factor on each of its `terms`."""
        columns: Any = np.moveaxis(points, -1, 0)[..., None]
        values = self.fixed | to_values(columns, self.free)
        params, ones = SimpleNamespace(**values), np.ones((*points.shape[:-1], 1))
        decays = np.concatenate([ones * values[name] for name in DECAYS], axis=-1)
        with np.errstate(invalid="ignore"):  # beyond the tables
            angles = self.angles(np.log(np.maximum(decays, 1e-30)))
        wages, jobs, homes = (np.cos(k * angles[..., at, None]) for at, k in enumerate(self.orders))
        bases, factors = [ones, ones, wages, wages, jobs, homes], {}
        variance = np.sum(wages @ given.squares * wages, axis=-1, keepdims=True) / params.epsilon**2
        moments = given.constant - wages @ given.short_shares + variance * self.is_variance
        for side, used in self.used.items():
            slopes = _slopes(side, params)
            factors[side] = np.concatenate(
                [slopes[..., at, None] * bases[at] for at in used], axis=-1
            )
            moments += factors[side] @ given.sides[side]
        if self.rest is not None:
            # Batches have one length, since each new one is compiled anew.
            batches = np.resize(points, (-(-ones.size // _BATCH), _BATCH, len(self.free)))
            found = np.concatenate([_unpooled(self.rest, batch) for batch in batches])
            moments += found[: ones.size].reshape(moments.shape)
        return moments, factors


@program
def _unpooled(rest: Surface, points: Array) -> Array:
    def moments(point: Array) -> Array:
        params = rest.params(point)
        return rest.conditions.moments(rest.sums(params), params)

    return jax.vmap(moments)(points)
