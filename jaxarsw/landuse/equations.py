"""The equilibrium of one year (B.1.3 to B.1.8), and the fit of productivities (B.2.4.2)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import Scalar, Vector
from ..numerics.means import log_power_mean, power_mean_shares
from ..numerics.newton import with_small_jacobian
from .params import Params

# Costs rise like a root of distance, so Gauss-Legendre nodes are squared to crowd at the start.
_ROOTS, _HALF_WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 2, _HALF_WEIGHTS * (_ROOTS + 1) / 2

Profile = Callable[[Array], Array]  # a quantity by distance from the centre


class RoundCity(NamedTuple):
    """Fields broadcast against distances. Incomes are what is left above subsistence."""

    fringe: Array
    central_income: Array  # before commuting
    unit_cost: Array  # of a commute of length 1
    rural_income: Array
    log_rural_rent: Array  # of housing
    gamma: Array
    xi_l: Array
    eps_0: Array
    eps_r: Array
    d_0: Array
    d_1: Array

    def commute(self, distance: Array) -> Array:
        """B.44. It is the distance itself if all jobs are at the centre."""
        return self.d_0 * self.fringe + distance / (1 + self.d_1 * self.fringe)

    def commuting_cost(self, distance: Array) -> Array:
        return self.unit_cost * jnp.exp(self.xi_l * jnp.log(self.commute(distance)))

    def income(self, distance: Array) -> Array:
        return self.central_income - self.commuting_cost(distance)

    def log_housing_rent(self, distance: Array) -> Array:
        """The rent that leaves residents as well off as in the countryside."""
        return self.log_rural_rent + jnp.log(self.income(distance) / self.rural_income) / self.gamma

    def housing_rent(self, distance: Array) -> Array:
        return jnp.exp(self.log_housing_rent(distance))

    def supply_elasticity(self, distance: Array) -> Array:
        return self.eps_0 + (self.eps_r - self.eps_0) * distance / self.fringe

    def housing(self, distance: Array) -> Array:
        """On each unit of land."""
        return jnp.exp(self.supply_elasticity(distance) * self.log_housing_rent(distance))

    def land_rent(self, distance: Array) -> Array:
        revenue = self.housing_rent(distance) * self.housing(distance)
        return revenue / (1 + self.supply_elasticity(distance))

    def density(self, distance: Array) -> Array:
        revenue = self.housing_rent(distance) * self.housing(distance)
        return revenue / (self.gamma * self.income(distance))

    def anywhere(self, profile: Profile) -> Profile:
        """Beyond the fringe, rents and housing on built land are as they are at the fringe."""
        return lambda distance: profile(jnp.minimum(distance, self.fringe))

    def select(self, index: int) -> "RoundCity":
        return jax.tree.map(lambda field: field[index], self)


def over_ring(profile: Profile, inner: Scalar, outer: Array) -> Array:
    """The integral of a smooth profile over the land between two distances from the centre."""
    shape = (-1,) + (1,) * jnp.ndim(outer - inner)
    distance = inner + (outer - inner) * _NODES.reshape(shape)
    terms = _WEIGHTS.reshape(shape) * distance * profile(distance)
    return 2 * jnp.pi * (outer - inner) * terms.sum(axis=0)


class YearInputs(NamedTuple):
    """One date's inputs. They are in logs, so that a path between two dates is geometric."""

    params: Params
    theta_rural: Array  # by region, or national if there are targets
    theta_urban: Array
    population: Array  # for each region, on average
    targets: Array | None  # two rows: each city's population, and each region's farmland rent
    net_of_agglomeration: Array  # 0 or 1


class State(NamedTuple):
    """Everything that follows from a guess. Fields are by region, but for the first two."""

    rent_per_worker: Array
    relative_price: Array
    theta_rural: Vector
    theta_urban: Vector
    farmland: Vector
    rural_housing_land: Vector
    rural_workers: Vector
    urban_workers: Vector
    rural_output: Vector
    rural_wage: Vector
    urban_wage: Vector
    rural_land_rent: Vector
    city: RoundCity
    residents: Vector  # whom the city houses
    urban_land_rents: Vector
    urban_good_inputs: Vector  # used up in commuting and building
    spending_rural: Vector
    spending_urban: Vector
    spending_housing: Vector


def farm(
    workers: Vector, land: Vector, theta: Vector, alpha: Scalar, omega: Scalar
) -> tuple[Vector, Vector]:
    """Output, and the shares of labour and land: one less the other would lose a small one."""
    log_inputs = jnp.log(jnp.stack([workers, land], axis=-1))
    weights, power = jnp.stack([alpha, 1 - alpha]), 1 - 1 / omega
    log_mean = log_power_mean(log_inputs, weights, power)
    return theta * jnp.exp(log_mean), power_mean_shares(log_inputs, weights, power, log_mean).T


def rural_good_share(price: Array, nu: Scalar, sigma: Scalar) -> Array:
    """Of the spending on goods above subsistence."""
    weight = nu * price ** (1 - sigma)
    return weight / (weight + 1 - nu)


@with_small_jacobian
def _city_totals(fields: Vector) -> Vector:
    """Residents, their incomes, land rents, and the urban good that commuting and building use."""
    city = RoundCity(*fields)

    def profiles(at: Array) -> Array:
        density, rent = city.density(at), city.land_rent(at)
        inputs = city.commuting_cost(at) * density + city.supply_elasticity(at) * rent
        return jnp.stack([density, city.income(at) * density, rent, inputs])

    return over_ring(lambda at: profiles(at[:, 0]).T, 0.0, city.fringe[None])


@jax.jit  # traced once for all its uses
def state_at(point: Vector, period: YearInputs) -> State:
    """`point` has the logs of r and p, then of Sr, Lr, Lu and phi and any fitted productivities."""
    p, (rent_per_worker, price) = period.params, jnp.exp(point[:2])
    rows = jnp.exp(point[2:]).reshape(4 if period.targets is None else 6, -1)
    farmland, farmers, urban_workers, fringe, *fitted = rows
    theta_rural, theta_urban = fitted or (jnp.exp(period.theta_rural), jnp.exp(period.theta_urban))

    output, (labour_share, land_share) = farm(farmers, farmland, theta_rural, p.alpha, p.omega)
    rural_wage = labour_share * price * output / farmers
    land_rent = land_share * price * output / farmland
    urban_wage = theta_urban * urban_workers**p.lambda_
    other_income = rent_per_worker + p.s - price * p.c
    rural_income = rural_wage + other_income
    builders_revenue = (1 + p.eps_r) * land_rent
    housing_land = p.gamma * rural_income * farmers / builders_revenue

    fields = jnp.broadcast_arrays(
        fringe,
        urban_wage + other_income,
        p.a * urban_workers**p.mu * urban_wage**p.xi_w,
        rural_income,
        jnp.log(builders_revenue) / (1 + p.eps_r),
        *(p.gamma, p.xi_l, p.eps_0, p.eps_r, p.d_0, p.d_1),
    )
    residents, incomes, land_rents, inputs = jax.vmap(_city_totals, 1, 1)(jnp.stack(fields))
    income, people = incomes + rural_income * farmers, urban_workers + farmers
    goods, rural_share = (1 - p.gamma) * income, rural_good_share(price, p.nu, p.sigma)
    return State(
        rent_per_worker=rent_per_worker,
        relative_price=price,
        theta_rural=theta_rural,
        theta_urban=theta_urban,
        farmland=farmland,
        rural_housing_land=housing_land,
        rural_workers=farmers,
        urban_workers=urban_workers,
        rural_output=output,
        rural_wage=rural_wage,
        urban_wage=urban_wage,
        rural_land_rent=land_rent,
        city=RoundCity(*fields),
        residents=residents,
        urban_land_rents=land_rents,
        urban_good_inputs=inputs + p.eps_r * land_rent * housing_land,
        spending_rural=rural_share * goods + price * p.c * people,
        spending_urban=(1 - rural_share) * goods - p.s * people,
        spending_housing=p.gamma * income,
    )


@jax.jit
def gaps(point: Vector, period: YearInputs) -> Vector:
    """Relative errors in all conditions.

    By Walras's law the two goods' excess demands have opposite signs, so one gap holds both. Either
    alone would be blind to the other good's price when that sector is tiny.
    """
    s = state_at(point, period)
    city, rural_land = s.city, s.farmland + s.rural_housing_land
    total = len(s.farmland) * jnp.exp(period.population)
    log_utility = jnp.log(city.rural_income) - city.gamma * city.log_rural_rent
    rents = jnp.sum(s.urban_land_rents + s.rural_land_rent * rural_land)
    urban_demand = jnp.sum(s.spending_urban + s.urban_good_inputs)
    rural_excess = jnp.log(s.spending_rural.sum() / (s.relative_price * s.rural_output.sum()))
    conditions = [
        jnp.log(s.urban_wage / (s.rural_wage + city.commuting_cost(city.fringe))),
        jnp.log(s.residents / s.urban_workers),
        rural_land + jnp.pi * city.fringe**2 - 1,
        _against_first(log_utility),
        jnp.sum(s.rural_workers + s.urban_workers) / total - 1,
        rents / (s.rent_per_worker * total) - 1,
        urban_demand / (s.urban_wage @ s.urban_workers) - 1 - rural_excess,
    ]
    if period.targets is not None:
        conditions += _fit_gaps(s, period, period.targets)
    return jnp.hstack(conditions)


def _fit_gaps(s: State, period: YearInputs, targets: Array) -> list[Array]:
    """B.24, B.25 with rents for prices, B.42 or B.43, and B.31."""
    national_gain = s.urban_workers.sum() ** (period.params.lambda_ * period.net_of_agglomeration)
    urban = jax.nn.softmax(targets[0]) @ s.urban_wage / national_gain
    rural = jnp.average(s.theta_rural, weights=s.rural_workers)
    return [
        _against_first(jnp.log(s.urban_workers) - targets[0]),
        _against_first(jnp.log(s.rural_land_rent) - targets[1]),
        urban / jnp.exp(period.theta_urban) - 1,
        rural / jnp.exp(period.theta_rural) - 1,
    ]


def _against_first(values: Vector) -> Vector:
    return values[1:] - values[0]
