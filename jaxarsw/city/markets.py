"""The equilibrium conditions, as the direction in which damped iteration moves (A.6)."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.arrays import (
    Matrix,
    Vector,
    masked_exp,
    masked_mean,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ..numerics.kernels.multipliers import Kernel, Multiplier
from . import equations
from .commuting import ObservedPart, mixed
from .params import Params


class Unknowns(NamedTuple):
    """What the solver moves, all in logs."""

    floor_price: Vector
    production_spillover: Vector  # A / a, where A is the productivity that the wage implies
    residential_spillover: Vector  # B / b
    population: Array

    def pack(self) -> Vector:
        return jnp.concatenate([*self[:3], self.population[None]])

    @classmethod
    def unpack(cls, point: Vector) -> "Unknowns":
        price, production, residential = point[:-1].reshape(3, -1)
        return cls(price, production, residential, point[-1])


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
    wedge: Vector | float = 1.0
    workplace_amenity: Vector | None = None
    observed: ObservedPart | None = None  # at the same travel times and nu as the kernels

    # How many each kernel's sketch takes one by one. Commuting is too spread out to need many.
    neighbours: ClassVar[tuple[int, ...]] = (4, 32, 32)

    def __call__(
        self, point: Vector, kernels: Sequence[Multiplier]
    ) -> tuple[Vector, dict[str, Any]]:
        return self.conditions(point, self.with_observed(kernels))

    def kernels(self, travel_time: Matrix) -> Sequence[Kernel]:
        return equations.city_kernels(travel_time, self.params)

    def with_observed(self, kernels: Sequence[Multiplier]) -> tuple[Multiplier, ...]:
        """The kernels, with any observed commuters mixed into the first."""
        return (mixed(kernels[0], self.observed), *kernels[1:])

    def conditions(
        self, point: Vector, kernels: Sequence[Multiplier]
    ) -> tuple[Vector, dict[str, Any]]:
        commuting, production, residential = kernels
        params, guess = self.params, Unknowns.unpack(point)
        has_firms = (self.production_fundamentals > 0) & (self.floor_space > 0)
        has_homes = (self.residential_fundamentals > 0) & (self.floor_space > 0)
        log_productivity = safe_log(self.production_fundamentals) + guess.production_spillover
        log_amenity = safe_log(self.residential_fundamentals) + guess.residential_spillover

        log_wage = equations.log_zero_profit_wage(log_productivity, guess.floor_price, params.alpha)
        has_jobs = has_firms
        if params.nontraded_home is not None:
            has_jobs |= has_homes & (params.nontraded_home > 0)
        wage = masked_exp(log_wage, has_jobs)
        log_omega = equations.log_workplace_pull(log_wage, self.workplace_amenity, params)
        omega, log_omega_scale = scaled_exp(log_omega, has_jobs)
        wedge = jnp.where(has_firms, self.wedge, 1.0)
        log_prices = equations.log_home_prices(guess.floor_price, log_wage, jnp.log(wedge), params)
        appeal, log_appeal_scale = scaled_exp(
            equations.log_home_appeal(log_amenity, log_prices, params.epsilon), has_homes
        )
        access, income = equations.access_and_income(commuting, omega, wage)
        total_appeal = appeal @ access
        population = jnp.exp(guess.population)
        residents = population / total_appeal * appeal * access
        workers = population / total_appeal * equations.labour_supply(commuting, omega, appeal)
        log_utility = equations.log_expected_utility(
            jnp.log(total_appeal) + log_omega_scale + log_appeal_scale, params.epsilon
        )

        firms, homes = equations.floor_spending(wage, workers, income, residents, params)
        homes *= wedge  # so that both are floor space times the one quoted price
        in_use = firms + homes != 0
        log_price_change = guess.floor_price - safe_log(self.reference_price)
        log_floor_space = (
            safe_log(self.floor_space) + self.floor_supply_elasticity * log_price_change
        )
        excess_demand = safe_log(firms + homes) - guess.floor_price - log_floor_space
        jobs_nearby = equations.nearby_density(production, workers, self.area)
        homes_nearby = equations.nearby_density(residential, residents, self.area)
        spillover = jnp.where(has_firms, params.lambda_ * safe_log(jobs_nearby), 0)
        wage_gap = spillover - guess.production_spillover
        if params.nontraded_home is not None:
            # Where residents would hire every worker, they bid the wage up and traded firms leave.
            pay, local = equations.wage_bills(wage, workers, income, residents, params)
            bid = params.alpha / (1 + params.epsilon) * (safe_log(local) - safe_log(pay))
            wage_gap = jnp.where((local > 0) & ((bid > wage_gap) | ~has_firms), bid, wage_gap)
            log_productivity = safe_log(self.production_fundamentals) + spillover
        # An unknown that plays no part is held at a fixed value, to keep the Jacobian regular.
        drift = Unknowns(
            jnp.where(in_use, excess_demand, -log_price_change),
            wage_gap,
            jnp.where(has_homes, params.eta * safe_log(homes_nearby), 0)
            - guess.residential_spillover,
            jnp.where(self.is_open, log_utility, -guess.population)
            + jnp.where(self.is_open, -1, 1) * jnp.log(self.target),
        )
        # Floor space that nobody wants is worthless. Where there is none, the old price stands.
        idle_price = jnp.where(self.floor_space > 0, 0.0, self.reference_price)
        return drift.pack(), {
            "floor_price": jnp.where(in_use, jnp.exp(guess.floor_price), idle_price),
            "wage": jnp.where(workers > 0, wage, 0.0),
            "workers": workers,
            "residents": residents,
            "productivity": masked_exp(log_productivity, has_firms),
            "amenity": masked_exp(log_amenity, has_homes),
            "floor_space": masked_exp(log_floor_space, self.floor_space > 0),
            "commercial_share": safe_divide(firms, firms + homes),
            "expected_income": income,
            "market_access": equations.market_access(
                safe_log(access) + log_omega_scale, access > 0
            ),
            "production_spillover_sum": jobs_nearby,
            "residential_spillover_sum": homes_nearby,
            "wedge": self.wedge * jnp.ones_like(income),
            "population": population,
            "utility": jnp.exp(log_utility),
        }

    def has_tipped(self, start: Vector, point: Vector) -> Array:
        """Whether lost spillovers alone have cut some block's pull to a twentieth of others'."""
        change, p = Unknowns.unpack(point - start), self.params
        falls = (
            jnp.max(jnp.where(active, masked_mean(spillover, active) - spillover, 0))
            for spillover, active in (
                (change.production_spillover / p.alpha, self.production_fundamentals > 0),
                (change.residential_spillover, self.residential_fundamentals > 0),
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
