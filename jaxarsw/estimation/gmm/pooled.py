"""The moments as a function of the parameters, at a cost that does not grow with the city.

Fundamentals are linear in the logs that they are made of, and those in the tables' coefficients.
So each can be multiplied by the instruments once, before the search. The variance of wages is
quadratic in them. Only wages by district and further moments are worked out from every block.
"""

import dataclasses
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.estimable import to_values
from ...city.params import Params
from ...numerics.arrays import Vector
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
from .interpolation import Series, Tables
from .sums import Commuting, Sums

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

    def contributions(self, point: Vector) -> Array:
        params = self.params(point)
        return self.conditions.contributions(self.sums(params), params)


class Pooled(eqx.Module):
    """Every array's last axis is by moment."""

    log_price: Vector
    log_residents: Vector
    tables: Tables
    kinds: dict[str, Vector]  # 1 for the moments of each side, and of the variance
    constant: Vector
    squares: Array  # mean products of the coefficients of log omega
    rest: Surface | None  # the conditions that cannot be pooled
    fixed: Params
    free: tuple[str, ...] = eqx.field(static=True)

    def moments(self, point: Vector) -> Vector:
        return self.function()(point)

    def function(self) -> Callable[[Vector], Vector]:
        """A search compiles it several times over, so it leaves few operations to each point."""
        tables = (self.tables.commuting, self.tables.jobs, self.tables.homes)
        spans = Series(None, *jnp.array([(each.low, each.high) for each in tables]).T)
        (omega, access, (short,)), *nearby = self.tables.coefficients
        matrices = (jnp.hstack([omega, access, short, self.squares]), *nearby)
        # Each decay is an entry of the point, or fixed.
        picks = 1.0 * (np.array(DECAYS)[:, None] == np.array(self.free))
        held = log_decays(self.fixed) * ~picks.any(axis=1)

        def moments(point: Vector) -> Vector:
            params = self.fixed.replace(**to_values(point, self.free))
            angles = spans.angle(held + picks @ point)
            bases = [jnp.cos(np.arange(len(each)) * angles[at]) for at, each in enumerate(matrices)]
            wages, jobs, homes = map(jnp.matmul, bases, matrices)
            omega, access, short, squares = jnp.split(wages, len(self.constant) * np.arange(1, 4))
            sums = Sums(Commuting(omega, access, ()), jobs, homes)
            logs = Logs(self.log_price, self.log_residents, sums)
            nothing = jax.tree.map(lambda _: np.zeros(()), logs)
            found = self.constant - short
            if self.rest is not None:
                found += self.rest.conditions.moments(self.rest.sums(params), params)
            for side in SPILLOVERS:
                constant = log_fundamental(side, nothing, params)
                found += self.kinds[side] * (log_fundamental(side, logs, params) - constant)
            return found + self.kinds["variance"] * jnp.sum(squares * bases[0]) / params.epsilon**2

        return moments


@program
def pool(surface: Surface) -> Pooled:
    conditions, size = surface.conditions, surface.conditions.size
    pairs = zip(conditions.blocks, surface.tables, strict=True)
    logs = [Logs.of(blocks, tables.coefficients) for blocks, tables in pairs]
    zeros, count = jnp.zeros(size), len(logs[0].sums.commuting.log_omega)
    kinds = dict.fromkeys((*SPILLOVERS, "variance"), zeros)
    constant, squares, changes, others = zeros, jnp.zeros((count, count)), [], []
    short = jnp.zeros((count, size))
    for group in conditions.groups:
        own = zeros.at[group.moment].set(1.0)
        if isinstance(group, EpisodeCondition):
            kinds[group.side] += own
            changes.append(_moments_of_logs(group, logs, size))
        elif isinstance(group, WageVariance):
            log_omega = logs[group.period].sums.commuting.log_omega[:, group.workplaces]
            kinds["variance"], squares = own, (log_omega * group.weight) @ log_omega.T
            constant -= own * group.target
        elif isinstance(group, CommuteShares):
            shares = group.in_bands(logs[group.period].sums.commuting.short_shares)
            short = group.among(shares @ group.jobs(conditions.blocks), size).T
            constant += group.among(group.target, size)
        else:
            others.append(group)
    blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], size)), _with_shares(logs[0]))
    total = _with_shares(jax.tree.map(lambda *parts: sum(parts), blank, *changes), short)
    tables = surface.tables[0].with_coefficients(total.sums)
    unpooled = dataclasses.replace(conditions, groups=tuple(others))
    rest = dataclasses.replace(surface, conditions=unpooled) if others else None
    return Pooled(*total[:2], tables, kinds, constant, squares, rest, surface.fixed, surface.free)


def _with_shares(logs: Logs, *shares: Array) -> Logs:
    commuting = logs.sums.commuting._replace(short_shares=shares)
    return logs._replace(sums=logs.sums._replace(commuting=commuting))


def _moments_of_logs(group: EpisodeCondition, logs: Sequence[Logs], size: int) -> Logs:
    """The group's moments of each of the logs, taken as if it were a fundamental."""
    (first, layout), (second, _) = (jax.tree.flatten(_with_shares(logs[p])) for p in group.periods)
    # The instruments are orthogonal to the controls, which therefore need not leave the logs.
    change = jnp.vstack(second)[:, group.after] - jnp.vstack(first)[:, group.before]
    moments = group.among((change @ group.instruments).T, size).T
    ends = np.cumsum([len(leaf) if leaf.ndim > 1 else 1 for leaf in first])
    parts = zip(jnp.split(moments, ends[:-1]), first, strict=True)
    return jax.tree.unflatten(layout, [part if like.ndim > 1 else part[0] for part, like in parts])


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
