"""The moments as a function of the parameters, at a cost that does not grow with the city.

Fundamentals are linear in the logs that they are made of, and those in the tables' coefficients.
So each can be multiplied by the instruments once, before the search. The variance of wages is
quadratic in them. Only wages by district and further moments are worked out from every block.
"""

import dataclasses
import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.estimable import to_values
from ...city.params import RANGES, Params
from ...numerics.arrays import Numeric, Vector, library_for, on_host
from ...numerics.compiling.programs import program
from .conditions import (
    DECAYS,
    SPILLOVERS,
    CommuteShares,
    Conditions,
    EpisodeCondition,
    Logs,
    WageVariance,
    log_decays,
    log_fundamental,
)
from .interpolation import Tables, scaled
from .sums import ArrayT, Commuting, Sums

_BATCH = 128


class Surface(eqx.Module):
    """The tables of every block, and the conditions that they enter."""

    conditions: Conditions
    tables: tuple[Tables, ...]
    fixed: Params
    free: tuple[str, ...] = eqx.field(static=True)

    def params(self, point: Vector) -> Params:
        return self.fixed.replace(**to_values(point, self.free))

    def sums(self, params: Params) -> list[Sums]:
        return [table(log_decays(params)) for table in self.tables]

    def moments(self, point: Vector) -> Vector:
        params = self.params(point)
        return self.conditions.moments(self.sums(params), params)

    def contributions(self, point: Vector) -> Array:
        params = self.params(point)
        return self.conditions.contributions(self.sums(params), params)


class Loadings(NamedTuple):
    """All that differs between two samples of one design. Moments are on the last axis."""

    sides: dict[str, Numeric]  # the moments of each of a side's `terms_of`
    constant: Numeric
    short_shares: Numeric
    squares: Numeric  # mean products of the coefficients of log omega


class Pooled(eqx.Module):
    """It runs in JAX for the search, and in NumPy, which compiles nothing, for tests and plots."""

    loadings: Loadings
    is_variance: Numeric  # 1 for the moment on the variance of wages
    ends: Numeric  # of the tables: low and high, by decay
    held: Numeric  # the log of each decay that is not free, and otherwise 0
    rest: Surface | None  # the conditions that cannot be pooled
    fixed: Params
    free: tuple[str, ...] = eqx.field(static=True)
    lengths: tuple[int, ...] = eqx.field(static=True)  # of the tables, by decay

    def in_numpy(self) -> "Pooled":
        plain = on_host(dataclasses.replace(self, rest=None))
        return dataclasses.replace(plain, rest=self.rest)

    def moments(self, point: Vector) -> Vector:
        return with_factors(self, point[None], self.loadings)[0][0]

    def moments_at(self, points: np.ndarray) -> np.ndarray:
        return with_factors(self, points, self.loadings)[0]


def with_factors(
    pooled: Pooled, points: ArrayT, given: Loadings
) -> tuple[ArrayT, dict[str, ArrayT]]:
    """The moments, and by side the factor on each of its terms.

    Points are rows. Axes before those may hold several samples, each with its `Loadings`.
    Robust sets call it so often that the cost of binding a module's method would show.
    """
    xp = library_for(points)
    columns = xp.moveaxis(points, -1, 0)[..., None]
    params = SimpleNamespace(**vars(pooled.fixed) | to_values(columns, pooled.free))
    picks = 1.0 * (np.array(pooled.free)[:, None] == DECAYS)
    with np.errstate(invalid="ignore"):  # beyond the tables
        angles = xp.arccos(scaled(pooled.held + points @ picks, *pooled.ends))
    wages, jobs, homes = (
        xp.cos(np.arange(length) * angles[..., at, None])
        for at, length in enumerate(pooled.lengths)
    )
    variance = xp.sum(wages @ given.squares * wages, axis=-1, keepdims=True) / params.epsilon**2
    moments = given.constant - wages @ given.short_shares + variance * pooled.is_variance
    ones = np.ones((*points.shape[:-1], 1))
    bases, factors = [ones, ones, wages, wages, jobs, homes], {}
    for side in SPILLOVERS:
        slopes = _slopes(side, params)
        parts = [slopes[..., at, None] * bases[at] for at in _used(side)]
        factors[side] = xp.concatenate(parts, axis=-1)
        moments += factors[side] @ given.sides[side]
    if pooled.rest is None:
        return moments, factors
    if xp is jnp:
        return moments + _unpooled(pooled.rest, points), factors
    # Batches have one length, since each new one is compiled anew.
    batches = np.resize(points, (-(-ones.size // _BATCH), _BATCH, len(pooled.free)))
    found = np.concatenate([_unpooled(pooled.rest, batch) for batch in batches])
    return moments + found[: ones.size].reshape(moments.shape), factors


@program
def pool(surface: Surface) -> Pooled:
    conditions, size, first = surface.conditions, surface.conditions.size, surface.tables[0]
    pairs = zip(conditions.blocks, surface.tables, strict=True)
    logs = [Logs.of(blocks, tables.coefficients) for blocks, tables in pairs]
    lengths = tuple(len(table) for table in _leaves(logs[0])[-3:])
    sides = {side: jnp.zeros((len(terms_of(side, logs[0])), size)) for side in SPILLOVERS}
    constant, is_variance, others = jnp.zeros(size), jnp.zeros(size), []
    short, squares = jnp.zeros((lengths[0], size)), jnp.zeros((lengths[0], lengths[0]))
    for group in conditions.groups:
        if isinstance(group, EpisodeCondition):
            old, new = (terms_of(group.side, logs[period]) for period in group.periods)
            # The instruments are orthogonal to the controls, which therefore can stay in the logs.
            change = new[:, group.after] - old[:, group.before]
            sides[group.side] += group.among((change @ group.instruments).T, size).T
        elif isinstance(group, WageVariance):
            log_omega = logs[group.period].sums.commuting.log_omega[:, group.workplaces]
            squares = (log_omega * group.weight) @ log_omega.T
            is_variance = is_variance.at[group.moment].set(1.0)
            constant -= is_variance * group.target
        elif isinstance(group, CommuteShares):
            shares = group.in_bands(logs[group.period].sums.commuting.short_shares)
            short = group.among(shares @ group.jobs(conditions.blocks), size).T
            constant += group.among(group.target, size)
        else:
            others.append(group)
    ends = jnp.array([(each.low, each.high) for each in (first.commuting, first.jobs, first.homes)])
    unpooled = dataclasses.replace(conditions, groups=tuple(others))
    return Pooled(
        loadings=Loadings(dict(sides), constant[None], short, squares),
        is_variance=is_variance,
        ends=ends.T,
        held=log_decays(surface.fixed) * ~np.isin(DECAYS, surface.free),
        rest=dataclasses.replace(surface, conditions=unpooled) if others else None,
        fixed=surface.fixed,
        free=surface.free,
        lengths=lengths,
    )


def terms_of(side: str, logs: Logs) -> Array:
    """The rows that a side's log fundamental is linear in. `logs` holds tables' coefficients."""
    rows = [_leaves(logs)[at] for at in _used(side)]
    return library_for(*rows).vstack(rows)


def _leaves(logs: Logs) -> list[Array]:
    commuting, *nearby = logs.sums
    return [logs.floor_price, logs.residents, commuting.log_omega, commuting.log_access, *nearby]


def _slopes(side: str, params: SimpleNamespace) -> Array:
    """Of a log fundamental in each of the `_leaves`, along the last axis."""
    rows: Any = np.eye(6, 7)  # the last column leaves only the constant
    price, residents, omega, access, *nearby = rows
    units = Logs(price, residents, Sums(Commuting(omega, access, ()), *nearby))
    values = log_fundamental(side, units, params)
    return values[..., :-1] - values[..., -1:]


@functools.cache
def _used(side: str) -> list[int]:
    """Which of the `_leaves` a side depends on."""
    general = SimpleNamespace(**dict.fromkeys(RANGES, 0.5))
    return np.flatnonzero(_slopes(side, general)).tolist()


@program
def _unpooled(rest: Surface, points: Array) -> Array:
    return jax.vmap(rest.moments)(points)
