"""The 2010 model's equilibrium conditions, as the direction in which damped iteration moves.

Residents take any floor space that firms leave at the residents' bid rent, and none above it. So
the unknowns are not prices and people, which have corners, but each block's access to jobs and to
workers. Given those, every block's floor market clears in closed form, corners included (20).
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..city import equations as shared
from ..city.economy import Economy, largest_fall
from ..city.parts.built_in import with_variants
from ..city.parts.core import Behaviour, Columns
from ..city.parts.variant import Fields, evaluated
from ..city.results import Changed, CityResult
from ..numerics.anderson import Anderson
from ..numerics.arrays import (
    Mask,
    Scalar,
    Vector,
    is_traced,
    masked_exp,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.compiling.programs import program
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.roots import Root, find_root
from ..numerics.unknowns import Unknowns, across_blocks
from . import equations
from .results import Counterfactual2010, Equilibrium2010

# A guess may leave nobody within reach of a block. The gap is then this long, and not infinite.
_LONGEST_FALL = 3.0
_AT_REST = (
    *("params", "expected_income", "effective_workers", "wage", "utility"),
    *("productivity", "production_fundamentals"),
)


def unknowns(jobs: Vector, workers: Vector, spillover: Vector, utility: Array) -> Unknowns:
    """The logs of Phi (9), the wage bill over omega (18), A / a, and utility.

    All are in the units of omega, which is the wage to the epsilon.
    """
    by_block = {"job_access": jobs, "worker_access": workers, "spillover": spillover}
    return Unknowns(by_block, {"utility": utility})


class Economy2010(Economy):
    """The main model's data and parts, under the 2010 model's conditions."""

    equilibrium_type: ClassVar[type[CityResult]] = Equilibrium2010
    counterfactual_type: ClassVar[type[Changed]] = Counterfactual2010
    spillovers: ClassVar[tuple[str, ...]] = ("lambda_",)

    # Whether each block reaches some place for firms, and for homes. `system` finds out.
    reaches_jobs: Mask | bool = True
    reaches_homes: Mask | bool = True

    def kernels(self) -> Sequence[Kernel]:
        return super().kernels()[:2]

    def system(self) -> tuple[Self, Sequence[Kernel]]:
        economy, kernels = super().system()
        commuting = jax.lax.stop_gradient(kernels[0])
        firms, homes = (mask.astype(float) for mask in self.can_hold())
        jobs, homes = commuting.dot(firms) > 0, commuting.tdot(homes) > 0
        return dataclasses.replace(economy, reaches_jobs=jobs, reaches_homes=homes), kernels

    @property
    def has_firms(self) -> Mask:
        return self.can_hold()[0] & self.reaches_homes

    @property
    def has_homes(self) -> Mask:
        return self.can_hold()[1] & self.reaches_jobs

    def conditions(self, guess: Unknowns, kernels: Sequence[Multiplier]) -> tuple[Unknowns, Fields]:
        commuting, production = kernels
        p = self.params
        has_firms, has_homes = self.has_firms, self.has_homes
        model = self.behaviour()
        blocks, log_wage = self._clear_floor_markets(guess, model)

        omega, log_scale = scaled_exp(model.log_workplace_pull(log_wage), has_firms)
        job_access = _gap(commuting.dot(omega), guess["job_access"] - log_scale, self.reaches_jobs)
        crowding = _gap(blocks["population"], jnp.log(self.closure.target), jnp.asarray(True))
        # A closed city's firms see its true population, while utility is still finding its level.
        # Otherwise a crowd would raise wages and so feed on itself, as it does in an open city.
        log_weight = -guess["job_access"] - jnp.where(self.closure.is_open, 0, crowding)
        weight, log_scale = scaled_exp(log_weight, has_homes)
        earners = commuting.tdot(weight * blocks["expected_income"] * blocks["residents"])
        worker_access = _gap(earners, guess["worker_access"] - log_scale, has_firms)
        nearby = shared.nearby_density(production, blocks["effective_workers"], self.area)
        # An unknown that plays no part is held at zero, to keep the Jacobian regular.
        drift = unknowns(
            jnp.where(self.reaches_jobs, job_access, -guess["job_access"]),
            jnp.where(has_firms, worker_access, -guess["worker_access"]),
            p.epsilon * model.log_production_spillover(nearby) - guess["spillover"],
            jnp.where(
                self.closure.is_open,
                p.epsilon * jnp.log(self.closure.target) - guess["utility"],
                crowding * p.epsilon * (1 - p.beta) / self._residents_per_rent(),
            ),
        )
        return drift, evaluated(self.built_in, (), model, blocks)[1]

    def _clear_floor_markets(self, guess: Unknowns, model: Behaviour) -> tuple[Columns, Vector]:
        p = self.params
        has_firms, has_homes, one = self.has_firms, self.has_homes, jnp.ones(())
        log_productivity = safe_log(self.firms.fundamentals) + guess["spillover"] / p.epsilon
        log_income = equations.log_expected_income(guess["job_access"], p.epsilon)
        log_utility = guess["utility"] / p.epsilon
        log_markup = -model.log_rent(0 * one)  # the floor price over what residents pay
        log_amenity = safe_log(self.households.fundamentals)
        homes_bid = log_markup + equations.log_bid_rent(
            log_income, log_amenity, log_utility, p.beta
        )

        # The log of firms' share of the floor space is linear in the log price, and 0 at their bid.
        firms_spend = model.commercial_spending(one)
        homes_spend = shared.residential_spending(one, p.beta)
        log_wage = model.log_wage(log_productivity, 0 * one)
        log_demand = jnp.log(firms_spend) + p.epsilon * log_wage + guess["worker_access"]
        slope = 1 + self.floor.elasticity + p.epsilon * firms_spend
        firms_bid = (log_demand - self.floor.log_space(model, 0 * one)) / slope
        all_firms = has_firms & (~has_homes | (firms_bid >= homes_bid))
        log_price = jnp.where(all_firms, firms_bid, homes_bid)
        log_share = jnp.where(has_firms, slope * (firms_bid - log_price), 0)

        in_use = has_firms | has_homes
        log_price = jnp.where(in_use, log_price, safe_log(self.floor.reference_price))
        log_wage = model.log_wage(log_productivity, log_price)
        log_space = self.floor.log_space(model, log_price)
        room = masked_exp(log_space + log_price - log_markup - log_income, has_homes & ~all_firms)
        residents = room / homes_spend * jnp.where(has_firms, jnp.abs(jnp.expm1(log_share)), 1)
        return {
            "floor_price": jnp.where(in_use, jnp.exp(log_price), self.floor.idle_price()),
            "wage": masked_exp(log_wage, has_firms),
            "effective_workers": masked_exp(
                (p.epsilon - 1) * log_wage + guess["worker_access"], has_firms
            ),
            "residents": residents,
            "productivity": masked_exp(log_productivity, model.has_firms),
            "floor_space": masked_exp(log_space, self.floor.stock > 0),
            "commercial_share": masked_exp(log_share, has_firms),
            "expected_income": masked_exp(log_income, self.reaches_jobs),
            "population": across_blocks(jnp.sum, residents),
            "utility": jnp.exp(log_utility),
        }, log_wage

    def fundamentals(self) -> Columns:
        return {
            "production_fundamentals": self.firms.fundamentals,
            "amenity": self.households.fundamentals,
        }

    def unknowns_at(self, result: CityResult) -> Unknowns:
        return _unknowns_at({name: getattr(result, name) for name in _AT_REST})

    def even_start(self) -> Unknowns:
        """The same access and the same spillover in every block."""
        zeros = jnp.zeros(len(self.area))
        return unknowns(zeros, zeros, zeros, jnp.zeros(()))

    def root(
        self,
        start: Unknowns,
        tolerance: Scalar,
        max_steps: Array | int,
        sketches: Sequence[Multiplier] | None = None,
    ) -> Root:
        (economy, kernels), p = self.system(), self.params
        solver = Anderson(self.stable_damping(), one_root=p.lambda_ <= 0, stride=0.5, trust=0.1)
        is_inhabited = jnp.any(economy.has_homes)
        limits = tolerance, is_inhabited * max_steps
        root = find_root(economy, kernels, start, solver, *limits, sketches, Economy2010.has_tipped)
        # No market depends on the head count (19), so one product at the end does for it.
        blocks = root.outputs
        omega, log_scale = scaled_exp(p.epsilon * safe_log(blocks["wage"]), economy.has_firms)
        log_weight = jnp.where(economy.has_homes, log_scale - root.point["job_access"], 0)
        workers = shared.labour_supply(kernels[0], omega, blocks["residents"] * jnp.exp(log_weight))
        converged = root.converged & is_inhabited
        return root._replace(outputs=blocks | {"workers": workers}, converged=converged)

    def may_be_unstable(self, is_open: bool) -> bool:
        return is_traced(self.params.lambda_) or float(self.params.lambda_) > 0

    def has_tipped(self, change: Unknowns) -> Array:
        """Whether lost spillovers alone have cut some block's pull to a twentieth of others'."""
        return largest_fall(change["spillover"] / self.params.alpha, self.has_firms) > 3

    def stable_damping(self) -> Array:
        """A step short enough for the condition that reacts most to its own unknown."""
        p = self.params
        congestion = p.epsilon * jnp.maximum(-p.lambda_, 0) / p.alpha
        return 1 / (1 + self._firms_per_home() + congestion)

    def _firms_per_home(self) -> Array:
        """Firms' floor space over residents' in the city as a whole, at most."""
        p, everywhere = self.params, jnp.asarray(True)
        model = with_variants(Behaviour(p, everywhere, everywhere), self.variants)
        highest_rent = jnp.exp(jnp.maximum(jnp.max(model.log_rent(jnp.zeros(()))), 0))
        return highest_rent * (1 - p.alpha) / (p.alpha * (1 - p.beta))

    def _residents_per_rent(self) -> Array:
        """The elasticity of population to the residents' bid, before any access has changed."""
        p, ratio = self.params, self._firms_per_home()
        supply = (1 + jnp.max(self.floor.elasticity)) * (1 + ratio)
        return supply + ratio * p.epsilon * (1 - p.alpha) / p.alpha


@program
def _unknowns_at(base: Fields) -> Unknowns:
    epsilon, income = base["params"].epsilon, base["expected_income"]
    log_access = epsilon * (safe_log(income) - equations.log_expected_income(0 * income, epsilon))
    return unknowns(
        jnp.where(income > 0, log_access, 0),
        safe_log(base["effective_workers"]) - (epsilon - 1) * safe_log(base["wage"]),
        epsilon * safe_log(safe_divide(base["productivity"], base["production_fundamentals"])),
        epsilon * jnp.log(base["utility"]),
    )


def _gap(value: Array, log_guess: Array, mask: Mask | bool) -> Array:
    ratio = jnp.where(mask, value * masked_exp(-log_guess, mask), 1.0)
    return jnp.log(jnp.maximum(ratio, jnp.exp(-_LONGEST_FALL)))
