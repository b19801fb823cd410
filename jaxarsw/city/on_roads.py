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
from ..numerics.kernels.exponential import differentiable_entries
from ..numerics.kernels.multipliers import Kernel, StoredKernel
from ..numerics.roots import constant
from ..transport.traffic.network import Curves
from ..transport.traffic.routes import Routes
from .data import additions_of, altered
from .economy import Economy
from .minutes import whole_matrix
from .params import Params
from .parts.budget import take_home_pay
from .parts.core import Behaviour, Columns, Labour
from .parts.variant import Fields, Variant
from .results import CityResult, Equilibrium, Inversion, fields_of, workplace_pull
from .shock import Shock


class RoadTolls(Variant):
    """What tolls on roads raise. Drivers feel them as minutes, and all have less to spend."""

    _revenue: Array
    _share_of_pay: Array

    def residential_spending(self, usual: Behaviour, labour: Labour) -> Vector:
        return usual.residential_spending(labour) * (1 - self._share_of_pay)

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        return {"road_toll_revenue": self._revenue}


class OnRoads(eqx.Module):
    """A baseline without its traffic, a shock without its roads, and the roads after that shock."""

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

    def toll_minutes(self) -> Array:
        """By class and link."""
        none = jnp.zeros_like(self.curves.b)
        if self.toll is None:
            return none[None]
        groups = altered(self.base, params=self.params).groups()
        wages = [each.wage @ each.workers / each.population for each in groups]
        values = (each.params.kappa * wage for each, wage in zip(groups, wages, strict=True))
        return jnp.stack([none, *(self.toll / of_a_minute for of_a_minute in values)])

    def toll_share(self, flow: Vector) -> Array:
        """What tolls raise, over all pay before the shock. A trip stands for so many commuters."""
        if self.toll is None:
            return jnp.zeros(())
        is_trip = (self.old_trips > 0) & ~jnp.eye(self.base.size, dtype=bool)
        people = safe_divide(
            jnp.sum(is_trip * self._old_commuters()), jnp.sum(is_trip * self.old_trips)
        )
        return people * (self.toll @ flow) / take_home_pay(self.base.levels())

    def shock_at(self, costs: Array, toll_share: Array) -> Shock:
        """What the city meets, if these are each class's costs between zones."""
        base, shock, old = self.base, self.shock, whole_matrix(self.base.minutes())
        is_kept = jnp.isfinite(costs[0]) & jnp.isfinite(self.old_minutes)
        changed = old + jnp.where(is_kept, costs[0], 0) - jnp.where(is_kept, self.old_minutes, 0)
        is_lost = jnp.isinf(costs[0]) & jnp.isfinite(self.old_minutes)
        minutes = jnp.where(
            is_kept, changed, jnp.where(is_lost, jnp.inf, jnp.minimum(old, costs[0]))
        )
        shock = altered(shock, travel_time=minutes)
        if self.toll is None:
            return shock
        finite, added = jnp.where(jnp.isfinite(costs), costs, 0), {}
        for name, own, days in zip(self._names(), finite[1:], self._days_at_work(), strict=True):
            added[name] = (own - finite[0]) * days + _of_type(shock.commuting_minutes, name)
        variants = (base.variants or ()) if shock.variants is None else shock.variants
        tolls = RoadTolls(toll_share * take_home_pay(base.levels()), toll_share)
        by_type = added if base.worker_types else added[""]
        return altered(shock, commuting_minutes=by_type, variants=(*variants, tolls))

    def economy(self, shock: Shock) -> Economy:
        how = self.supply_elasticity, self.params, self.population, self.utility
        return Economy.after(self.base, shock, self.closure, *how)

    def trips(self, outcomes: Fields, economy: Economy) -> Array:
        """By class. A pair's trips change with its commuters, or stay as they are without any."""
        given = {"params": economy.params, "variants": economy.added or None}
        new = altered(Equilibrium(**fields_of(self.base) | outcomes), **given)
        old, own = self._old_commuters(), economy.travel.commuting(economy.params_by_type())
        each_type = zip(new.groups(), own, self._days_at_work(), strict=False)
        rate = safe_divide(self.old_trips, old)
        by_type = [rate * days * commuters(group, kernel) for group, kernel, days in each_type]
        by_type[0] += jnp.where(old == 0, self.old_trips, 0)
        return total(by_type)[None] if self.toll is None else jnp.stack([0 * old, *by_type])

    def _old_commuters(self) -> Matrix:
        minutes, groups = self.base.minutes(), self.base.groups()
        return total(
            commuters(each, Kernel(minutes, jnp.asarray(each.params.nu))) for each in groups
        )

    def _names(self) -> list[str]:
        return [each.name for each in self.base.worker_types or ()] or [""]

    def _days_at_work(self) -> list[Array]:
        return [1 - _of_type(self.shock.remote_work, name) for name in self._names()]


class Joint(NamedTuple):
    """A city and its traffic in equilibrium together."""

    fields: Fields
    flow: Vector
    minutes: Matrix
    trips: Matrix


@program(quick=0)
def at_root(roads: OnRoads, routes: Routes, known: Equilibrium) -> Joint:
    """The equilibrium `known`, with derivatives in `roads` from the implicit function theorem."""
    start = (economy_at(roads, routes).unknowns_at(known), routes.flow / _unit(routes))
    root, unravel = ravel_pytree(constant(start))

    def evaluate(point: Vector, inputs: tuple[OnRoads, Routes]) -> tuple[Vector, Joint]:
        (guess, flow), (roads, routes) = unravel(point), inputs
        flow = flow * _unit(routes)
        by_link, costs, toll_share = _times(roads, routes, flow)
        economy = roads.economy(roads.shock_at(costs, toll_share))
        kernels = economy.kernels()
        drift, outcomes = economy(guess, [StoredKernel(_entries(each)) for each in kernels])
        trips = roads.trips(outcomes, economy)
        gaps = ravel_pytree((drift, routes.gap(flow, by_link, trips) / _unit(routes)))[0]
        given = {"area": economy.area, "params": economy.params, "variants": economy.added or None}
        fields = outcomes | economy.fundamentals() | given
        return gaps, Joint(fields, flow, costs[0], trips.sum(axis=0))

    inputs = (roads, routes)
    return evaluate(implicit(lambda *at: evaluate(*at)[0], root, inputs, matrix_free=True), inputs)[
        1
    ]


def economy_at(roads: OnRoads, routes: Routes) -> Economy:
    """What the city meets at the flows of these routes."""
    return roads.economy(roads.shock_at(*_times(roads, routes, routes.flow)[1:]))


def commuters(group: CityResult, kernel: Kernel) -> Matrix:
    """One type's, or everyone's, from homes in rows."""
    pull, factors = _entries(kernel) * workplace_pull(group)[0], additions_of(group).pair_factors
    if factors is not None:
        pull *= factors.matrix()
    return safe_divide(group.residents, pull.sum(axis=1))[:, None] * pull


def _entries(kernel: Kernel) -> Matrix:
    own = jnp.eye(len(kernel.costs), dtype=bool)
    return differentiable_entries(whole_matrix(kernel.costs), kernel.rate, kernel.form, own)


def _times(roads: OnRoads, routes: Routes, flow: Vector) -> tuple[Array, Array, Array]:
    """Each class's costs by link and between zones, and the share of pay that tolls take."""
    by_link = roads.curves.costs(flow) + roads.toll_minutes()
    by_link = jnp.where(jnp.isinf(by_link), 0, by_link)  # no route has a closed link
    costs = jnp.where(routes.stops < 0, jnp.inf, routes.between_zones(by_link))
    return by_link, costs, roads.toll_share(flow)


def _unit(routes: Routes) -> Array:
    """Of flows, in which their gaps are of the size of the city's."""
    return routes.flow.mean() + 1e-300


def _of_type(charge: object, name: str) -> Array:
    own = charge.get(name) if isinstance(charge, dict) else charge
    return jnp.zeros(()) if own is None else whole_matrix(own)  # type: ignore[arg-type]
