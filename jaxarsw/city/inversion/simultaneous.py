"""Productivity and amenities from one iteration (codebook algorithm 9)."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics.arrays import Scalar, Vector, masked_exp, safe_log
from ...numerics.kernels.multipliers import Kernel, Multiplier
from ...numerics.kernels.neighbourhoods import Neighbourhoods
from .. import equations
from ..params import Params
from ..wages import CommutingMarket, Wages, clear_markets, commuting_market
from .inverse import ObservedBlocks


class BothMarkets(eqx.Module):
    """The gaps between observed and predicted workers and residents, at guesses of A and B.

    The unknowns are log A and log B, each times the elasticity with which it draws people.
    """

    market: CommutingMarket
    blocks: ObservedBlocks
    params: Params

    def __call__(
        self, point: Vector, kernels: Sequence[Multiplier]
    ) -> tuple[Vector, tuple[Vector, Vector]]:
        (commuting,), market = kernels, self.market
        has_jobs, has_homes = market.workers > 0, market.residents > 0
        jobs, homes = point.reshape(2, -1)
        log_omega, log_appeal = self._pulls(jobs, homes)
        omega = masked_exp(log_omega, has_jobs)
        log_access = safe_log(commuting.dot(omega))
        workers = equations.labour_supply(commuting, omega, masked_exp(log_appeal, has_homes))
        # The level of amenities sets the population, and that of wages is normalised.
        more_jobs = market.shortage(workers, log_omega)
        more_homes = safe_log(market.residents) - log_appeal - log_access
        drift = jnp.concatenate([more_jobs, jnp.where(has_homes, more_homes, -log_appeal)])
        return drift, (log_omega, log_access)

    def first_guess(self) -> Vector:
        """As many people as observed, if all trips took one time."""
        market, zeros = self.market, jnp.zeros_like(self.blocks.area)
        jobs = market.first_guess() - self._pulls(zeros, zeros)[0]
        log_appeal = safe_log(market.residents) - jnp.log(jnp.exp(market.first_guess()).sum())
        return jnp.concatenate([jobs, log_appeal - self._pulls(jobs, zeros)[1]])

    def _pulls(self, jobs: Vector, homes: Vector) -> tuple[Vector, Vector]:
        params, elasticity = self.params, equations.wage_elasticity(self.params)
        log_productivity, log_amenity = jobs * params.alpha / elasticity, homes / params.epsilon
        model, log_price = self.blocks.behaviour(params), safe_log(self.blocks.floor_price)
        log_wage = model.log_wage(log_productivity, log_price)
        log_prices = model.log_home_prices(model.log_rent(log_price), log_wage)
        return model.log_workplace_pull(log_wage), model.log_home_appeal(log_amenity, log_prices)


def solve_both(
    blocks: ObservedBlocks,
    commuting: Kernel,
    params: Params,
    tolerance: Scalar,
    max_steps: Array,
    places: Neighbourhoods | None,
) -> Wages:
    """What `solve_wages` returns."""
    market, stranded = commuting_market(blocks.workers, blocks.residents, commuting)
    both = BothMarkets(market, eqx.tree_at(lambda b: b.minutes, blocks, None), params)
    # Each gap can be closed from either side, so a full step from both would overshoot.
    root = clear_markets(
        both, [commuting], both.first_guess(), stranded, tolerance, max_steps, places, 0.7
    )
    worst = jnp.max(jnp.abs(root.drift.reshape(2, -1)), axis=0)
    (log_omega, log_access), root = root.outputs, root._replace(drift=worst)
    return Wages(log_omega, log_access, market.workers, market.part, stranded, root)
