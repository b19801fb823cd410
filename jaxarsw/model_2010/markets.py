"""The 2010 model's equilibrium conditions, as the direction in which damped iteration moves.

Residents take any floor space that firms leave at the residents' bid rent, and none above it. So
the unknowns are not prices and people, which have corners, but each block's access to jobs and to
workers. Given those, every block's floor market clears in closed form, corners included (20).
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city import equations as shared
from ..city.markets import Markets
from ..city.parts.selection import parts_of, with_columns
from ..city.parts.variant import Parts
from ..numerics.arrays import Mask, Matrix, Vector, masked_exp, masked_mean, safe_log, scaled_exp
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.unknowns import Unknowns, across_blocks
from . import equations

# A guess may leave nobody within reach of a block. The gap is then this long, and not infinite.
_LONGEST_FALL = 3.0


def unknowns(jobs: Vector, workers: Vector, spillover: Vector, utility: Array) -> Unknowns:
    """The logs of Phi (9), the wage bill over omega (18), A / a, and utility.

    All are in the units of omega, which is the wage to the epsilon.
    """
    by_block = {"job_access": jobs, "worker_access": workers, "spillover": spillover}
    return Unknowns(by_block, {"utility": utility})


class Markets2010(eqx.Module):
    """A city's fundamentals. Called at a guess, it gives the gap in each condition."""

    given: Markets  # its data and parts, but not its conditions
    reaches_jobs: Mask  # some block where firms can be
    reaches_homes: Mask

    @classmethod
    def of(cls, given: Markets, travel_time: Matrix) -> "Markets2010":
        commuting = jax.lax.stop_gradient(given.kernels(travel_time)[0])
        firms, homes = (mask.astype(float) for mask in given.can_hold())
        return cls(given, commuting.dot(firms) > 0, commuting.tdot(homes) > 0)

    def kernels(self, travel_time: Matrix) -> Sequence[Kernel]:
        return self.given.kernels(travel_time)[:2]

    @property
    def has_firms(self) -> Mask:
        return self.given.can_hold()[0] & self.reaches_homes

    @property
    def has_homes(self) -> Mask:
        return self.given.can_hold()[1] & self.reaches_jobs

    def __call__(
        self, guess: Unknowns, kernels: Sequence[Multiplier]
    ) -> tuple[Unknowns, dict[str, Any]]:
        commuting, production = kernels
        given, p = self.given, self.given.params
        has_firms, has_homes = self.has_firms, self.has_homes
        parts = given.parts()
        blocks, log_wage = self._clear_floor_markets(guess, parts)

        omega, log_scale = scaled_exp(parts.households.log_workplace_pull(log_wage), has_firms)
        job_access = _gap(commuting.dot(omega), guess["job_access"] - log_scale, self.reaches_jobs)
        crowding = _gap(blocks["population"], jnp.log(given.target), jnp.asarray(True))
        # A closed city's firms see its true population, while utility is still finding its level.
        # Otherwise a crowd would raise wages and so feed on itself, as it does in an open city.
        log_weight = -guess["job_access"] - jnp.where(given.is_open, 0, crowding)
        weight, log_scale = scaled_exp(log_weight, has_homes)
        earners = commuting.tdot(weight * blocks["expected_income"] * blocks["residents"])
        worker_access = _gap(earners, guess["worker_access"] - log_scale, has_firms)
        nearby = shared.nearby_density(production, blocks["effective_workers"], given.area)
        # An unknown that plays no part is held at zero, to keep the Jacobian regular.
        drift = unknowns(
            jnp.where(self.reaches_jobs, job_access, -guess["job_access"]),
            jnp.where(has_firms, worker_access, -guess["worker_access"]),
            p.epsilon * parts.spillovers.log_production_spillover(nearby) - guess["spillover"],
            jnp.where(
                given.is_open,
                p.epsilon * jnp.log(given.target) - guess["utility"],
                crowding * p.epsilon * (1 - p.beta) / self._residents_per_rent(),
            ),
        )
        return drift, with_columns(blocks, given.variants)

    def _clear_floor_markets(self, guess: Unknowns, parts: Parts) -> tuple[dict[str, Any], Vector]:
        given, p = self.given, self.given.params
        firms, households, floor_space, _ = parts
        has_firms, has_homes, one = self.has_firms, self.has_homes, jnp.ones(())
        log_productivity = safe_log(given.production_fundamentals) + guess["spillover"] / p.epsilon
        log_income = equations.log_expected_income(guess["job_access"], p.epsilon)
        log_utility = guess["utility"] / p.epsilon
        log_markup = -households.log_rent(0 * one)  # the floor price over what residents pay
        log_amenity = safe_log(given.residential_fundamentals)
        homes_bid = log_markup + equations.log_bid_rent(
            log_income, log_amenity, log_utility, p.beta
        )

        def log_floor_space(log_price: Vector) -> Vector:
            rise = log_price - safe_log(given.reference_price)
            return floor_space.log_supply(safe_log(given.floor_space), rise)

        # The log of firms' share of the floor space is linear in the log price, and 0 at their bid.
        firms_spend = firms.commercial_spending(one)
        homes_spend = shared.residential_spending(one, p.beta)
        log_wage = firms.log_wage(log_productivity, 0 * one)
        log_demand = jnp.log(firms_spend) + p.epsilon * log_wage + guess["worker_access"]
        slope = 1 + given.floor_supply_elasticity + p.epsilon * firms_spend
        firms_bid = (log_demand - log_floor_space(0 * one)) / slope
        all_firms = has_firms & (~has_homes | (firms_bid >= homes_bid))
        log_price = jnp.where(all_firms, firms_bid, homes_bid)
        log_share = jnp.where(has_firms, slope * (firms_bid - log_price), 0)

        in_use = has_firms | has_homes
        log_price = jnp.where(in_use, log_price, safe_log(given.reference_price))
        log_wage = firms.log_wage(log_productivity, log_price)
        log_space = log_floor_space(log_price)
        room = masked_exp(log_space + log_price - log_markup - log_income, has_homes & ~all_firms)
        residents = room / homes_spend * jnp.where(has_firms, jnp.abs(jnp.expm1(log_share)), 1)
        return {
            "floor_price": jnp.where(in_use, jnp.exp(log_price), given.idle_price()),
            "wage": masked_exp(log_wage, has_firms),
            "effective_workers": masked_exp(
                (p.epsilon - 1) * log_wage + guess["worker_access"], has_firms
            ),
            "residents": residents,
            "productivity": masked_exp(log_productivity, firms.has_firms),
            "floor_space": masked_exp(log_space, given.floor_space > 0),
            "commercial_share": masked_exp(log_share, has_firms),
            "expected_income": masked_exp(log_income, self.reaches_jobs),
            "population": across_blocks(jnp.sum, residents),
            "utility": jnp.exp(log_utility),
        }, log_wage

    def has_tipped(self, change: Unknowns) -> Array:
        """Whether lost spillovers alone have cut some block's pull to a twentieth of others'."""
        pull = change["spillover"] / self.given.params.alpha
        return jnp.max(jnp.where(self.has_firms, masked_mean(pull, self.has_firms) - pull, 0)) > 3

    def stable_damping(self) -> Array:
        """A step short enough for the condition that reacts most to its own unknown."""
        p = self.given.params
        congestion = p.epsilon * jnp.maximum(-p.lambda_, 0) / p.alpha
        return 1 / (1 + self._firms_per_home() + congestion)

    def _firms_per_home(self) -> Array:
        """Firms' floor space over residents' in the city as a whole, at most."""
        p, everywhere = self.given.params, jnp.asarray(True)
        households = parts_of(p, everywhere, everywhere, self.given.variants).households
        highest_rent = jnp.exp(jnp.maximum(jnp.max(households.log_rent(jnp.zeros(()))), 0))
        return highest_rent * (1 - p.alpha) / (p.alpha * (1 - p.beta))

    def _residents_per_rent(self) -> Array:
        """The elasticity of population to the residents' bid, before any access has changed."""
        p, ratio = self.given.params, self._firms_per_home()
        supply = (1 + jnp.max(self.given.floor_supply_elasticity)) * (1 + ratio)
        return supply + ratio * p.epsilon * (1 - p.alpha) / p.alpha


def _gap(value: Array, log_guess: Array, mask: Array) -> Array:
    ratio = jnp.where(mask, value * masked_exp(-log_guess, mask), 1.0)
    return jnp.log(jnp.maximum(ratio, jnp.exp(-_LONGEST_FALL)))
