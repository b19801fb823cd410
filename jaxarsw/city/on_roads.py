"""What a city and its roads are to each other: times and tolls one way, and trips the other.

Without a shock's tolls all drivers are one class. With them, the first class has no trips and gives
the travel times, and each type of worker is a class that values money as its utility does.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..numerics.arrays import Matrix, Scalar, Vector, safe_divide, total
from ..numerics.compiling.programs import program
from ..numerics.derivatives.implicit import implicit
from ..numerics.kernels.multipliers import StoredKernel
from ..numerics.roots import constant
from ..transport.traffic.network import Curves
from ..transport.traffic.routes import Routes
from .by_mode import (
    ByMode,
    days_at_work,
    entries_of,
    new_commuters,
    old_commuters,
    values_of_time,
    with_minutes_added,
    with_variant,
)
from .data import altered
from .economy import Economy
from .minutes import whole_matrix
from .modes import Riders
from .params import Params
from .parts.budget import Payments, take_home_pay
from .parts.core import Columns
from .parts.variant import Fields
from .results import CityResult, Equilibrium, Inversion
from .shock import Shock


class RoadTolls(Payments):
    """What tolls on roads raise."""

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        return {"road_toll_revenue": self._revenue}


class OnRoads(eqx.Module):
    """A baseline and a shock without their roads and modes, and then those two apart."""

    base: Inversion
    shock: Shock
    curves: Curves
    toll: Vector | None
    old_minutes: Matrix
    old_trips: Matrix
    supply_elasticity: Vector
    params: Params
    population: Scalar | None
    utility: Scalar | None
    closure: str = eqx.field(static=True)
    modes: ByMode | None = None

    def toll_minutes(self) -> Array:
        """By class and link."""
        none = jnp.zeros_like(self.curves.b)
        if self.toll is None:
            return none[None]
        values = values_of_time(self.base, self.params)
        return jnp.stack([none, *(self.toll / of_a_minute for of_a_minute in values)])

    def toll_share(self, flow: Vector) -> Array:
        """What tolls raise, over all pay before the shock. A trip stands for so many commuters."""
        if self.toll is None:
            return jnp.zeros(())
        is_trip = (self.old_trips > 0) & ~jnp.eye(self.base.size, dtype=bool)
        people = safe_divide(
            jnp.sum(is_trip * self._old_drivers()), jnp.sum(is_trip * self.old_trips)
        )
        return people * (self.toll @ flow) / take_home_pay(self.base.levels())

    def shock_at(self, costs: Array, toll_share: Array) -> Shock:
        """What the city meets, if these are each class's costs between zones."""
        base, shock, minutes = self.base, self.shock, self._by_car(costs)
        if self.toll is not None:
            tolls = RoadTolls(toll_share * take_home_pay(base.levels()), toll_share)
            shock = with_variant(shock, base, tolls)
        if self.modes is not None:
            return self.modes.shock_at(base, shock, self.params, minutes)
        shock = altered(shock, travel_time=minutes[0])
        if self.toll is None:
            return shock
        each_type = zip(_tolls_between(costs)[1:], days_at_work(base, shock), strict=True)
        return with_minutes_added(shock, base, [own * days for own, days in each_type])

    def settled(self, new: CityResult) -> "OnRoads":
        """With the revenue of any fares where it came to rest in `new`."""
        return altered(self, modes=self.modes and self.modes.settled(self.base, new))

    def with_fare_rise(self, rise: Scalar) -> "OnRoads":
        if self.modes is None or self.modes.fare_rise is None:
            return self
        return altered(self, modes=altered(self.modes, fare_rise=rise))

    def economy(self, shock: Shock) -> Economy:
        how = self.supply_elasticity, self.params, self.population, self.utility
        return Economy.after(self.base, shock, self.closure, *how)

    def travel(self, outcomes: Fields, economy: Economy, costs: Array) -> "Travelling":
        """A pair's trips change with those who drive, or stay as they are if nobody does."""
        riders, fare_rise = None, jnp.zeros(())
        if self.modes is None:
            drivers = new_commuters(self.base, outcomes, economy)
        else:
            by_mode = self.modes.after(self.base, outcomes, economy, self._by_car(costs))
            riders, fare_rise = self.modes.outcomes(self.base, self.shock, by_mode)
            drivers = [each[self.modes.car_at] for each in by_mode]
        old, days = self._old_drivers(), days_at_work(self.base, self.shock)
        rate = safe_divide(self.old_trips, old)
        by_type = [rate * share * own for own, share in zip(drivers, days, strict=True)]
        by_type[0] += jnp.where(old == 0, self.old_trips, 0)
        trips = total(by_type)[None] if self.toll is None else jnp.stack([0 * old, *by_type])
        return Travelling(trips, riders, fare_rise)

    def _old_drivers(self) -> Matrix:
        if self.modes is None:
            return old_commuters(self.base)
        return self.modes.before(self.base)[self.modes.car_at]

    def _by_car(self, costs: Array) -> Array:
        """Each class's minutes from door to door, which change as those on the roads do."""
        modes = self.modes
        old = modes.choice.minutes[modes.car_at] if modes else whole_matrix(self.base.minutes())
        is_kept = jnp.isfinite(costs[0]) & jnp.isfinite(self.old_minutes)
        changed = old + jnp.where(is_kept, costs[0], 0) - jnp.where(is_kept, self.old_minutes, 0)
        is_lost = jnp.isinf(costs[0]) & jnp.isfinite(self.old_minutes)
        minutes = jnp.where(
            is_kept, changed, jnp.where(is_lost, jnp.inf, jnp.minimum(old, costs[0]))
        )
        return minutes + _tolls_between(costs)


class Travelling(NamedTuple):
    trips: Array  # by class
    riders: Riders | None
    fare_rise: Array


class Joint(NamedTuple):
    """A city and its traffic in equilibrium together."""

    fields: Fields
    flow: Vector
    minutes: Matrix
    trips: Matrix
    riders: Riders | None


@program(quick=0)
def at_root(roads: OnRoads, routes: Routes, known: Equilibrium) -> Joint:
    """The equilibrium `known`, with derivatives in `roads` from the implicit function theorem."""
    settled = roads.settled(known)
    rise = None if settled.modes is None else settled.modes.fare_rise
    start = (economy_at(settled, routes).unknowns_at(known), routes.flow / _unit(routes), rise)
    root, unravel = ravel_pytree(constant(start))

    def evaluate(point: Vector, inputs: tuple[OnRoads, Routes]) -> tuple[Vector, Joint]:
        (guess, flow, rise), (roads, routes) = unravel(point), inputs
        flow, roads = flow * _unit(routes), roads.with_fare_rise(rise)
        by_link, costs, toll_share = _times(roads, routes, flow)
        economy = roads.economy(roads.shock_at(costs, toll_share))
        kernels = economy.kernels()
        drift, outcomes = economy(guess, [StoredKernel(entries_of(each)) for each in kernels])
        trips, riders, image = roads.travel(outcomes, economy, costs)
        of_fares = None if rise is None else image - rise
        gaps = ravel_pytree((drift, routes.gap(flow, by_link, trips) / _unit(routes), of_fares))[0]
        fields = outcomes | economy.given_fields()
        return gaps, Joint(fields, flow, costs[0], trips.sum(axis=0), riders)

    inputs = (roads, routes)
    point = implicit(lambda *at: evaluate(*at)[0], root, inputs, matrix_free=True)
    return evaluate(point, inputs)[1]


def economy_at(roads: OnRoads, routes: Routes) -> Economy:
    """What the city meets at the flows of these routes."""
    return roads.economy(roads.shock_at(*_times(roads, routes, routes.flow)[1:]))


def _tolls_between(costs: Array) -> Array:
    """What tolls add to each class's minutes between zones."""
    finite = jnp.where(jnp.isfinite(costs), costs, 0)
    return finite - finite[0]


def _times(roads: OnRoads, routes: Routes, flow: Vector) -> tuple[Array, Array, Array]:
    """Each class's costs by link and between zones, and the share of pay that tolls take."""
    by_link = roads.curves.costs(flow) + roads.toll_minutes()
    by_link = jnp.where(jnp.isinf(by_link), 0, by_link)  # no route has a closed link
    costs = jnp.where(routes.stops < 0, jnp.inf, routes.between_zones(by_link))
    return by_link, costs, roads.toll_share(flow)


def _unit(routes: Routes) -> Array:
    """Of flows, in which their gaps are of the size of the city's."""
    return routes.flow.mean() + 1e-300
