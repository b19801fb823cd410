"""The equilibrium conditions, as the direction in which damped iteration moves (A.6)."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.arrays import (
    Mask,
    Matrix,
    Vector,
    masked_exp,
    masked_mean,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.kernels.multipliers import Kernel, Multiplier
from ..numerics.unknowns import Unknowns, across_blocks
from . import equations
from .commuting import ObservedPart, mixed
from .params import Params
from .parts.elastic_supply import ElasticSupply
from .parts.part import Labour
from .parts.selection import NEUTRAL, parts_of, with_columns
from .parts.variant import Parts, Variant


def unknowns(price: Vector, production: Vector, residential: Vector, population: Array) -> Unknowns:
    """The logs of the floor price, of A / a and B / b, and of the population.

    A is the productivity that the wage implies.
    """
    spillovers = {"production_spillover": production, "residential_spillover": residential}
    return Unknowns({"floor_price": price} | spillovers, {"population": population})


class Markets(eqx.Module):
    """A city's fundamentals. Called at a guess, it gives the gap in each condition."""

    production_fundamentals: Vector
    residential_fundamentals: Vector
    floor_space: Vector  # at `reference_price`
    reference_price: Vector
    floor_supply_elasticity: Array
    area: Vector
    params: Params
    target: Array  # the population of a closed city, or the utility of an open one
    is_open: Array
    variants: tuple[Variant, ...] = NEUTRAL
    observed: ObservedPart | None = None  # at the same travel times and nu as the kernels

    def __call__(
        self, guess: Unknowns, kernels: Sequence[Multiplier]
    ) -> tuple[Unknowns, dict[str, Any]]:
        return self.conditions(guess, self.with_observed(kernels))

    def kernels(self, travel_time: Matrix) -> Sequence[Kernel]:
        return equations.city_kernels(travel_time, self.params)

    def with_observed(self, kernels: Sequence[Multiplier]) -> tuple[Multiplier, ...]:
        """The kernels, with any observed commuters mixed into the first."""
        return (mixed(kernels[0], self.observed), *kernels[1:])

    def can_hold(self) -> tuple[Mask, Mask]:
        """Where firms can be, and where homes can."""
        built = self.floor_space > 0
        firms, homes = self.production_fundamentals > 0, self.residential_fundamentals > 0
        return built & firms, built & homes

    def parts(self) -> Parts:
        """Firms, households, floor space and spillovers, as this city's variants leave them."""
        supply = ElasticSupply(self.floor_supply_elasticity)
        return parts_of(self.params, *self.can_hold(), (supply, *self.variants))

    def is_valid(self) -> Array:
        """Whether the data and parameters are in range, which a trace cannot check beforehand."""
        fundamentals = (self.production_fundamentals, self.residential_fundamentals)
        quantities = jnp.stack([*fundamentals, self.floor_space, self.floor_supply_elasticity])
        valid = self.params.in_range() & jnp.all(quantities >= 0)
        for variant in self.variants:
            valid &= variant.is_valid()
        return valid

    def conditions(
        self, guess: Unknowns, kernels: Sequence[Multiplier]
    ) -> tuple[Unknowns, dict[str, Any]]:
        """The gap in each condition at a guess, and every block's outcomes there."""
        commuting, production, residential = kernels
        firms, households, floor_space, spillovers = self.parts()
        has_jobs = firms.has_jobs()

        # Firms pay the wage at which they break even.
        log_a = safe_log(self.production_fundamentals)
        log_wage = firms.log_wage(log_a + guess["production_spillover"], guess["floor_price"])
        wage = masked_exp(log_wage, has_jobs)

        # Households choose where to live and where to work.
        log_amenity = safe_log(self.residential_fundamentals) + guess["residential_spillover"]
        log_prices = households.log_home_prices(households.log_rent(guess["floor_price"]), log_wage)
        population = jnp.exp(guess["population"])
        labour, market_access, log_utility = _choose_locations(
            commuting,
            scaled_exp(households.log_workplace_pull(log_wage), has_jobs),
            scaled_exp(households.log_home_appeal(log_amenity, log_prices), households.has_homes),
            wage,
            population,
            self.params,
        )

        # Both bid for floor space.
        commercial = firms.commercial_spending(firms.traded_pay(labour))
        spending = commercial + households.residential_spending(labour)
        log_price_change = guess["floor_price"] - safe_log(self.reference_price)
        log_supply = floor_space.log_supply(safe_log(self.floor_space), log_price_change)
        in_use = spending != 0

        # Density feeds back on productivity and amenities.
        jobs_nearby = equations.nearby_density(production, labour.workers, self.area)
        homes_nearby = equations.nearby_density(residential, labour.residents, self.area)
        on_firms = (guess["production_spillover"], spillovers.log_production_spillover(jobs_nearby))
        on_homes = spillovers.log_residential_spillover(homes_nearby)

        # An unknown that plays no part is held at a fixed value, to keep the Jacobian regular.
        excess_demand = safe_log(spending) - guess["floor_price"] - log_supply
        drift = unknowns(
            jnp.where(in_use, excess_demand, -log_price_change),
            firms.wage_gap(*on_firms, labour),
            on_homes - guess["residential_spillover"],
            self._population_gap(guess["population"], log_utility),
        )
        log_productivity = log_a + firms.log_spillover_enjoyed(*on_firms)
        blocks = {
            "floor_price": jnp.where(in_use, jnp.exp(guess["floor_price"]), self.idle_price()),
            "wage": jnp.where(labour.workers > 0, wage, 0.0),
            "workers": labour.workers,
            "residents": labour.residents,
            "productivity": masked_exp(log_productivity, firms.has_firms),
            "amenity": masked_exp(log_amenity, households.has_homes),
            "floor_space": masked_exp(log_supply, self.floor_space > 0),
            "commercial_share": safe_divide(commercial, spending),
            "expected_income": labour.income,
            "market_access": market_access,
            "production_spillover_sum": jobs_nearby,
            "residential_spillover_sum": homes_nearby,
            "population": population,
            "utility": jnp.exp(log_utility),
        }
        return drift, with_columns(blocks, self.variants)

    def idle_price(self) -> Vector:
        """Floor space that nobody wants is worthless. Where there is none, the old price stands."""
        return jnp.where(self.floor_space > 0, 0.0, self.reference_price)

    def _population_gap(self, log_population: Array, log_utility: Array) -> Array:
        """An open city grows while its utility is above the target. A closed one has its size."""
        log_target = jnp.log(self.target)
        return jnp.where(self.is_open, log_utility - log_target, log_target - log_population)

    def has_tipped(self, change: Unknowns) -> Array:
        """Whether lost spillovers alone have cut some block's pull to a twentieth of others'."""
        p = self.params
        falls = (
            jnp.max(jnp.where(active, masked_mean(spillover, active) - spillover, 0))
            for spillover, active in (
                (change["production_spillover"] / p.alpha, self.production_fundamentals > 0),
                (change["residential_spillover"], self.residential_fundamentals > 0),
            )
        )
        return p.epsilon * jnp.maximum(*falls) > 3

    def stable_damping(self) -> Array:
        """A step short enough for the condition that reacts most to its own unknown."""
        p = self.params
        firms = (1 + p.epsilon) * (1 - p.alpha) / p.alpha
        # A block that trades only with itself has both firms' and residents' response to its price.
        price = firms + (1 - p.beta) * p.epsilon + jnp.max(self.floor_supply_elasticity)
        congestion = (
            p.epsilon * jnp.maximum(-p.eta, 0) + p.epsilon * jnp.maximum(-p.lambda_, 0) / p.alpha
        )
        return 1.8 / (1 + price + congestion)


def _choose_locations(
    commuting: Multiplier,
    workplaces: tuple[Vector, Array],
    homes: tuple[Vector, Array],
    wage: Vector,
    population: Array,
    params: Params,
) -> tuple[Labour, Vector, Array]:
    """Who lives and works where (14), market access, and log expected utility.

    The pulls of workplaces (omega) and of homes (s) each come scaled, with the log of the scale.
    """
    (omega, log_omega_scale), (appeal, log_appeal_scale) = workplaces, homes
    access, income = equations.access_and_income(commuting, omega, wage)
    total_appeal = across_blocks(jnp.sum, appeal * access)
    residents = population / total_appeal * appeal * access
    workers = population / total_appeal * equations.labour_supply(commuting, omega, appeal)
    log_total_appeal = jnp.log(total_appeal) + log_omega_scale + log_appeal_scale
    return (
        Labour(wage, workers, income, residents),
        equations.market_access(safe_log(access) + log_omega_scale, access > 0),
        equations.log_expected_utility(log_total_appeal, params.epsilon),
    )
