"""The moments as a function of the parameters, at a cost that does not grow with the city.

Fundamentals are linear in the logs that they are made of, and those in the tables' coefficients.
So each can be multiplied by the instruments once, before the search. The variance of wages is
quadratic in them. Only wages by district and further moments are worked out from every block.
"""

import dataclasses
from collections.abc import Callable, Sequence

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
    CommuteShares,
    Conditions,
    EpisodeCondition,
    Logs,
    WageVariance,
    log_fundamental,
)
from .free import DECAYS, SPILLOVERS, log_decays
from .interpolation import Series, Tables
from .sums import Commuting, Sums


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
