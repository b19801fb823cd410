"""The moment conditions (supplement A.5.1, A.5.2), given the sums that cost N x N work."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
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


def log_fundamental(side: str, blocks: Blocks, sums: Sums, params: Params) -> Vector:
    """log a (62) or log b (63), up to a constant."""
    log_price = safe_log(blocks.floor_price)
    if side == "production":
        log_wage = sums.commuting.log_omega / params.epsilon
        log_productivity = equations.log_unit_cost(log_wage, log_price, params.alpha)
        return log_productivity - params.lambda_ * sums.log_jobs_nearby
    log_appeal = safe_log(blocks.residents) - sums.commuting.log_access
    log_prices = equations.log_cost_of_living(log_price, params.beta)
    log_amenity = equations.log_revealed_amenity(log_appeal, log_prices, params.epsilon)
    return log_amenity - params.eta * sums.log_homes_nearby


class CellCondition(eqx.Module):
    """Changes in one fundamental average to zero in every distance cell (66, 67)."""

    before: Array  # each sampled block's position in the earlier period
    after: Array
    cell: Array
    rows: Array  # and its place among all observations
    periods: tuple[int, int] = eqx.field(static=True)
    side: str = eqx.field(static=True)
    size: int = eqx.field(static=True)  # the number of cells

    def residuals(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        """Double differences (64, 65)."""
        old, new = (log_fundamental(self.side, blocks[p], sums[p], params) for p in self.periods)
        change = new[self.after] - old[self.before]
        return change - change.mean()

    def moments(self, residuals: Vector) -> Vector:
        return jax.ops.segment_sum(residuals, self.cell, self.size) / len(residuals)

    def contributions(self, residuals: Vector) -> Array:
        # Demeaning the indicators changes no moment, and counts the noise in the residuals' mean.
        indicators = jax.nn.one_hot(self.cell, self.size, dtype=residuals.dtype)
        return (indicators - indicators.mean(axis=0)) * residuals[:, None] / len(residuals)


class TargetCondition(eqx.Module):
    """The model meets the share of short commutes (68) or the variance of log wages (69)."""

    target: Array
    workplaces: Array
    rows: Array
    period: int = eqx.field(static=True)
    name: str = eqx.field(static=True)
    size: int = eqx.field(static=True, default=1)

    def residuals(self, blocks: Sequence[Blocks], sums: Sequence[Sums], params: Params) -> Vector:
        commuting = sums[self.period].commuting
        if self.name == "log_wage_variance":
            return (commuting.log_omega[self.workplaces] / params.epsilon) ** 2 - self.target
        workers = blocks[self.period].workers[self.workplaces]
        return workers / workers.mean() * (self.target - commuting.short_share[self.workplaces])

    def moments(self, residuals: Vector) -> Vector:
        return residuals.mean(keepdims=True)

    def contributions(self, residuals: Vector) -> Array:
        return residuals[:, None] / len(residuals)


class Conditions(eqx.Module):
    """All the conditions of a study, stacked. An observation is a block, in every period."""

    groups: tuple[CellCondition | TargetCondition, ...]
    blocks: tuple[Blocks, ...]
    observations: int = eqx.field(static=True)

    def moments(self, sums: Sequence[Sums], params: Params) -> Vector:
        require_main_model(params)
        parts = [group.moments(group.residuals(self.blocks, sums, params)) for group in self.groups]
        return jnp.concatenate(parts)

    def contributions(self, sums: Sequence[Sums], params: Params) -> Array:
        """Observations by moments. Its columns add up to the moments."""
        parts = [
            jnp.zeros((self.observations, group.size))
            .at[group.rows]
            .set(group.contributions(group.residuals(self.blocks, sums, params)))
            for group in self.groups
        ]
        return jnp.concatenate(parts, axis=1)
