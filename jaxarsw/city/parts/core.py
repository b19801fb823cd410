"""The main model's parts. Each owns its data, its unknown, its condition, its columns and inverse.

`Behaviour` has the equations that a variant can replace. Numbers refer to the Berlin paper's
supplement. An unknown that plays no role in a block is held there, to keep the Jacobian regular.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics.arrays import (
    Mask,
    Scalar,
    Vector,
    in_numpy,
    library_for,
    masked_exp,
    masked_mean,
    safe_divide,
    safe_log,
    scaled_exp,
)
from ...numerics.kernels.multipliers import Multiplier
from ...numerics.unknowns import across_blocks
from .. import equations
from ..params import Params

if TYPE_CHECKING:
    from ..results import Changed, CityResult

Columns = dict[str, Array]


class Labour(NamedTuple):
    """Who works and lives in each block, and what they earn."""

    wage: Vector
    workers: Vector
    income: Vector  # the expected wage of a resident, after any tolls
    residents: Vector


@dataclass(eq=False)
class Behaviour:
    """How firms, households, builders and spillovers respond. Each method is one equation.

    No equation calls another, since it would miss a variant's replacement of the other.
    """

    params: Params
    has_firms: Mask  # where there can be firms that make the traded good
    has_homes: Mask
    supply_elasticity: Vector | float = 0.0
    unknowns: Mapping[str, Array] = field(default_factory=dict)  # the solver's present guess

    def has_jobs(self) -> Mask:
        """Where anyone can work."""
        return self.has_firms

    def log_wage(self, log_productivity: Vector, log_price: Vector) -> Vector:
        """The wage at which firms break even (24)."""
        return equations.log_zero_profit_wage(log_productivity, log_price, self.params.alpha)

    def traded_pay(self, labour: Labour) -> Vector:
        """The wage bill of the firms that use floor space."""
        return labour.wage * labour.workers

    def commercial_spending(self, traded_pay: Vector) -> Vector:
        """Firms' floor space times the floor price (30)."""
        return equations.commercial_spending(traded_pay, self.params.alpha)

    def wage_gap(self, guessed: Vector, implied: Vector, labour: Labour) -> Vector:
        """How far the log spillover behind the wage must move, given the one that jobs imply."""
        return implied - guessed

    def log_spillover_enjoyed(self, guessed: Vector, implied: Vector) -> Vector:
        """The spillover in reported productivity. The two are equal wherever firms break even."""
        return guessed

    def log_workplace_pull(self, log_wage: Vector) -> Vector:
        """Log omega, the wage to the power epsilon (14)."""
        return self.params.epsilon * log_wage

    def log_rent(self, log_price: Vector) -> Vector:
        """What residents pay for a unit of floor space (26)."""
        return log_price

    def log_home_prices(self, log_rent: Vector, log_wage: Vector) -> Vector:
        """The part of the cost of living that depends on the home (5)."""
        return equations.log_cost_of_living(log_rent, self.params.beta)

    def log_home_appeal(self, log_amenity: Vector, log_prices: Vector) -> Vector:
        """Log s, a block's pull on residents before its access to jobs is counted (14)."""
        return equations.log_home_appeal(log_amenity, log_prices, self.params.epsilon)

    def residential_spending(self, labour: Labour) -> Vector:
        """Residents' floor space times the floor price (29)."""
        return equations.residential_spending(labour.income * labour.residents, self.params.beta)

    def log_supply(self, log_stock: Vector, log_price_change: Vector) -> Vector:
        """Floor space, from the stock at the baseline's price and the change in that price."""
        return log_stock + self.supply_elasticity * log_price_change

    def log_production_spillover(self, jobs_nearby: Vector) -> Vector:
        """Log A / a, from the density of jobs weighted by travel time (40)."""
        return jnp.where(self.has_firms, self.params.lambda_ * safe_log(jobs_nearby), 0)

    def log_residential_spillover(self, homes_nearby: Vector) -> Vector:
        """Log B / b, from the density of residents weighted by travel time (41)."""
        return jnp.where(self.has_homes, self.params.eta * safe_log(homes_nearby), 0)


def undo(equation: Callable[[Vector], Vector], value: Vector) -> Vector:
    """The argument at which an equation has this value, if it is linear in each block's own."""
    at_zero, slope = jax.jvp(equation, (jnp.zeros_like(value),), (jnp.ones_like(value),))
    return (value - at_zero) / slope


class Commute(NamedTuple):
    """A type's kernel and, with tolls, the same times the share of pay that each pair keeps."""

    people: Multiplier
    kept_pay: Multiplier | None = None


class Choice(NamedTuple):
    """Where people live and work, and what follows from that."""

    labour: Labour
    market_access: Vector | None
    log_utility: Array
    home_spending: Vector  # on floor space


def choose(
    model: Behaviour,
    log_wage: Vector,
    log_amenity: Vector,
    log_population: Array,
    commute: Commute,
    present: tuple[Mask, Mask],
) -> Choice:
    """The choice of home and workplace (14), among those where such people can be `present`."""
    (has_jobs, has_homes), log_price = present, model.unknowns[FloorSupply.unknown]
    log_prices = model.log_home_prices(model.log_rent(log_price), log_wage)
    omega, log_omega_scale = scaled_exp(model.log_workplace_pull(log_wage), has_jobs)
    appeal, log_appeal_scale = scaled_exp(model.log_home_appeal(log_amenity, log_prices), has_homes)

    wage = masked_exp(log_wage, has_jobs)
    access, income = equations.access_and_income(commute.people, omega, wage, commute.kept_pay)
    total_appeal = across_blocks(jnp.sum, appeal * access)
    scale = jnp.exp(log_population) / total_appeal
    workers = scale * equations.labour_supply(commute.people, omega, appeal)
    labour = Labour(wage, workers, income, scale * appeal * access)
    log_total_appeal = jnp.log(total_appeal) + log_omega_scale + log_appeal_scale
    return Choice(
        labour,
        equations.market_access(safe_log(access) + log_omega_scale, access > 0),
        equations.log_expected_utility(log_total_appeal, model.params.epsilon),
        model.residential_spending(labour),
    )


class Activity(NamedTuple):
    """All that depends on travel times: everyone's `Choice`, and who is near whom."""

    labour: Labour
    market_access: Vector | None
    log_utility: Array
    home_spending: Vector
    jobs_nearby: Vector
    homes_nearby: Vector


class Firms(eqx.Module):
    """They break even (A.2.4). The unknown is log A / a, for the A that the wage implies."""

    unknown: ClassVar[str] = "production_spillover"
    fundamentals: Vector

    def log_wage(self, model: Behaviour) -> Vector:
        log_productivity = safe_log(self.fundamentals) + model.unknowns[self.unknown]
        return model.log_wage(log_productivity, model.unknowns[FloorSupply.unknown])

    def condition(self, model: Behaviour, activity: Activity) -> tuple[Vector, Columns]:
        spillovers = (
            model.unknowns[self.unknown],
            model.log_production_spillover(activity.jobs_nearby),
        )
        log_productivity = safe_log(self.fundamentals) + model.log_spillover_enjoyed(*spillovers)
        return model.wage_gap(*spillovers, activity.labour), {
            "wage": jnp.where(activity.labour.workers > 0, activity.labour.wage, 0.0),
            "workers": activity.labour.workers,
            "productivity": masked_exp(log_productivity, model.has_firms),
            "production_spillover_sum": activity.jobs_nearby,
        }

    def value_at(self, result: "CityResult") -> Vector:
        if result.params.nontraded_home is None:
            return in_numpy(_log_ratio, result.productivity, result.production_fundamentals)

        def implied(wage: Vector, price: Vector, fundamentals: Vector, alpha: Scalar) -> Vector:
            cost = equations.log_unit_cost(safe_log(wage), safe_log(price), alpha)
            return (wage > 0) * (cost - safe_log(fundamentals))

        # Residents may have bid the wage up.
        known = result.wage, result.floor_price, result.production_fundamentals
        return in_numpy(implied, *known, result.params.alpha)

    @staticmethod
    def inverse(model: Behaviour, log_wage: Vector, log_price: Vector, nearby: Vector) -> Columns:
        """The productivity at which firms break even, with and without spillovers (48)."""
        log_productivity = undo(lambda log: model.log_wage(log, log_price), log_wage)
        log_fundamentals = log_productivity - model.log_production_spillover(nearby)
        return {
            "productivity": masked_exp(log_productivity, model.has_firms),
            "production_fundamentals": masked_exp(log_fundamentals, model.has_firms),
        }


class Households(eqx.Module):
    """They choose a home and a workplace (A.2.1). The unknown is log B / b."""

    unknown: ClassVar[str] = "residential_spillover"
    fundamentals: Vector

    def condition(self, model: Behaviour, activity: Activity) -> tuple[Vector, Columns]:
        implied = model.log_residential_spillover(activity.homes_nearby)
        access = {} if activity.market_access is None else {"market_access": activity.market_access}
        return implied - model.unknowns[self.unknown], access | {
            "residents": activity.labour.residents,
            "amenity": masked_exp(self.log_amenity(model), model.has_homes),
            "expected_income": activity.labour.income,
            "residential_spillover_sum": activity.homes_nearby,
        }

    def value_at(self, result: "CityResult") -> Vector:
        return in_numpy(_log_ratio, result.amenity, result.residential_fundamentals)

    @staticmethod
    def inverse(
        model: Behaviour, log_appeal: Vector, log_prices: Vector, nearby: Vector, population: Array
    ) -> Columns:
        """The amenities that give this appeal (47), with a geometric mean of 1, and utility."""
        epsilon = model.params.epsilon
        log_amenity = undo(lambda log: model.log_home_appeal(log, log_prices), log_appeal)
        log_unit = masked_mean(log_amenity, model.has_homes)
        log_utility = equations.log_expected_utility(jnp.log(population), epsilon) - log_unit
        amenities = Households.amenities(model, log_amenity - log_unit, nearby)
        return amenities | {"utility": jnp.exp(log_utility)}

    @staticmethod
    def amenities(model: Behaviour, log_amenity: Vector, nearby: Vector) -> Columns:
        """With and without spillovers."""
        log_fundamentals = log_amenity - model.log_residential_spillover(nearby)
        return {
            "amenity": masked_exp(log_amenity, model.has_homes),
            "residential_fundamentals": masked_exp(log_fundamentals, model.has_homes),
        }

    def log_amenity(self, model: Behaviour) -> Vector:
        return safe_log(self.fundamentals) + model.unknowns[self.unknown]


class FloorSupply(eqx.Module):
    """Firms and residents bid for a block's floor space (A.2.5). The unknown is its log price."""

    unknown: ClassVar[str] = "floor_price"
    stock: Vector  # at `reference_price`
    reference_price: Vector
    elasticity: Vector

    def log_space(self, model: Behaviour, log_price: Vector) -> Vector:
        return model.log_supply(safe_log(self.stock), log_price - safe_log(self.reference_price))

    def idle_price(self) -> Vector:
        """Floor space that nobody wants is worthless. Where there is none, the old price stands."""
        return jnp.where(self.stock > 0, 0.0, self.reference_price)

    def condition(self, model: Behaviour, activity: Activity) -> tuple[Vector, Columns]:
        log_price = model.unknowns[self.unknown]
        spending, commercial_share = floor_spending(model, activity.labour, activity.home_spending)
        log_space, in_use = self.log_space(model, log_price), spending != 0
        excess_demand = safe_log(spending) - log_price - log_space
        return jnp.where(in_use, excess_demand, safe_log(self.reference_price) - log_price), {
            "floor_price": jnp.where(in_use, jnp.exp(log_price), self.idle_price()),
            "floor_space": masked_exp(log_space, self.stock > 0),
            "commercial_share": commercial_share,
        }

    def value_at(self, result: "CityResult") -> Vector:
        def held(price: Vector, reference: Vector) -> Vector:
            return safe_log(library_for(price, reference).where(price > 0, price, reference))

        return in_numpy(held, result.floor_price, self.reference_price)

    @staticmethod
    def inverse(model: Behaviour, labour: Labour, floor_price: Vector) -> Columns:
        """The floor space on which so much is spent at this price."""
        homes = model.residential_spending(labour)
        spending, commercial_share = floor_spending(model, labour, homes)
        return {
            "floor_space": safe_divide(spending, floor_price),
            "commercial_share": commercial_share,
        }


def floor_spending(model: Behaviour, labour: Labour, homes: Vector) -> tuple[Vector, Vector]:
    """What is spent on each block's floor space, and the share of it that is firms'."""
    commercial = model.commercial_spending(model.traded_pay(labour))
    spending = commercial + homes
    return spending, safe_divide(commercial, spending)


class Closure(eqx.Module):
    """A closed city has its size, and an open one grows while its utility is above the target.

    The unknown is the log of the population.
    """

    unknown: ClassVar[str] = "population"
    target: Array  # the population of a closed city, or the utility of an open one
    is_open: Array  # an array, so that both closures share their programs

    def condition(self, model: Behaviour, activity: Activity) -> tuple[Array, Columns]:
        log_population = model.unknowns[self.unknown]
        return self.gap(log_population, activity.log_utility), {
            "population": jnp.exp(log_population),
            "utility": jnp.exp(activity.log_utility),
        }

    def gap(self, log_population: Array, log_utility: Array) -> Array:
        log_target = jnp.log(self.target)
        return jnp.where(self.is_open, log_utility - log_target, log_target - log_population)

    def value_at(self, result: "CityResult") -> Array:
        return in_numpy(lambda people: library_for(people).log(people), result.population)


def welfare_of(result: "Changed") -> str:
    """The outcome that the closure leaves free."""
    return "population" if result.closure == "open" else "utility"


def _log_ratio(level: Vector, fundamentals: Vector) -> Vector:
    return safe_log(safe_divide(level, fundamentals))
