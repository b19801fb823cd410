"""The moments as a function of the parameters, at a cost that does not grow with the city.

Fundamentals are linear in the logs that they are made of, and those in the tables' coefficients.
So each can be averaged over a cell once, before the search. Only the variance of wages is not
linear, but quadratic.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city.estimable import to_values
from ...city.params import Params
from ...numerics.arrays import Vector
from ...numerics.compiling.programs import program
from .conditions import CellCondition, Conditions, Logs, log_fundamental
from .free import SPILLOVERS, log_decays
from .interpolation import Tables
from .sums import Commuting, Sums


class Surface(eqx.Module):
    """The tables of every block, and the conditions that they enter."""

    conditions: Conditions
    tables: tuple[Tables, ...]
    fixed: Params
    free: tuple[str, ...] = eqx.field(static=True)

    def params(self, point: Vector) -> Params:
        return self.fixed.replace(**to_values(point, self.free))

    def contributions(self, point: Vector) -> Array:
        params = self.params(point)
        sums = [table(log_decays(params)) for table in self.tables]
        return self.conditions.contributions(sums, params)


class Pooled(eqx.Module):
    """Every array's last axis is by moment."""

    log_price: Vector
    log_residents: Vector
    tables: Tables
    kinds: dict[str, Vector]  # 1 for the moments of each side, and of the variance
    constant: Vector
    squares: Array  # mean products of the coefficients of log omega
    fixed: Params
    free: tuple[str, ...] = eqx.field(static=True)

    def moments(self, point: Vector) -> Vector:
        params = self.fixed.replace(**to_values(point, self.free))
        decays = log_decays(params)
        logs = Logs(self.log_price, self.log_residents, self.tables(decays))
        nothing = jax.tree.map(jnp.zeros_like, logs)
        moments = self.constant - logs.sums.commuting.short_share
        for side in SPILLOVERS:
            change = log_fundamental(side, logs, params) - log_fundamental(side, nothing, params)
            moments += self.kinds[side] * change
        basis = self.tables.commuting.basis(decays[0])
        return moments + self.kinds["variance"] * (basis @ self.squares @ basis) / params.epsilon**2


@program
def pool(surface: Surface) -> Pooled:
    conditions, size = surface.conditions, surface.conditions.size
    pairs = zip(conditions.blocks, surface.tables, strict=True)
    logs = [Logs.of(blocks, tables.coefficients) for blocks, tables in pairs]
    zeros, count = jnp.zeros(size), len(logs[0].sums.commuting.log_omega)
    kinds = dict.fromkeys((*SPILLOVERS, "variance"), zeros)
    constant, squares, cells = zeros, jnp.zeros((count, count)), []
    short = jnp.zeros((count, size))
    for group in conditions.groups:
        own = zeros.at[group.moment].set(1.0)
        if isinstance(group, CellCondition):
            kinds[group.side] += own
            cells.append(_mean_changes(group, logs, size))
            continue
        commuting = logs[group.period].sums.commuting
        if group.name == "log_wage_variance":
            log_omega = commuting.log_omega[:, group.workplaces]
            kinds["variance"], squares = own, (log_omega * group.weight) @ log_omega.T
            constant -= own * group.target
        else:
            jobs = group.weight * group.relative_jobs(conditions.blocks)
            short = jnp.outer(commuting.short_share[:, group.workplaces] @ jobs, own)
            constant += own * group.target
    blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], size)), logs[0])
    log_price, log_residents, sums = jax.tree.map(lambda *parts: sum(parts), blank, *cells)
    commuting = Commuting(sums.commuting.log_omega, sums.commuting.log_access, short)
    tables = surface.tables[0].with_coefficients(Sums(commuting, *sums[1:]))
    return Pooled(
        log_price, log_residents, tables, kinds, constant, squares, surface.fixed, surface.free
    )


def _mean_changes(group: CellCondition, logs: Sequence[Logs], size: int) -> Logs:
    """The group's moments of each of the logs, taken as if it were a fundamental."""
    periods = [jax.tree.leaves(logs[period]) for period in group.periods]
    old, new = (jnp.vstack(leaves).T for leaves in periods)
    moments = group.moments(group.demeaned_change(old, new), size).T
    ends = np.cumsum([len(leaf) if leaf.ndim > 1 else 1 for leaf in periods[0]])
    parts = zip(jnp.split(moments, ends[:-1]), periods[0], strict=True)
    leaves = [part if like.ndim > 1 else part[0] for part, like in parts]
    return jax.tree.unflatten(jax.tree.structure(logs[0]), leaves)
