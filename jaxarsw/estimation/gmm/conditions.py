"""The moment conditions (supplement A.5.1, A.5.2), given the sums that cost N x N work."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...city import equations
from ...city.params import OPTIONAL, Params
from ...errors import InputError
from ...numerics.arrays import Vector, safe_log
from .sums import Period, Sums


def require_main_model(params: Params) -> None:
    if given := [name for name in OPTIONAL if getattr(params, name) is not None]:
        raise InputError(f"The moments are those of the main model. Leave out {given[0]}.")


class Blocks(NamedTuple):
    """Data for each block of a period. Leaving out the travel times keeps batches small."""

    floor_price: Vector
    workers: Vector
    residents: Vector

    @classmethod
    def of(cls, period: Period) -> "Blocks":
        return cls(period.floor_price, period.workers, period.residents)


class Logs(NamedTuple):
    """All that the logs of fundamentals are linear in."""

    floor_price: Vector
    residents: Vector
    sums: Sums

    @classmethod
    def of(cls, blocks: Blocks, sums: Sums) -> "Logs":
        return cls(safe_log(blocks.floor_price), safe_log(blocks.residents), sums)


def log_fundamental(side: str, logs: Logs, params: Params) -> Vector:
    """log a (62) or log b (63), up to a constant."""
    log_price, log_residents, sums = logs
    if side == "production":
        log_wage = sums.commuting.log_omega / params.epsilon
        log_productivity = equations.log_unit_cost(log_wage, log_price, params.alpha)
        return log_productivity - params.lambda_ * sums.log_jobs_nearby
    log_appeal = log_residents - sums.commuting.log_access
    log_prices = equations.log_cost_of_living(log_price, params.beta)
    log_amenity = equations.log_revealed_amenity(log_appeal, log_prices, params.epsilon)
    return log_amenity - params.eta * sums.log_homes_nearby


class _Condition(eqx.Module):
    """Moments that are means over a sample of blocks."""

    moment: Any  # the one that each block enters
    rows: Any  # its place among all observations
    weight: Any  # one over their number

    @property
    def size(self) -> int:
        """The number of moments."""
        return len(np.unique(self.moment))

    def moments(self, residuals: Array, size: int) -> Array:
        """Among all the `size` moments of a study. Blocks are on the first axis."""
        return jax.ops.segment_sum((self.weight * residuals.T).T, self.moment, size)


class CellCondition(_Condition):
    """Changes in one fundamental average to zero in every distance cell (66, 67)."""

    before: Any  # each sampled block's position in the earlier period
    after: Any
    periods: tuple[int, int] = eqx.field(static=True)
    side: str = eqx.field(static=True)

    def residuals(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        logs = (Logs.of(blocks[period], sums[period]) for period in self.periods)
        return self.demeaned_change(*(log_fundamental(self.side, each, params) for each in logs))

    def demeaned_change(self, old: Array, new: Array) -> Array:
        """Double differences (64, 65)."""
        change = new[self.after] - old[self.before]
        return change - self.weight @ change


class TargetCondition(_Condition):
    """The model meets the share of short commutes (68) or the variance of log wages (69)."""

    target: Any
    workplaces: Any
    period: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def residuals(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        commuting = sums[self.period].commuting
        if self.name == "log_wage_variance":
            return (commuting.log_omega[self.workplaces] / params.epsilon) ** 2 - self.target
        return self.relative_jobs(blocks) * (self.target - commuting.short_share[self.workplaces])

    def relative_jobs(self, blocks: Sequence[Blocks]) -> Vector:
        workers = blocks[self.period].workers[self.workplaces]
        return workers / (self.weight @ workers)


class Conditions(eqx.Module):
    """All the conditions of a study, stacked. An observation is a block, in every period."""

    groups: tuple[CellCondition | TargetCondition, ...]
    blocks: tuple[Blocks, ...]
    observations: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of moments

    def moments(self, sums: Sequence[Sums], params: Params) -> Vector:
        require_main_model(params)
        parts = [g.moments(g.residuals(self.blocks, sums, params), self.size) for g in self.groups]
        return sum(parts[1:], parts[0])

    def contributions(self, sums: Sequence[Sums], params: Params) -> Array:
        """Observations by moments. Its columns add up to the moments."""
        matrix = jnp.zeros((self.observations, self.size))
        for group in self.groups:
            terms = group.weight * group.residuals(self.blocks, sums, params)
            matrix = matrix.at[group.rows, group.moment].add(terms)
            if isinstance(group, CellCondition):
                # Demeaning the cells' indicators changes no moment, and counts the noise in the
                # residuals' mean.
                shares = group.moments(jnp.ones_like(terms), self.size)
                matrix -= jnp.outer(jnp.zeros(self.observations).at[group.rows].add(terms), shares)
        return matrix
